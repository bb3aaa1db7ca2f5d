//! The explorer's answers, held against the export of the same run.

use serde_json::{Value, json};

use crate::harness::{Running, Scratch, number, wait_for};
use crate::http::Host;

const FAULT: &str =
    "[[fault]]\nat = \"1s\"\naction = \"panic\"\ntarget = \"node:1\"\nactor = \"Leader\"\n";

fn pages(running: &mut Running) -> Host {
    running.wait_for_text("dashboard http://");
    let url = wait_for("the whole line", || {
        Some(running.stderr().split_once("dashboard ")?.1.split_once("/\n")?.0.to_owned())
    });
    Host::at(&url)
}

fn find(pages: &Host, words: &str) -> Value {
    let path = format!("/dashboard/find.json?q={}", words.replace(' ', "+"));
    wait_for("all to be read", || {
        Some(pages.get(&path).json(200)).filter(|answer| answer["reading"] == false)
    })
}

fn history(pages: &Host) -> Vec<Value> {
    let rows = |page| {
        find(pages, &format!("hub&page={page}"))["transfers"]["rows"].as_array().unwrap().clone()
    };
    (0..4).flat_map(rows).collect()
}

/// Sixty transfers from and to `hub`.
fn prepare(scratch: &Scratch) -> &'static str {
    let rows = (1..=30).map(|row| format!("hub,<b>{row},{row}\n<b>{row},hub,{}\n", 100 + row));
    scratch.write("t.csv", format!("from,to,value\n{}", String::from_iter(rows)));
    scratch.write("fault.toml", FAULT);
    "--nodes 10 --shards 2 --seed 1 --trace t.csv --rate 10 --scenario fault.toml --epoch-blocks 2 --set rejoin_permille=200"
}

fn check_against_the_export(scratch: &Scratch, mode: &str) -> Vec<Value> {
    let mut dashboard = scratch.spawn("dashboard run");
    let pages = pages(&mut dashboard);
    let (rows, transfers, blocks) =
        (history(&pages), scratch.export("transfers"), scratch.export("blocks"));
    assert_eq!((rows.len(), transfers.len(), &find(&pages, "")["mode"]), (60, 60, &json!(mode)));
    for row in &transfers {
        assert!(rows.iter().any(|one| one["id"] == row["id"]), "{row}");
        let found = find(&pages, row["id"].as_str().unwrap());
        assert_eq!(found["debited"]["block"], json!([row["source"], row["debit_height"]]));
        assert_eq!(found["credited"]["block"], json!([row["destination"], row["credit_height"]]));
        assert_eq!(
            [&found["sender"]["label"], &found["amount"]],
            [&row["sender_label"], &row["amount"]]
        );
        assert_eq!(found["proof"]["leads_to_root"], true);
        let times = ["accepted", "debited", "credited"].map(|step| number(&found[step], "at_ms"));
        assert!(times[0] <= times[1] && times[0] <= times[2], "{found}");
    }
    for row in &blocks {
        let found = find(&pages, row["hash"].as_str().unwrap());
        assert_eq!(found["block"], json!([row["shard"], row["height"]]));
        assert!(
            ["leader", "signers", "round"].iter().all(|key| found[key] == row[key]),
            "{found} {row}"
        );
        let credits =
            found["credits"].as_array().unwrap().iter().map(|one| one["other"]["block"].clone());
        assert_eq!(Value::from_iter(credits), row["batches"]);
    }
    let (epochs, moves) = (scratch.export("epochs"), find(&pages, "epoch 1")["moves"].clone());
    let homes = |epoch: usize, node: u64| {
        (0..2).find(|shard| {
            epochs[epoch]["members"][shard].as_array().unwrap().contains(&json!(node))
        })
    };
    let moved = (0..10).filter(|node| homes(0, *node) != homes(1, *node));
    assert_eq!(
        moves,
        Value::from_iter(
            moved.map(|node| json!({"node": node, "from": homes(0, node), "to": homes(1, node)}))
        )
    );
    let hub = scratch.export("accounts").into_iter().find(|one| one["label"] == "hub").unwrap();
    assert_eq!(find(&pages, "hub")["balance"], hub["balance"]);
    assert_eq!(find(&pages, "node 1")["actors"][1], json!({"name": "Leader", "restarts": 1}));
    for nothing in ["nobody", "node 10", "epoch 999", "block 2:1", "0:0", &"f".repeat(64)] {
        assert_eq!(find(&pages, nothing)["kind"], "nothing", "{nothing}");
    }
    assert_ne!(find(&pages, "test:0")["balance"].as_str().unwrap(), "0");
    if mode == "stopped" {
        scratch.run("").refused("is reading the stores");
    }
    assert!(pages.get("/report.html").text.contains("SP-Chain report"));
    rows
}

