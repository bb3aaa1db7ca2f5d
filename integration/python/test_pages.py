"""The dashboard and the report in Chromium, fed by the binary that $CLUSTER names."""

import csv
import json
import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

CLUSTER = str(Path(os.environ["CLUSTER"]).resolve())
HOSTILE = "<img src=x onerror=window.ran=1><!--<script>&amp;\"'.csv"
SMALL = ["--nodes", "6", "--shards", "2", "--processes", "3", "--seed", "1"]
FAULT = '[[fault]]\nat = "3s"\naction = "kill"\ntarget = "leader:1"\nfor = "2s"\n'
POSITIVE = re.compile("[1-9]")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@contextmanager
def visit(browser, url):
    """A page that must ask for nothing outside `url`, and raise no error."""
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    outside, errors = [], []

    def gate(route):
        if route.request.url.startswith(url):
            route.continue_()
        else:
            outside.append(route.request.url)
            route.abort()

    def note(message):
        if message.type == "error" and "net::ERR_" not in message.text:
            errors.append(message.text)

    page.route("**/*", gate)
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", note)
    page.goto(url)
    yield page
    assert (outside, errors) == ([], [])
    assert not re.search("NaN|undefined|Infinity|\\[object", page.locator("main").inner_html())
    assert page.locator("img").count() == 0
    # The policy must stop a script even if one did get into the page.
    page.evaluate("""() => {
        const button = document.createElement("button");
        button.setAttribute("onclick", "window.ran = 1");
        document.body.appendChild(button).click();
    }""")
    assert page.evaluate("window.ran") is None
    page.close()


