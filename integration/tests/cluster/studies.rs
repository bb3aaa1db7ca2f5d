//! What a researcher brings to a run, and takes away from it.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::harness::{Scratch, number};
use crate::http::{Host, hosts};

const OWN: &str = "00112233445566778899aabbccddeeff00112233";
const TRACE: &str = "payer,payee,sum,time\n=bob,ann,5,100\nann,cy,7,104\ncy,=bob,11,108\n";
const COLUMNS: &str = "--trace t.csv --trace-from payer --trace-to payee --trace-amount sum";

#[test]
fn a_live_and_a_simulated_replay_export_the_same_accounts_and_transfers() {
    let [live, simulated] = ["", "sim"].map(|command| {
        let scratch = Scratch::new();
        scratch.write("t.csv", TRACE);
        let words = format!("{command} --dir run --json --nodes 2 --shards 2 {COLUMNS} --trace-speed 4 --fund {OWN}:9");
        let summary = scratch.command(&words).passed();
        assert!(summary["load_seconds"].as_f64().unwrap() >= 2.0, "{summary}");
        let (blocks, transfers) = (scratch.export("blocks"), scratch.export("transfers"));
        for one in &transfers {
            let is_credit = |block: &&Value| block["shard"] == one["destination"] && block["height"] == one["credit_height"];
            let batches = blocks.iter().find(is_credit).unwrap()["batches"].as_array().unwrap();
            assert!(one["source"] == one["destination"] || batches.contains(&json!([one["source"], one["debit_height"]])));
            assert_eq!(one["credited_ms"].is_u64(), command == "sim");
        }
        let csv = scratch.command("export run transfers --csv").succeeded().stdout;
        assert!(csv.starts_with("id,sender,sender_label,") && csv.lines().count() == 4, "{csv}");
        assert_eq!(scratch.export("epochs")[0]["members"], json!([[0], [1]]));
        let accounts = scratch.export("accounts");
        assert!(accounts.iter().any(|one| one["address"] == OWN && one["balance"] == "9"));
        let labelled = accounts.iter().filter(|one| !one["label"].is_null()).map(|one| json!([one["label"], one["balance"]]));
        let sent = transfers.iter().map(|one| json!([one["sender_label"], one["recipient_label"], one["amount"]]));
        let mut facts = Vec::from_iter(labelled.chain(sent).map(|fact| fact.to_string()));
        facts.sort();
        facts
    });
    assert_eq!((live.len(), &live), (6, &simulated));
}

#[test]
fn a_resumed_replay_goes_on_at_the_time_of_its_next_row() {
    let scratch = Scratch::new();
    scratch.write("t.csv", format!("{TRACE}ann,cy,1,1000000\nann,cy,1,1000001\n"));
    let first = scratch.run(&format!("--nodes 1 {COLUMNS} --trace-speed 8 --duration 2s")).passed();
    let second = scratch.run("--trace-speed 8").passed();
    assert_eq!([first, second].map(|summary| number(&summary["transfers"], "completed")), [3, 2]);
}

#[test]
fn a_comparison_lists_the_figures_and_only_the_settings_that_differ() {
    let scratch = Scratch::new();
    for (name, share) in [("a", 0), ("<b>", 1)] {
        scratch.command(&format!("sim --dir {name} --nodes 2 --shards 2 --duration 2s --rate 50 --cross-shard {share}")).succeeded();
    }
    let found = scratch.command("compare a <b> --json --out page.html").succeeded().json();
    assert_eq!(found["figures"]["cross_shard"], json!([0, 100]));
    assert_eq!(
        Vec::from_iter(found["settings"].as_object().unwrap().keys()),
        ["cross_shard", "workload"]
    );
    let page = scratch.read("page.html");
    assert!(page.contains("&lt;b&gt; (simulated)") && page.matches("<polyline").count() == 6);
    scratch.command("compare a nowhere").refused("nowhere has no summary.json");
}

