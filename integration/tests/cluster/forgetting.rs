//! Hosts that lose their records, and hosts that run twice.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::deployment::{deploy, free_ports, has_logged, on_loopback, start, stop};
use crate::harness::{Scratch, number, wait_until};

fn hosts_of(events: &[Value]) -> Vec<u64> {
    let mut hosts: Vec<_> = events.iter().map(|line| number(line, "host")).collect();
    hosts.dedup();
    hosts
}

#[test]
fn a_host_whose_folder_was_deleted_abstains_when_the_run_is_resumed() {
    let scratch = Scratch::new();
    scratch.run("--nodes 3 --epoch-blocks 0 --duration 1s --rate 50").passed();
    assert_eq!(scratch.events("votes_lost"), [] as [Value; 0]);
    fs::remove_dir_all(scratch.path("run/hosts/1")).unwrap();
    // As in a run of the first release, no peer remembers it.
    for host in [0, 2] {
        fs::remove_file(scratch.path(&format!("run/hosts/{host}/peers.checked"))).unwrap();
    }

    let cluster = scratch.start("--duration forever --rate 50");
    assert_eq!(hosts_of(&scratch.events("votes_lost")), [1]);
    wait_until("its abstention", || hosts_of(&scratch.events("node_abstains")) == [1]);
    cluster.interrupt().passed();
}

#[test]
fn a_deployed_host_on_a_new_volume_learns_from_its_peers_that_it_has_voted() {
    let scratch = Scratch::new();
    deploy(&scratch, "out", "--epoch-blocks 0", free_ports().map(on_loopback));
    let [first, second, third] = [0, 1, 2].map(|host| start(&scratch, host));
    scratch.command("load out/operator --duration 1s --json").passed();
    for host in [first, second, third] {
        assert_eq!(has_logged(&host, "votes_lost"), None);
        stop(host);
    }

    // Its first start on the new volume ends before any peer is back.
    let on_new_volume = || scratch.spawn("host out/hosts/2/bundle.json --data new");
    let alone = on_new_volume();
    wait_until("its start", || has_logged(&alone, "host_started").is_some());
    stop(alone);
    let (replaced, peers) = (on_new_volume(), [0, 1].map(|host| start(&scratch, host)));
    scratch.command("load out/operator --duration 1s --json").passed();
    assert!(has_logged(&replaced, "votes_lost").is_some());
    wait_until("its abstention", || has_logged(&replaced, "node_abstains").is_some());
    assert!(peers.iter().all(|host| has_logged(host, "votes_lost").is_none()));
}

#[test]
fn a_copy_of_a_host_is_refused_and_named_in_the_verdict() {
    let scratch = Scratch::new();
    scratch.run("--nodes 3 --epoch-blocks 0 --duration 1s --rate 50").passed();
    let mut copying = Command::new("cp");
    copying.arg("-r").args(["run/hosts/1", "copy"].map(|name| scratch.path(name)));
    assert!(copying.status().unwrap().success());

    let cluster = scratch.start("--duration forever --rate 50");
    fs::copy(scratch.path("run/hosts/1/bundle.json"), scratch.path("copy/bundle.json")).unwrap();
    let copy = scratch.spawn(
        "host copy/bundle.json --genesis run/genesis.json --listen 127.0.0.1:0 --api 127.0.0.1:0",
    );
    wait_until("a peer's answer", || {
        ["refused_by_peer", "peer_connected"].iter().any(|it| has_logged(&copy, it).is_some())
    });
    let summary = cluster.interrupt().exited(1).json();
    assert_eq!(summary["verdict"], "violation");
    assert!(summary["reason"].as_str().unwrap().starts_with("host 1 ran twice"), "{summary:#}");
    assert!(copy.stdout().contains("stop this copy"));
    assert_eq!(has_logged(&copy, "peer_connected"), None);
}

#[test]
fn a_node_that_signs_twice_and_is_not_declared_byzantine_is_a_violation() {
    let scratch = Scratch::new();
    scratch.run("--nodes 3 --epoch-blocks 0 --duration 0s").passed();
    let mut bundle: Value = serde_json::from_str(&scratch.read("run/hosts/1/bundle.json")).unwrap();
    bundle["nodes"][0]["byzantine"] = "double-vote".into();
    scratch.write("run/hosts/1/bundle.json", bundle.to_string());

    let cluster = scratch.start("--duration forever --rate 50");
    wait_until("the evidence", || !scratch.events("double_signing").is_empty());
    let summary = cluster.interrupt().exited(1).json();
    let reason =
        format!("node {} signed twice, and is not declared Byzantine", bundle["nodes"][0]["id"]);
    assert_eq!([&summary["verdict"], &summary["reason"]], ["violation", &reason]);
}

#[test]
fn a_shard_that_has_lost_most_records_is_named_and_goes_on_when_the_operator_vouches() {
    let scratch = Scratch::new();
    let first =
        scratch.run("--nodes 3 --epoch-blocks 0 --delta 100ms --duration 1s --rate 50").passed();
    for host in [1, 2] {
        fs::remove_dir_all(scratch.path(&format!("run/hosts/{host}"))).unwrap();
    }

    let cluster = scratch.start("--duration forever --rate 50 --drain 1s");
    wait_until("both hosts to report the stall", || {
        let overdue = hosts_of(&scratch.events("round_overdue"));
        overdue.contains(&1) && overdue.contains(&2)
    });
    let summary = cluster.interrupt().exited(1).json();
    assert_eq!(summary["verdict"], "no-progress");
    let reason = summary["reason"].as_str().unwrap();
    let cause = "shard 0 cannot safely go on: 2 of its members lost their record of votes";
    assert!(reason.starts_with(cause) && reason.contains("resume with --vouch"), "{reason}");

    let vouched = scratch.run("--vouch --duration 1s --rate 50").passed();
    assert!(vouched["heights"][0].as_u64() > first["heights"][0].as_u64());
    assert_eq!(scratch.events("host_vouched_for").len(), 3);
    scratch.run("--duration 1s --rate 50").passed();
    assert_eq!(scratch.events("host_vouched_for").len(), 3);
}