@contextmanager
def serving(folder, *arguments):
    """Starts a command, and gives it with the dashboard URL that it prints."""
    log = folder / f"{time.monotonic_ns()}.log"
    with log.open("w") as output:
        process = subprocess.Popen([CLUSTER, *arguments], cwd=folder, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 120
        while not (found := re.search(r"dashboard +(http://\S+/)\n", log.read_text())):
            assert process.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield process, found[1]
    finally:
        process.kill()
        process.wait()


def simulate(folder, *flags):
    command = [CLUSTER, "sim", "--dir", "run", "--json", *flags]
    run = subprocess.run(command, cwd=folder, capture_output=True, timeout=240, check=False)
    assert run.returncode in (0, 1), run.stderr
    return json.loads(run.stdout), (folder / "run/report.html").as_uri()


def write_trace(folder, rows):
    lines = [f"0x{row % 7 + 1:040x},0x{row % 11 + 1:040x},{row}\n" for row in range(rows)]
    (folder / HOSTILE).write_text("from,to,value\n" + "".join(lines))


def tile(page, name):
    """The figure of the tile whose title begins with `name`. Other tiles may use the word too."""
    return page.locator(".tile", has_text=re.compile(f"^{name}")).locator("b")


def test_the_dashboard_follows_a_live_run_and_its_report_tells_the_same(browser, tmp_path):
    write_trace(tmp_path, 5_000)
    flags = ["--dir", "run", *SMALL, "--trace", HOSTILE, "--rate", "10", "--epoch-blocks", "2"]
    with serving(tmp_path, *flags) as (cluster, url), visit(browser, url) as page:
        expect(page.locator("#mode")).to_have_text("live")
        expect(page.locator("#setting")).to_contain_text(HOSTILE)
        expect(tile(page, "Completed")).to_have_text(POSITIVE)
        expect(tile(page, "Completed")).not_to_have_text(tile(page, "Completed").inner_text())
        expect(page.locator("#shards tbody tr")).to_have_text([re.compile(r"node \d")] * 2)
        expect(page.locator("#events")).to_contain_text("epoch 1 decided")

        with serving(tmp_path, "dashboard", "run") as (_, other), visit(browser, other) as watcher:
            expect(watcher.locator("#status")).to_contain_text("watching")
            expect(tile(watcher, "Completed")).to_have_text(POSITIVE)
            expect(watcher.locator("#latency")).to_be_hidden()
            fault = [CLUSTER, "fault", "run", "kill", "host:1"]
            subprocess.run(fault, cwd=tmp_path, check=True, timeout=60)
            expect(watcher.locator("#events")).to_contain_text("host 1")

        expect(page.locator("#throughput .mark.fault")).to_have_count(1)
        expect(page.locator("#events .restart").first).to_be_attached()
        cluster.send_signal(signal.SIGINT)
        # A starved machine may not drain in time. The pages must tell that just as well.
        assert cluster.wait(timeout=120) in (0, 1)
        expect(page.locator("#status")).to_have_text(re.compile("no answer|finished"))

    summary = json.loads((tmp_path / "run/summary.json").read_text())
    with visit(browser, (tmp_path / "run/report.html").as_uri()) as page:
        expect(page.locator("#mode")).to_have_text("live")
        expect(page.locator("#setting")).to_contain_text(HOSTILE)
        expect(tile(page, "Completed")).to_have_text(f"{summary['transfers']['completed']:,}")
        expect(page.locator("#verdict > strong")).to_have_text(summary["verdict"])
        expect(page.locator("#resources .line.memory")).to_be_attached()
        expect(page.locator("#events")).to_contain_text("kill host:1")


def test_a_simulated_report_agrees_with_its_summary_and_series(browser, tmp_path):
    (tmp_path / "fault.toml").write_text(FAULT)
    flags = ["--nodes", "20", "--rate", "150", "--duration", "20s", "--scenario", "fault.toml"]
    summary, url = simulate(tmp_path, *flags)
    with (tmp_path / "run/series.csv").open() as series:
        completed = sum(int(row["completed"]) for row in csv.DictReader(series))
    assert completed == summary["transfers"]["completed"] == 3000
    with visit(browser, url) as page:
        expect(page.locator("#mode")).to_have_text("simulated")
        expect(page.locator("#verdict > strong")).to_have_text("pass")
        expect(page.locator("#verdict")).to_contain_text("The load was the limit")
        expect(tile(page, "Completed")).to_have_text("3,000")
        heights = page.locator("#shards td:nth-child(2)").all_inner_texts()
        assert list(map(int, heights)) == summary["heights"]
        flows = page.locator("#flow title").all_text_contents()
        assert sum(int(flow.split(": ")[1].replace(",", "")) for flow in flows) == 3000
        for plot in ("#throughput", "#latency", "#pending"):
            expect(page.locator(f"{plot} .mark.fault")).to_have_count(1)
        page.locator("#latency .mark.fault rect").hover(force=True)
        expect(page.locator("#latency .tip")).to_contain_text("kill leader:1 for 2s")
        page.set_viewport_size({"width": 420, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 420


def test_a_run_with_nothing_to_plot_says_so(browser, tmp_path):
    _, url = simulate(tmp_path, "--nodes", "1", "--rate", "0", "--duration", "1s")
    with visit(browser, url) as page:
        expect(page.locator("#throughput")).to_contain_text("no transfers")
        expect(page.locator("#latency")).to_contain_text("nothing completed")


def test_hostile_text_stays_text_in_every_label(browser, tmp_path):
    write_trace(tmp_path, 20)
    _, url = simulate(tmp_path, *SMALL, "--trace", HOSTILE)
    with visit(browser, url) as page:
        expect(page.locator("#setting")).to_contain_text(HOSTILE)
        page.evaluate(
            """(text) => {
                const view = JSON.parse(document.getElementById("timeline").textContent);
                view.marks = [{ kind: "fault", at_seconds: 0, lasts_seconds: 1000, text }];
                view.setup.notes = [text];
                view.summary.reason = view.summary.limit_reason = text;
                show(view);
            }""",
            HOSTILE,
        )
        page.locator("#throughput svg").hover()
        for label in ("#events", "#notes", "#verdict", "#throughput .tip"):
            expect(page.locator(label)).to_contain_text(HOSTILE)


def follow_a_transfer(page, account):
    """Searches for an account, and follows one of its transfers to the block that credits it."""
    page.locator("#query").fill(account)
    page.locator("#query").press("Enter")
    expect(page.locator("#about")).to_contain_text(account.lower())
    page.locator("#transfers tbody tr").last.locator("a").first.click()
    credited = page.locator("#way tr", has_text="Credited").locator("a")
    expect(credited).to_be_visible()
    expect(page.locator("#proof")).to_contain_text("path leads to the root")
    expect(page.locator("#way tr", has_text="Accepted")).to_contain_text("node")
    batch = re.search(r"batch \d+", page.locator("#way").inner_text())[0]
    debit = page.locator("#way tr", has_text="Debited").locator("a").inner_text()
    block = credited.inner_text()
    credited.click()
    expect(page.locator("#about h2")).to_have_text(block.capitalize())
    expect(page.locator("#batches tr", has_text=f"{batch} from")).to_contain_text(debit)
    return debit, block


def test_a_transfer_is_followed_to_its_credit_live_and_after_the_run(browser, tmp_path):
    sender, recipient = f"0x{0xAB:040X}".replace("0X", "0x"), f"0x{2:040x}"
    rows = [f"{sender},{recipient},7\n"] + [f"{HOSTILE[:29]},{recipient},1\n"] * 5_000
    (tmp_path / "t.csv").write_text("from,to,value\n" + "".join(rows))
    flags = ["--dir", "run", *SMALL, "--trace", "t.csv", "--trace-names", "--rate", "50"]
    with serving(tmp_path, *flags) as (cluster, url), visit(browser, url) as page:
        expect(tile(page, "Completed")).to_have_text(re.compile(r"\d{3}"))
        live = follow_a_transfer(page, sender)
        expect(page.locator("#mode")).to_have_text("live")
        cluster.send_signal(signal.SIGINT)
        assert cluster.wait(timeout=120) in (0, 1)

    with serving(tmp_path, "dashboard", "run") as (_, url), visit(browser, url) as page:
        assert follow_a_transfer(page, sender) == live
        expect(page.locator("#mode")).to_have_text("stopped")
        page.locator("#rounds a").last.click()
        expect(page.locator("#tree li")).to_have_count(7)
        page.get_by_role("link", name="epoch 0:").click()
        expect(page.locator("#moves")).to_contain_text("Nobody")
        page.locator("#query").fill(HOSTILE[:29])
        page.locator("#query").press("Enter")
        expect(page.locator("#about")).to_contain_text(HOSTILE[:29])
        first = page.locator("#transfers tbody tr").first.inner_text()
        page.get_by_role("link", name="Next page").click()
        expect(page.locator("#transfers")).to_contain_text("Page 2 of")
        assert page.locator("#transfers tbody tr").first.inner_text() != first


def test_the_dashboard_shows_batches_that_do_not_arrive_until_they_do(browser, tmp_path):
    flags = ["--dir", "run", *SMALL, "--rate", "20", "--duration", "forever", "--epoch-blocks", "0"]
    with serving(tmp_path, *flags) as (cluster, url), visit(browser, url) as page:
        expect(tile(page, "Completed")).to_have_text(POSITIVE)
        cut = ["partition", "shard:0", "--from", "shard:1", "--for", "20s"]
        subprocess.run([CLUSTER, "fault", "run", *cut], cwd=tmp_path, check=True, timeout=60)
        with serving(tmp_path, "dashboard", "run") as (_, other), visit(browser, other) as watcher:
            for troubles in (page.locator("#troubles"), watcher.locator("#troubles")):
                expect(troubles).to_contain_text(re.compile(r"not arrived: \d+ from shard 0 to"))
                expect(troubles).to_contain_text("shard:0 from shard:1 for 20s` is still on")
        expect(page.locator("#troubles")).to_be_hidden()
        cluster.send_signal(signal.SIGINT)
        assert cluster.wait(timeout=120) in (0, 1)


def test_a_fork_is_opened_from_the_cause_of_its_run(browser, tmp_path):
    flags = ["--nodes", "10", "--shards", "2", "--rate", "20", "--duration", "20s"]
    timing = ["--delta", "10ms", "--latency", "10ms..400ms", "--epoch-blocks", "0"]
    summary, report = simulate(tmp_path, *flags, *timing, "--byzantine", "0.4:equivocate")
    fork = summary["sim"]["forks"][0]
    with visit(browser, report) as page:
        expect(page.locator("#verdict b").first).to_contain_text("Δ (10 ms) is below the latency")
    with serving(tmp_path, "dashboard", "run") as (_, url), visit(browser, url) as page:
        expect(page.locator("#verdict > strong")).to_have_text("violation")
        page.locator("#forks a").first.click()
        expect(page.locator("#about h2")).to_have_text(f"Fork {fork['shard']}:{fork['height']}")
        for card, block in zip(page.locator(".rival").all(), fork["blocks"], strict=True):
            expect(card).to_contain_text(block["hash"])
            expect(card.locator(".links a")).to_have_text(list(map(str, block["signers"])))
        byzantine = page.locator("#members tr", has_text="Byzantine: equivocate").locator("a")
        expect(byzantine).to_have_text([f"node {node}" for node in fork["byzantine"]])
        expect(page.locator("#members tr", has_text="late: a message took")).to_have_count(3)
        page.set_viewport_size({"width": 420, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
        page.locator("#query").fill(f"block {fork['shard']}:{fork['height']}")
        page.locator("#query").press("Enter")
        expect(page.locator("#about")).to_contain_text("Another block was decided")
