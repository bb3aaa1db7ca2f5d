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

#[test]
fn one_scenario_gives_the_same_events_live_and_simulated() {
    const EVENTS: &str =
        "actor_failed,actor_restarted,node_escalated,node_restarted,host_escalated";
    let scratch = Scratch::roomy();
    let panic = |second, node, actor| {
        format!(
            "[[fault]]\nat = '{second}s'\naction = 'panic'\ntarget = 'node:{node}'\nactor = '{actor}'\n"
        )
    };
    let kill = "[[fault]]\nat = '1s'\naction = 'kill'\ntarget = 'node:2'\nfor = '1s'\n";
    let runs = [1, 5, 9].map(|second| panic(second, 0, "VoteCollector").repeat(4)).concat();
    scratch.write("faults.toml", [kill, &panic(2, 1, "ShardMember"), &runs].concat());
    let flags =
        "--nodes 6 --shards 1 --processes 3 --rate 20 --duration 11s --scenario faults.toml";

    scratch.run(flags).passed();
    let words = |line: &serde_json::Value| {
        let [event, actor] = ["event", "actor"].map(|key| line[key].as_str().unwrap_or_default());
        format!("node {} {event} {actor}", line["node"]).trim().to_owned()
    };
    let mut live: Vec<_> = scratch.events(EVENTS).iter().map(words).collect();
    let run =
        scratch.command(&format!("sim {flags} --set share_hosts=true --dir sim --events --json"));
    let is_event =
        |line: &&str| line.split(' ').any(|word| EVENTS.split(',').any(|one| one == word));
    let lines = run.stderr.lines().filter(is_event);
    let mut simulated: Vec<_> =
        lines.map(|line| line[line.find("node").unwrap()..].to_owned()).collect();
    // Each node's events keep their order.
    for events in [&mut live, &mut simulated] {
        events.sort_by_key(|line| line[.."node 0".len()].to_owned());
    }
    assert_eq!(live, simulated);
    assert_eq!((live.len(), &*live[25]), (29, "node 0 host_escalated VoteCollector"));
    let summary = run.passed();
    assert_eq!(["processes", "faults.host_restarts"].map(|key| number(&summary, key)), [3, 1]);
}
