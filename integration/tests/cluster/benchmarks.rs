//! `cluster sweep` and `cluster bench`: what they report, never how fast.

use std::fs;

use crate::harness::{Scratch, number};

const SMALL: &str = "--nodes 10 --shards 2 --duration 4s --rate 20 --drain 20s --epoch-blocks 0";

#[test]
fn a_sweep_gives_each_run_its_verdict_and_repeats_none() {
    let scratch = Scratch::light();
    let sweep = format!("sweep --vary byzantine=0:silent,0.6:silent --out out --json -- {SMALL}");
    let rows = scratch.command(&sweep).exited(1).json();
    assert_eq!([&rows[0]["verdict"], &rows[1]["verdict"]], ["pass", "no-progress"]);
    assert_eq!(scratch.read("out/sweep.csv").lines().count(), 3);
    let page = scratch.read("out/sweep.html");
    assert!(page.contains("simulated") && page.contains("<b>Failed:</b> 0.6:silent"), "{page}");

    let summary =
        scratch.path(&format!("out/{}/summary.json", rows[0]["folder"].as_str().unwrap()));
    let written = || fs::metadata(&summary).unwrap().modified().unwrap();
    let first = written();
    assert_eq!(scratch.command(&sweep).exited(1).json(), rows);
    assert_eq!(written(), first);
}

#[test]
fn a_sweep_runs_every_combination() {
    let scratch = Scratch::light();
    let varied = "--vary shards=1,2 --vary concurrent_voting=true,false";
    let rows = scratch.command(&format!("sweep {varied} --json -- {SMALL}")).succeeded().json();
    let runs = rows.as_array().unwrap().iter();
    let runs: Vec<_> =
        runs.map(|row| (number(row, "shards"), row["series"].as_str().unwrap())).collect();
    let (on, off) = ("concurrent_voting=true", "concurrent_voting=false");
    assert_eq!(runs, [(1, on), (1, off), (2, on), (2, off)]);
}

#[test]
fn a_sweep_with_one_bad_run_starts_none() {
    let scratch = Scratch::light();
    let refused = |words, text| scratch.command(&format!("sweep --out out {words}")).refused(text);
    refused("--vary nodes", "KEY=A,B");
    refused("--vary nodse=4,8", "nodes");
    refused("--vary shards=2,11 -- --nodes 10", "shards=11");
    refused("--vary nodes=4 -- --duration forever", "must end");
    refused("--preset paper --only scale:7", "scale:4000");
    assert!(!scratch.path("out").exists());
}

#[test]
fn every_hot_path_is_timed() {
    let timings = Scratch::new().command("bench paths --json").succeeded().json();
    let micros = timings["microseconds"].as_object().unwrap();
    assert!(micros.contains_key("verify a transfer, in a batch of 4,096"), "{timings}");
    assert!(micros.values().all(|one| one.as_f64().unwrap() > 0.0), "{timings}");
}

#[test]
fn the_ceiling_counts_each_host_of_a_shard() {
    let scratch = Scratch::roomy();
    let flags = "--nodes 6 --shards 3 --processes 3 --duration 3s --rate 100 --json";
    let summary = scratch.command(&format!("bench live {flags}")).passed();
    assert_eq!(number(&summary, "signature_ceiling.hosts_per_shard"), 2);
    let figure = |path| summary.pointer(path).unwrap().as_f64().unwrap();
    let reached = figure("/signature_ceiling/share") * figure("/signature_ceiling/tps");
    assert!(reached > 0.0 && (reached - figure("/throughput_tps")).abs() < 0.01, "{summary:#}");
}
