//! Quiet runs of each shape pass.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::harness::{Scratch, json_lines, number, wait_until};

/// A short run in which every shard made blocks and transfers completed.
fn short_run(scratch: &Scratch, flags: &str, [nodes, shards, processes]: [u64; 3]) -> Value {
    let summary = scratch.run(&format!("--duration 2s --rate 100 {flags}")).passed();
    let found = ["nodes", "shards", "processes"].map(|key| number(&summary, key));
    assert_eq!(found, [nodes, shards, processes]);
    let heights = summary["heights"].as_array().unwrap();
    assert_eq!(heights.len() as u64, shards);
    assert!(heights.iter().all(|height| height.as_u64() > Some(0)), "{heights:?}");
    assert!(number(&summary, "transfers.completed") > 0);
    assert_eq!(number(&summary, "transfers.cross_shard") > 0, shards > 1);
    summary
}

#[test]
fn the_default_run_passes_in_an_empty_folder() {
    let scratch = Scratch::roomy();
    let run = scratch.command("--duration 3s").succeeded();
    for text in
        ["20 nodes, 4 shards of 5", "Δd", "transfers a second", "2^-20", "http://127.0.0.1:"]
    {
        assert!(run.stderr.contains(text), "no `{text}` in:\n{}", run.stderr);
    }
    assert!(!run.stderr.contains(['\r', '\x1b']), "progress in a file is plain lines");
    assert!(run.stdout.to_lowercase().contains("pass"), "{}", run.stdout);

    let dir = scratch.path("runs").read_dir().unwrap().next().unwrap().unwrap().path();
    let read = |name: &str| std::fs::read_to_string(dir.join(name)).unwrap();
    let summary: Value = serde_json::from_str(&read("summary.json")).unwrap();
    assert_eq!((&summary["verdict"], &summary["mode"]), (&"pass".into(), &"live".into()));
    assert!(summary["throughput_tps"].as_f64() > Some(0.0));
    assert!(summary["resources"]["cpu_seconds"].as_f64() > Some(0.0));
    assert!(number(&summary, "resources.peak_memory_bytes") > 10_000_000);
    for secret in ["token", "run.json", "hosts/0/bundle.json"] {
        let mode = dir.join(secret).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{secret}");
    }
    for name in ["launcher", "host-0", "host-1", "host-2"] {
        assert!(!json_lines(&read(&format!("logs/{name}.jsonl"))).is_empty(), "{name}");
    }
}

#[test]
fn one_node() {
    let scratch = Scratch::new();
    let summary = short_run(&scratch, "--nodes 1", [1, 1, 1]);
    assert_eq!(serde_json::from_str::<Value>(&scratch.read("run/summary.json")).unwrap(), summary);
}

#[test]
fn one_shard() {
    short_run(&Scratch::new(), "--nodes 7 --shards 1", [7, 1, 3]);
}

#[test]
fn six_shards() {
    short_run(&Scratch::new(), "--nodes 18 --shards 6", [18, 6, 3]);
}

#[test]
fn a_process_for_each_node() {
    let scratch = Scratch::roomy();
    short_run(&scratch, "--nodes 20 --processes 20", [20, 4, 20]);
    let nodes: BTreeSet<_> = scratch.hosts().iter().map(|host| host["nodes"].to_string()).collect();
    assert_eq!(nodes, (0..20).map(|node| format!("[{node}]")).collect());
}

#[test]
fn shaped_links_slow_every_transfer() {
    let flags = "--nodes 3 --latency 150ms --bandwidth 20Mbps";
    let summary = short_run(&Scratch::new(), flags, [3, 1, 3]);
    // A digest, a vote and a commit each cross a link.
    assert!(summary["latency_ms"]["completed"]["p50"].as_f64() > Some(450.0), "{summary:#}");
}

#[test]
fn without_load_blocks_still_come() {
    let summary = Scratch::new().run("--nodes 3 --rate 0 --duration 1s").passed();
    assert_eq!(number(&summary, "transfers.offered"), 0);
    assert!(number(&summary, "slots.final") > 0);
}

#[test]
fn movers_reach_shards_that_their_process_never_held() {
    let scratch = Scratch::roomy();
    let flags = "--nodes 10 --processes 10 --epoch-blocks 10 --set rejoin_permille=300";
    let cluster = scratch.start(&format!("{flags} --rate 100 --duration forever"));
    let has_reached = |line: &Value| line["epoch"].as_u64() >= Some(4);
    wait_until("epoch 4", || scratch.events("table_adopted").iter().any(has_reached));
    let summary = cluster.interrupt().passed();
    assert!(number(&summary, "epochs.completed") >= 2, "{summary:#}");
    assert!(number(&summary, "epochs.nodes_moved") > 0, "{summary:#}");

    let first_members = scratch.export("epochs").swap_remove(0)["members"].take();
    let is_signed_by_a_mover = |block: &Value| {
        let first = first_members[number(block, "shard") as usize].as_array().unwrap();
        block["signers"].as_array().unwrap().iter().any(|signer| !first.contains(signer))
    };
    assert!(scratch.export("blocks").iter().any(is_signed_by_a_mover));
}

/// The rate is so low that a busy machine cannot make the cluster the limit: all 60 transfers
/// together are too few to count as a queue. `sim.rs` has the higher rates, in virtual time.
#[test]
fn at_a_fixed_low_rate_the_load_is_the_limit() {
    let scratch = Scratch::roomy();
    let flags = |shards| format!("--nodes 9 --shards {shards} --rate 10 --duration 6s --json");
    for run in [1, 3].map(|shards| scratch.spawn(&flags(shards))) {
        let summary = run.finish().passed();
        assert!(number(&summary, "transfers.completed") > 0, "{summary:#}");
        assert_eq!(summary["limit"], "load", "{summary:#}");
    }
}
