//! Live hosts that run honest and Byzantine nodes side by side.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::harness::{Scratch, number};

/// Δ is generous, since a late honest member counts as a Byzantine one. Without epochs no
/// reshuffle can hand a shard to the adversary.
const FLAGS: &str = "--epoch-blocks 0 --rate 40 --delta 150ms --seed 1";

fn byzantine_nodes(scratch: &Scratch) -> BTreeSet<u64> {
    let nodes = scratch.hosts().into_iter().flat_map(|host| {
        let bundle = scratch.read(&format!("run/hosts/{}/bundle.json", host["id"]));
        serde_json::from_str::<Value>(&bundle).unwrap()["nodes"].as_array().unwrap().clone()
    });
    nodes.filter(|node| node["byzantine"].is_string()).map(|node| number(&node, "id")).collect()
}

#[test]
fn forty_nodes_pass_with_two_fifths_mixed() {
    let scratch = Scratch::roomy();
    let flags = format!("--nodes 40 --byzantine 0.4:mixed --duration 10s --drain 150s {FLAGS}");
    let summary = scratch.run(&flags).passed();
    assert_eq!(number(&summary, "faults.byzantine_nodes"), 16);
    assert!(number(&summary, "faults.byzantine_acts") > 50, "{summary:#}");
    assert_eq!(summary["faults"]["honest_majority"], true);

    let evidence = scratch.events("double_signing");
    let culprits: BTreeSet<_> = evidence.iter().map(|line| number(line, "culprit")).collect();
    assert!(!culprits.is_empty() && culprits.is_subset(&byzantine_nodes(&scratch)), "{culprits:?}");
}

#[test]
fn a_share_raised_past_half_gets_a_verdict_each_time() {
    let scratch = Scratch::roomy();
    // The coalition forks only at a height that all its hosts have reached, and else just stalls.
    scratch.write("cluster.toml", "block_interval = \"500ms\"\n");
    for (setting, byzantine, verdict) in [
        ("0:equivocate", 0, "pass"),
        ("0.45:equivocate", 4, "pass"),
        ("0.56:silent", 5, "no-progress"),
        ("0.56:equivocate", 5, "violation"),
    ] {
        let drain = if verdict == "pass" { "120s" } else { "3s" };
        let run = scratch.command(&format!(
            "--nodes 9 --shards 1 --byzantine {setting} --duration 4s --drain {drain} --json {FLAGS}"
        ));
        let summary = run.exited((verdict != "pass").into()).json();
        assert_eq!(summary["verdict"], verdict, "{setting}: {summary:#}");
        assert_eq!(number(&summary, "faults.byzantine_nodes"), byzantine);
        assert_eq!(summary["faults"]["honest_majority"], byzantine < 5);
        assert_eq!(number(&summary, "audit.forks") > 0, verdict == "violation");
    }
}