#[test]
fn a_run_across_regions_shows_the_same_history_live_and_after_it_has_stopped() {
    let scratch = Scratch::new();
    let flags = format!("{} --regions continents:2", prepare(&scratch));
    let summary = scratch.run(&flags).passed();
    assert!(summary["notes"].to_string().contains("in Frankfurt, 1 in Washington"), "{summary}");
    // Its trace is used up, and a run waits for its faults.
    scratch.write("late.toml", FAULT.replace("1s", "1h"));
    let mut cluster = scratch.spawn("--dir run --json --scenario late.toml");
    let pages = pages(&mut cluster);
    assert!(cluster.stderr().contains("in Frankfurt"));
    wait_for("an epoch", || (number(&find(&pages, ""), "epoch") > 0).then_some(()));
    let (live, node) = (history(&pages), find(&pages, "1"));
    assert_eq!(
        [&node["mode"], &node["state"], &node["host"]],
        [&json!("live"), &json!("running"), &json!(1)]
    );
    cluster.interrupt().passed();
    assert_eq!(live, check_against_the_export(&scratch, "stopped"));
}

#[test]
fn a_simulated_run_is_explored_with_its_skipped_rounds_and_its_evidence() {
    let scratch = Scratch::new();
    let flags = prepare(&scratch).replace("--rate 10", "--rate 4");
    scratch.command(&format!("sim --dir run --json {flags}")).passed();
    check_against_the_export(&scratch, "simulated");

    scratch.command("sim --dir bad --json --nodes 5 --duration 20s --epoch-blocks 0 --byzantine 0.4:equivocate --rate 10 --set export_transfers=150").passed();
    let mut dashboard = scratch.spawn("dashboard bad");
    let pages = pages(&mut dashboard);
    assert_eq!(find(&pages, "")["unrecorded"], 50);
    let is_blamed = |node: &u64| find(&pages, &format!("node {node}"))["evidence"] != json!([]);
    let culprits = Vec::from_iter((0..5).filter(is_blamed));
    assert_eq!(culprits.len(), 2);
    let skipped = Vec::from_iter((1..20).filter_map(|height| {
        find(&pages, &format!("0:{height}"))["skipped"][0]["leader"].as_u64()
    }));
    assert!(
        !skipped.is_empty() && skipped.iter().all(|leader| culprits.contains(leader)),
        "{skipped:?}"
    );
}

#[test]
fn a_simulated_fork_shows_both_blocks_and_who_was_byzantine_or_late() {
    let scratch = Scratch::light();
    let flags = "--nodes 10 --shards 2 --rate 20 --duration 20s --epoch-blocks 0 \
                 --byzantine 0.4:equivocate --delta 10ms --latency 10ms..400ms";
    let summary = scratch.command(&format!("sim --dir run --json {flags}")).exited(1).json();
    let mut dashboard = scratch.spawn("dashboard run");
    let pages = pages(&mut dashboard);
    let overview = find(&pages, "");
    assert_eq!(overview["failure"]["reason"], summary["reason"]);
    let place = format!("{}:{}", overview["forks"][0][0], overview["forks"][0][1]);
    let fork = find(&pages, &format!("fork {place}"));
    for block in [0, 1].map(|one| fork["blocks"][one]["hash"].as_str().unwrap()) {
        assert!(summary["reason"].as_str().unwrap().contains(block));
        assert_eq!(find(&pages, block), fork);
    }
    let members = fork["members"].as_array().unwrap();
    let (byzantine, honest): (Vec<_>, Vec<_>) =
        members.iter().partition(|one| one["byzantine"] == "equivocate");
    assert_eq!((byzantine.len(), honest.len()), (2, 3));
    assert!(
        honest.iter().all(|one| one["late_ms"].is_u64() && one["signed"] != json!([true, true]))
    );
    assert_eq!(find(&pages, &format!("node {}", byzantine[0]["node"]))["byzantine"], "equivocate");
}
