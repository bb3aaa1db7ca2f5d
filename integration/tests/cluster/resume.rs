//! `--dir` goes on with a run, and never overwrites one.

use std::fs;
use std::net::TcpListener;

use serde_json::Value;

use crate::harness::{Scratch, number};
use crate::http::hosts;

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
fn a_replay_goes_on_with_the_same_transfers_however_they_are_saved_and_with_no_others() {
    let scratch = Scratch::new();
    let row = |to: u32| format!("0x{:040x},0x{to:040x},5\n", 1);
    let trace =
        |rows: Vec<u32>| format!("from,to,value\n{}", String::from_iter(rows.into_iter().map(row)));
    scratch.write("t.csv", trace((101..=140).collect()));
    let first = scratch.run("--nodes 1 --trace t.csv --rate 20 --duration 1s").passed();
    assert!(number(&first, "transfers.completed") < 40);

    let summary = scratch.read("run/summary.json");
    scratch.write("t.csv", trace((101..=140).rev().collect()));
    scratch.run("").refused("t.csv is not what the run in run began with");
    assert_eq!(scratch.read("run/summary.json"), summary);

    fs::create_dir(scratch.path("moved")).unwrap();
    scratch.write("moved/part-1.csv", trace((101..=110).collect()).replace('\n', "\r\n"));
    scratch.write("moved/part-2.csv", trace((111..=140).collect()));
    scratch.run("--trace moved --rate 100").passed();
    let paid = scratch.export("accounts").iter().filter(|it| it["balance"] == "5").count();
    assert_eq!((paid, nonces(&scratch)), (40, 40));
}

#[test]
fn a_released_run_goes_on_with_its_trace_as_the_release_read_it() {
    let scratch = Scratch::new();
    let trace = |kind: &str| {
        let row = |to: u32| format!("0x{:040x},0x{to:040x},5,{kind}\n", 1);
        format!("from,to,value,type\n{}", String::from_iter((101..=104).map(row)))
    };
    // The release took both kinds, and kept no digest.
    scratch.write("t.csv", trace("call"));
    scratch.run("--nodes 1 --trace t.csv --duration 0s").passed();
    scratch.write("t.csv", trace("call").replacen("call", "delegatecall", 2));
    let mut run: Value = serde_json::from_str(&scratch.read("run/run.json")).unwrap();
    run.as_object_mut().unwrap().retain(|key, _| key != "chain" && key != "trace_digest");
    fs::remove_file(scratch.path("run/run.json.digest")).unwrap();
    scratch.write("run/run.json", run.to_string());
    for _ in 0..2 {
        let resumed = scratch.run("--rate 100");
        assert!(resumed.stderr.contains("read as the earlier release"), "{}", resumed.stderr);
        resumed.passed();
        assert_eq!(nonces(&scratch), 4);
    }
}

#[test]
fn a_resume_asks_for_no_account_by_itself() {
    let scratch = Scratch::new();
    scratch.run("--nodes 1 --duration 1s --rate 20").passed();
    let cluster = scratch.start("--duration forever --rate 20");
    let metrics = hosts(&scratch)[0].get("/metrics").text;
    assert!(metrics.contains("/v1/admin/nonces") && !metrics.contains("/v1/accounts"), "{metrics}");
    let summary = cluster.interrupt().passed();
    assert_eq!(number(&summary, "transfers.superseded"), 0);
    assert_eq!(summary.get("cut_short"), None, "a signal is how such a run ends");
}

#[test]
fn a_host_that_cannot_start_is_named_with_its_reason() {
    let scratch = Scratch::new();
    scratch.run("--nodes 3 --duration 0s").passed();
    fs::remove_dir_all(scratch.path("run/hosts/1/store")).unwrap();
    scratch.write("run/hosts/1/store", "not a folder");
    let refusal = scratch.run("");
    assert!(refusal.stderr.contains("hosts/1/store"), "{}", refusal.stderr);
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
