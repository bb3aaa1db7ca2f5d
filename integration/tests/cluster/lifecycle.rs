//! However the launcher ends, no host is left, and the next launch works.

use rustix::process::Signal;

use crate::harness::{Scratch, json_lines, number, process_state, wait_until};

const FOREVER: &str = "--nodes 6 --shards 2 --duration forever --rate 100";

fn ends_with_a_summary(signal: Signal) {
    let scratch = Scratch::new();
    let cluster = scratch.start(FOREVER);
    let pids = scratch.pids();
    assert_eq!(pids.iter().filter_map(|pid| process_state(*pid)).count(), 3);
    scratch.command("fault run pause host:1 --for 1h").succeeded();
    cluster.signal(signal);
    cluster.finish().passed();
    assert!(pids.iter().all(|pid| process_state(*pid).is_none()));
    assert!(scratch.pids().is_empty());
    scratch.command("fault run kill host:0").refused("not running");
    scratch.run("--duration 1s --rate 100").passed();
}

#[test]
fn an_interrupt_drains_and_summarises() {
    ends_with_a_summary(Signal::INT);
}

#[test]
fn so_does_a_terminate() {
    ends_with_a_summary(Signal::TERM);
}

#[test]
fn a_killed_launcher_leaves_no_host_not_even_a_paused_one() {
    let scratch = Scratch::new();
    let cluster = scratch.start(FOREVER);
    let pids = scratch.pids();
    scratch.command("fault run pause host:1 --for 1h").succeeded();
    wait_until("the pause", || process_state(pids[1]) == Some('T'));
    cluster.signal(Signal::KILL);
    assert_eq!(cluster.finish().code, None);
    wait_until("the hosts' end", || pids.iter().all(|pid| process_state(*pid).is_none()));
    let summary = scratch.run("--duration 1s --rate 100").passed();
    assert!(number(&summary, "transfers.completed") > 0);
}

#[test]
fn a_host_run_by_hand_logs_json_and_stops_cleanly() {
    let scratch = Scratch::new();
    let before = scratch.run("--nodes 1 --duration 1s --rate 10").passed()["heights"][0].as_u64();
    let host = scratch.spawn("host run/hosts/0/bundle.json");
    wait_until("a final block", || host.stdout().contains("block_final"));
    host.signal(Signal::TERM);
    let lines = json_lines(&host.finish().succeeded().stdout);
    let block = lines.iter().find(|line| line["event"] == "block_final").unwrap();
    assert!(block["height"].as_u64() > before);
    scratch.command("audit run").succeeded();
}
