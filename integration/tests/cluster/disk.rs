//! A full or failing disk stops its host's votes, and nothing is lost when it works again.

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Running, Scratch, number, signal, wait_until};

/// One shard of three, so that any two hosts are a majority.
fn start(scratch: &Scratch) -> Running {
    let running = scratch.start("--nodes 3 --shards 1 --processes 3 --rate 50 --duration forever");
    advances(scratch, 2);
    running
}

fn height(scratch: &Scratch, host: u64) -> u64 {
    let blocks = scratch.events("block_final");
    blocks.iter().rfind(|line| line["host"] == host).map_or(0, |line| number(line, "height"))
}

fn advances(scratch: &Scratch, host: u64) {
    let goal = height(scratch, host) + 3;
    wait_until("three more blocks", || height(scratch, host) >= goal);
}

fn await_from(scratch: &Scratch, event: &str, hosts: &[u64]) {
    wait_until(event, || {
        let lines = scratch.events(event);
        hosts.iter().all(|host| lines.iter().any(|line| line["host"] == *host))
    });
}

fn passes_with_nobody_blamed(scratch: &Scratch, running: Running) -> Value {
    let summary = running.interrupt().passed();
    assert!(number(&summary, "transfers.completed") > 0);
    assert_eq!(scratch.events("double_signing,votes_lost").first(), None);
    summary
}

#[test]
fn a_full_disk_under_a_majority_is_named_and_outlived() {
    let scratch = Scratch::new();
    let running = start(&scratch);
    for host in [0, 1] {
        scratch.command(&format!("fault run disk-full host:{host} --for 6s")).succeeded();
    }
    await_from(&scratch, "disk_recovered", &[0, 1]);
    advances(&scratch, 0);
    let summary = passes_with_nobody_blamed(&scratch, running);
    assert_eq!(number(&summary, "faults.host_restarts"), 0);

    for line in scratch.events("disk_failed") {
        let (error, store) = (line["error"].as_str().unwrap(), format!("{}/store", line["host"]));
        assert!(
            error.contains("disk") && error.contains("full") && error.contains(&store),
            "{line}"
        );
    }
    // The host with a sound disk can only finish the block for which votes had left already.
    let lines = scratch.events("disk_failed,disk_recovered,block_final,round_overdue");
    let is = |event: &'static str| move |line: &&Value| line["event"] == event;
    let before_recovery: Vec<_> =
        lines.iter().take_while(|line| !is("disk_recovered")(line)).collect();
    let last_failure = before_recovery.iter().rposition(is("disk_failed")).unwrap();
    let meanwhile =
        || before_recovery[last_failure..].iter().copied().filter(|line| line["host"] == 2);
    assert!(meanwhile().filter(is("block_final")).count() <= 1, "{lines:#?}");
    assert!(meanwhile().filter(is("round_overdue")).count() > 0, "{lines:#?}");
}

#[test]
fn hosts_that_die_on_a_full_disk_had_sent_no_vote_that_they_forgot() {
    let scratch = Scratch::new();
    let running = start(&scratch);
    scratch.command("fault run disk-full all --for 1h").succeeded();
    await_from(&scratch, "disk_failed", &[0, 1, 2]);
    scratch.pids()[..2].iter().for_each(|pid| signal(*pid, Signal::KILL));
    // A host that is told to stop does not wait for its disk for ever.
    signal(number(&scratch.hosts()[2], "pid") as u32, Signal::TERM);
    await_from(&scratch, "host_restarted", &[0, 1, 2]);
    assert_eq!(scratch.events("host_stopped")[0]["flushed"], false);
    advances(&scratch, 2);
    passes_with_nobody_blamed(&scratch, running);
}

#[test]
fn a_failing_disk_under_a_minority_holds_nobody_else_up() {
    let scratch = Scratch::new();
    let running = start(&scratch);
    scratch.command("fault run disk-fail host:0 --for 1h").succeeded();
    await_from(&scratch, "disk_failed", &[0]);
    advances(&scratch, 1);
    let stuck = height(&scratch, 0);
    advances(&scratch, 1);
    assert_eq!(height(&scratch, 0), stuck);

    signal(scratch.pids()[0], Signal::KILL);
    let missed = height(&scratch, 1);
    wait_until("the catching up", || height(&scratch, 0) > missed);
    passes_with_nobody_blamed(&scratch, running);
}