#[test]
fn the_search_for_a_capacity_ends_between_a_rate_that_holds_and_one_that_does_not() {
    let scratch = Scratch::new();
    let flags = "--nodes 1 --duration 6s --rate 16 --delta 200ms --set block_transfers=8";
    let found = scratch
        .command(&format!("capacity --under 1s --out out --json -- {flags}"))
        .succeeded()
        .json();
    let (held, failed) = (number(&found, "rate"), number(&found, "failed_rate"));
    // A block of 8 takes Δ.
    assert!((25..=45).contains(&held) && (1..=2).contains(&(failed - held)), "{found}");
    scratch.command(&format!("capacity --under 1ms --out out -- {flags}")).exited(1);
}

#[test]
fn the_search_for_a_capacity_says_why_a_run_failed() {
    let words = "capacity --under 1h -- --nodes 6 --shards 2 --duration 3s --rate 8 --drain 1ms";
    let text = Scratch::new().command(words).exited(1).stdout;
    let answer = "no rate holds (simulated); the run at 1 a second failed: the drain of";
    assert!(text.contains(answer), "{text}");
}

#[test]
fn a_sweep_refuses_flags_that_it_would_not_follow() {
    let scratch = Scratch::new();
    scratch.command("sweep --vary rate=50,100 --vary rate=7").refused("rate is given twice");
    scratch.command("sweep --vary cross_shard=0 --vary Cross-Shard=1").refused("is given twice");
    scratch.command("sweep --only scale --vary rate=10").refused("cannot be used with");
}

#[test]
fn a_sweep_over_regions_plots_them_and_lets_no_latency_replace_them() {
    let scratch = Scratch::new();
    let sweep = "sweep --out out --json --vary regions=continents:1,continents:3";
    scratch
        .command(&format!("{sweep} --vary latency=1ms"))
        .refused("`latency` would replace `regions`");
    let rows = scratch
        .command(&format!("{sweep} -- --nodes 6 --duration 3s --rate 20"))
        .succeeded()
        .json();
    let [near, far] = [0, 1].map(|row| rows[row]["vote_mean_ms"].as_f64().unwrap());
    // Of a member's five peers, one is in its region, and the others 68 ms away on average.
    assert!(near < 5.0 && (50.0..62.0).contains(&far), "{near} {far}");
    assert!(scratch.read("out/regions-latency.svg").contains(">continents:3<"));
}

#[test]
fn a_run_keeps_the_ports_and_the_origins_that_it_was_given() {
    let scratch = Scratch::new();
    let bind = |port| TcpListener::bind(("127.0.0.1", port));
    // Below the ports that runs draw, and those that the system hands out.
    let first = (5_000..9_000).step_by(2).skip(std::process::id() as usize % 1000);
    let (port, busy) = first
        .into_iter()
        .find_map(|port| Some((port, bind(port).and(bind(port + 1)).ok()?)))
        .unwrap();
    let flags = format!("--nodes 1 --rate 5 --port {port} --cors HTTP://App.test:80/");
    scratch.run(&flags).refused(&format!("127.0.0.1:{} is in use", port + 1));
    drop(busy);
    for flags in [&flags[..], "--rate 5"] {
        let running = scratch.start(flags);
        let host = hosts(&scratch).remove(0);
        assert_eq!(host.base, format!("http://127.0.0.1:{}", port + 1));
        assert_eq!(Host::at(&format!("http://127.0.0.1:{port}")).get("/").status, 200);
        let allowed = |method, origin| {
            let headers = [("origin", origin), ("access-control-request-method", "POST")];
            let answer = host.open(method, "/v1/genesis", &headers, &[]);
            answer.headers().get("access-control-allow-origin").is_some_and(|value| value == origin)
        };
        assert!(allowed("GET", "http://app.test") && allowed("OPTIONS", "http://app.test"));
        assert!(!allowed("GET", "http://other.test"));
        running.interrupt().passed();
    }
    scratch.run("--cors *").refused("not a web origin");
}
