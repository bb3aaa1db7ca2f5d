//! Faults from scenarios, from `cluster fault` and from outside lose nothing.

use std::fmt::Write;

use rustix::process::Signal;

use crate::harness::{Scratch, number, signal, wait_until};

const SMALL: &str = "--nodes 6 --shards 2 --rate 100";

/// Writes `faults.toml` from starts in milliseconds, actions, targets and further keys.
fn write_scenario(scratch: &Scratch, faults: &[(u64, &str, &str, &str)]) {
    let mut text = String::new();
    for (at_ms, action, target, more) in faults {
        let keys = format!("at = '{at_ms}ms'\naction = '{action}'\ntarget = '{target}'\n{more}");
        writeln!(text, "[[fault]]\n{keys}").unwrap();
    }
    scratch.write("faults.toml", text);
}

/// No node signed two things for one round, by the audit or by any peer's evidence.
fn assert_nobody_is_blamed(scratch: &Scratch) {
    let audit = scratch.command("audit run --json").succeeded().json();
    assert_eq!(audit["culprits"], serde_json::json!([]));
    assert_eq!(scratch.events("double_signing").first(), None);
}

fn is_ready(host: &serde_json::Value) -> bool {
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let url = format!("{}/readyz", host["api"].as_str().unwrap());
    host["pid"].is_u64() && agent.get(url).call().is_ok()
}

#[test]
fn a_whole_shard_is_killed_and_comes_back_seconds_apart() {
    let scratch = Scratch::new();
    write_scenario(
        &scratch,
        &[
            (1000, "kill", "node:3", "for = '1s'"),
            (1000, "kill", "node:4", "for = '3s'"),
            (1000, "kill", "node:5", "for = '5s'"),
        ],
    );
    let flags = format!("{SMALL} --processes 6 --epoch-blocks 0 --duration 4s");
    let summary = scratch.run(&format!("{flags} --scenario faults.toml")).passed();
    assert_eq!(number(&summary, "faults.injected"), 3);
    assert_eq!(number(&summary, "faults.host_restarts"), 3);
}

#[test]
fn one_crash_too_many_names_the_shard_and_its_quorum() {
    let scratch = Scratch::new();
    let kill = |target| (1000, "kill", target, "for = '1h'");
    write_scenario(&scratch, &[kill("node:3"), kill("node:4")]);
    let flags = format!("{SMALL} --epoch-blocks 0 --duration 3s --drain 3s --scenario faults.toml");
    let summary = scratch.run(&flags).exited(1).json();
    assert_eq!(summary["verdict"], "no-progress");
    let reason = summary["reason"].as_str().unwrap();
    assert!(reason.contains("shard 1"), "{reason}");
    assert!(reason.contains("1 of its 3 members can vote, and a quorum is 2"), "{reason}");
    assert!(number(&summary, "transfers.pending") > 0);
}

#[test]
fn as_many_crashes_as_a_shard_can_bear_pass() {
    let scratch = Scratch::new();
    write_scenario(&scratch, &[(500, "kill", "host:0", "for = '1h'")]);
    let summary = scratch.run(&format!("{SMALL} --duration 3s --scenario faults.toml")).passed();
    assert_eq!(number(&summary, "faults.injected"), 1);
    assert_eq!(number(&summary, "faults.host_restarts"), 0);
}

#[test]
fn fifty_kills_at_random_moments_and_a_cut_store() {
    let scratch = Scratch::new();
    let cluster = scratch.start(&format!("{SMALL} --duration forever --drain 90s"));
    let mut random = 0x9e37_79b9_u64;
    for kill in 0..50 {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let (host, pause_ms) = ((random >> 33) as usize % 3, (random >> 43) % 400);
        // A host that never gets to vote has nothing to lose.
        wait_until("the host's return", || is_ready(&scratch.hosts()[host]));
        std::thread::sleep(std::time::Duration::from_millis(pause_ms));
        let pid = scratch.hosts()[host]["pid"].clone();
        let action = if kill == 25 { "damage" } else { "kill" };
        scratch.command(&format!("fault run {action} host:{host}")).succeeded();
        wait_until("the host's end", || scratch.hosts()[host]["pid"] != pid);
    }
    wait_until("the last restart", || scratch.pids().len() == 3);
    let summary = cluster.interrupt().passed();
    assert_eq!(number(&summary, "faults.injected"), 50);
    assert_eq!(number(&summary, "faults.host_restarts"), 50);
    assert!(number(&summary, "transfers.completed") > 0);
    assert_eq!(scratch.events("store_cut").len(), 1);
    assert_nobody_is_blamed(&scratch);
}

#[test]
fn all_hosts_are_killed_at_once_from_outside() {
    let scratch = Scratch::new();
    let cluster = scratch.start(&format!("{SMALL} --duration forever --drain 90s"));
    wait_until("some blocks", || scratch.events("block_final").len() > 20);
    let pids = scratch.pids();
    pids.iter().for_each(|pid| signal(*pid, Signal::KILL));
    wait_until("new hosts", || scratch.pids().iter().filter(|it| !pids.contains(it)).count() == 3);
    let blocks = scratch.events("block_final").len();
    wait_until("more blocks", || scratch.events("block_final").len() > blocks + 20);
    assert_eq!(number(&cluster.interrupt().passed(), "faults.host_restarts"), 3);
    assert_nobody_is_blamed(&scratch);
}

#[test]
fn chaos_writes_a_scenario_that_runs_again() {
    let scratch = Scratch::new();
    let flags = format!("{SMALL} --seed 3 --duration 6s");
    let first = scratch.run(&format!("{flags} --chaos")).passed();
    assert!(number(&first, "faults.injected") >= 3, "{first:#}");
    let again = scratch.command(&format!("{flags} --json --scenario run/scenario.toml")).passed();
    assert!(number(&again, "faults.injected") >= 3, "{again:#}");
}

#[test]
fn faults_need_the_token_and_a_real_target() {
    let scratch = Scratch::new();
    let cluster = scratch.start("--nodes 3 --duration forever --rate 50");
    scratch.command("fault run kill host:3").refused("there is no host:3");
    scratch.command("fault run pause host:0").refused("needs `for`");
    let token = scratch.read("run/token");
    scratch.write("run/token", "0".repeat(token.trim().len()));
    scratch.command("fault run kill host:0").refused("token");
    scratch.write("run/token", token);
    scratch.command("fault run isolate leader:0 --for 500ms").succeeded();
    let summary = cluster.interrupt().passed();
    assert_eq!(number(&summary, "faults.injected"), 1);
    assert_eq!(number(&summary, "faults.host_restarts"), 0);
}
