//! Panics under load, and their escalation from actor to node to host.

use crate::harness::{Scratch, number, wait_until};

const ACTORS: [&str; 5] =
    ["ShardMember", "Leader", "VoteCollector", "CrossShardRouter", "BeaconCommittee"];

#[test]
fn a_panic_in_each_actor_is_survived_under_load() {
    let scratch = Scratch::new();
    let fault = |(second, actor)| {
        format!(
            "[[fault]]\nat = '{second}s'\naction = 'panic'\ntarget = 'all'\nactor = '{actor}'\n"
        )
    };
    scratch.write("panics.toml", (1..).zip(ACTORS).map(fault).collect::<String>());
    let flags = "--nodes 12 --shards 2 --processes 3 --rate 100 --duration 7s";
    let summary = scratch.run(&format!("{flags} --scenario panics.toml")).passed();
    assert!(number(&summary, "transfers.cross_shard") > 0);
    assert_eq!(number(&summary, "faults.actor_restarts"), 5 * 12);
    assert_eq!(number(&summary, "faults.host_restarts"), 0);
    assert_eq!(scratch.events("panic").len(), 5 * 12);
    let restarts = scratch.events("actor_restarted");
    for actor in ACTORS {
        assert_eq!(restarts.iter().filter(|line| line["actor"] == actor).count(), 12, "{actor}");
    }
    assert!(scratch.events("double_signing").is_empty());
}

#[test]
fn repeated_panics_restart_the_node_and_then_the_host() {
    let scratch = Scratch::new();
    let running = scratch.start("--nodes 6 --shards 1 --processes 3 --rate 50 --duration forever");
    let count = |event| scratch.events(event).len();
    for failures in 1..=12 {
        wait_until("the restart", || count("actor_restarted,node_restarted") == failures - 1);
        scratch.command("fault run panic node:0 --actor VoteCollector").succeeded();
        wait_until("the failure", || count("actor_failed") == failures);
    }
    wait_until("the host's restart", || count("host_ready") == 4);
    let summary = running.interrupt().passed();
    let steps = ["actor_restarted", "node_escalated", "node_restarted", "host_escalated"];
    assert_eq!(steps.map(count), [9, 2, 2, 1]);
    assert_eq!(number(&summary, "faults.host_restarts"), 1);
}
