//! `--dir` goes on with a run, and never overwrites one.

use std::net::TcpListener;

use serde_json::Value;

use crate::harness::{Scratch, number};

fn nonces(scratch: &Scratch) -> u64 {
    scratch.export("accounts").iter().map(|account| number(account, "nonce")).sum()
}

fn hashes(scratch: &Scratch) -> Vec<Value> {
    scratch.export("blocks").iter().map(|block| block["hash"].clone()).collect()
}

#[test]
fn a_resumed_run_extends_the_same_chains() {
    let scratch = Scratch::new();
    let first = scratch.run("--nodes 6 --shards 2 --duration 2s --rate 100").passed();
    let first_hashes = hashes(&scratch);

    let [genesis, summary] = ["run/genesis.json", "run/summary.json"].map(|it| scratch.read(it));
    for flags in ["--nodes 7", "--shards 1", "--processes 2", "--delta 3s", "--epoch-blocks 0"] {
        scratch.run(flags).refused(flags.split(' ').next().unwrap());
    }
    assert_eq!(scratch.read("run/genesis.json"), genesis);
    assert_eq!(scratch.read("run/summary.json"), summary);

    // Neither a file that nobody asked for nor a port that is taken stands in the way.
    scratch.write("cluster.toml", "nodes = 20\n");
    let api = scratch.hosts()[0]["api"].as_str().unwrap().to_owned();
    let _squatter = TcpListener::bind(api.trim_start_matches("http://")).unwrap();
    let second = scratch.run("--shards 2 --duration 2s --rate 100").passed();

    assert_eq!((&second["seed"], &second["nodes"]), (&first["seed"], &first["nodes"]));
    let completed = [first, second].map(|summary| number(&summary, "transfers.completed"));
    assert!(completed[1] > 0);
    assert_eq!(nonces(&scratch), completed[0] + completed[1]);
    let all_hashes = hashes(&scratch);
    assert!(first_hashes.iter().all(|hash| all_hashes.contains(hash)));
    assert!(all_hashes.len() > first_hashes.len());
}

#[test]
fn a_host_that_cannot_start_is_named_with_its_reason() {
    let scratch = Scratch::new();
    scratch.run("--nodes 3 --duration 0s").passed();
    let mut bundle: Value = serde_json::from_str(&scratch.read("run/hosts/1/bundle.json")).unwrap();
    bundle["seed"] = "00".repeat(32).into();
    scratch.write("run/hosts/1/bundle.json", bundle.to_string());
    let refusal = scratch.run("");
    assert!(refusal.stderr.contains("does not have the key of host 1"), "{}", refusal.stderr);
    refusal.refused("error: host 1 ended");
    assert!(scratch.pids().is_empty());
}

#[test]
fn a_second_launcher_is_refused() {
    let scratch = Scratch::new();
    let cluster = scratch.start("--nodes 3 --duration forever --rate 50");
    let pids = scratch.pids();
    scratch.run("").refused("in use by a running cluster");
    assert_eq!(scratch.pids(), pids);
    assert_eq!(number(&cluster.interrupt().passed(), "faults.host_restarts"), 0);
}
