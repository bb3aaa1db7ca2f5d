//! A host says when it cannot do its part, and how old its answers are.

use serde_json::Value;

use crate::harness::{Scratch, number, wait_for, wait_until};
use crate::http::{Host, hosts};

/// One shard of three, so that any two hosts are a majority.
const THREE: &str =
    "--nodes 3 --shards 1 --processes 3 --epoch-blocks 0 --rate 0 --duration forever";

fn await_complaint(host: &Host, text: &str) {
    wait_until(text, || {
        let reply = host.get("/readyz");
        reply.status == 503 && reply.text.contains(text)
    });
}

fn balance(scratch: &Scratch) -> Value {
    scratch.command("balance run test:0 --json").succeeded().json()["accounts"][0].take()
}

#[test]
fn a_host_that_is_cut_off_is_not_ready_and_dates_its_answers() {
    let scratch = Scratch::new();
    let cluster = scratch.start(THREE);
    scratch.command("status run --wait 2m").succeeded();
    let (hosts, before) = (hosts(&scratch), balance(&scratch));
    scratch.command("fault run partition host:0 --for 1h").succeeded();
    await_complaint(
        &hosts[0],
        "shard 0 has 1 of the 2 voters that it needs; host 1 was last heard",
    );
    assert_eq!(hosts[0].get("/healthz").status, 200);
    let table = hosts[0].open("GET", "/v1/epochs/latest", &[], &[]);
    assert_eq!(table.headers()["spchain-problem"], "no_quorum");
    let metrics = hosts[0].get("/metrics").text;
    for sample in ["spchain_ready{} 0", r#"spchain_problems{kind="no_quorum"} 1"#] {
        assert!(metrics.contains(sample), "{metrics}");
    }

    // The commands pass over host 0, though it is the first that they ask.
    scratch.command("send run --amount 5").succeeded();
    wait_until("the spending", || number(&balance(&scratch), "nonce") == 1);
    let path = format!("/v1/accounts/{}", before["address"].as_str().unwrap());
    let old = hosts[0].get(&path).json(200);
    assert_eq!(old["balance"], before["balance"]);
    for answer in [old, hosts[0].get("/v1/shards/0/blocks/latest").json(200)] {
        assert!(answer["stale"].as_str().unwrap().contains("voters"), "{answer}");
        assert!(number(&answer, "age_ms") > 100);
    }
    wait_until("a fresh answer", || hosts[1].get(&path).json(200)["stale"].is_null());
    let status = scratch.command("status run").succeeded().stdout;
    assert!(status.contains("host 0: not ready: shard 0 has 1 of the 2 voters"), "{status}");

    scratch.command("fault run kill host:0").succeeded();
    scratch.command("fault run kill host:1 --for 1h").succeeded();
    scratch.command("fault run pause host:2 --for 1h").succeeded();
    let problems = wait_for("the shard's problem", || {
        let status = scratch.command("status run --json");
        let problems = (status.code == Some(0)).then(|| status.json()["problems"].take())?;
        problems[0].as_str()?.starts_with("shard 0 has 1 of the 2 voters").then_some(problems)
    });
    assert!(problems[1].as_str().unwrap().starts_with("host 1: "), "{problems}");
    scratch.command("status run --wait 1ms").exited(1);
    cluster.interrupt().passed();
}

#[test]
fn a_host_that_cannot_write_is_not_ready_until_it_can() {
    let scratch = Scratch::new();
    let _cluster = scratch.start(THREE);
    let host = &hosts(&scratch)[1];
    scratch.command("fault run disk-full host:1 --for 3s").succeeded();
    await_complaint(host, "the disk takes no writes");
    wait_until("the recovery", || host.get("/readyz").status == 200);
}

#[test]
fn commands_wait_for_a_cluster_that_has_no_folder_yet() {
    let scratch = Scratch::new();
    scratch.command("send run --wait 1ms").exited(1);
    let waiting = ["send run", "fault run panic node:0", "balance run", "status run", "logs run"]
        .map(|words| scratch.spawn(&format!("{words} --wait 2m")));
    let _cluster = scratch.start(THREE);
    waiting.into_iter().for_each(|command| drop(command.finish().succeeded()));
}

#[test]
fn the_status_and_the_verdict_name_a_cut_and_the_batches_that_it_holds_back() {
    let scratch = Scratch::new();
    let cluster = scratch
        .start("--nodes 6 --shards 2 --epoch-blocks 0 --rate 50 --duration forever --drain 1s");
    scratch.command("fault run partition shard:0 --from shard:1 --for 1h").succeeded();
    let fault = "the fault `partition shard:0 from shard:1 for 3600s` is still on";
    let status = wait_for("batches both ways", || {
        let status = scratch.command("status run --json").succeeded().json();
        (status["batches"].as_array()?.len() == 2).then_some(status)
    });
    assert_eq!([0, 1].map(|end| number(&status["batches"][end], "destination")), [1, 0]);
    let text = scratch.command("status run").succeeded().stdout;
    assert!(text.contains("\nbatches have not arrived: ") && text.contains(fault), "{text}");

    // No host knows of a fault that holds a whole process, and an interrupt ends it. A host
    // that was killed would come back without the cut.
    scratch.command("fault run pause host:2 --for 1h").succeeded();
    wait_until("the pause", || scratch.command("status run").stdout.contains("`pause host:2 for"));
    let summary = cluster.interrupt().exited(1).json();
    let reason = summary["reason"].as_str().unwrap();
    assert!(reason.starts_with(&format!("{fault}, and batches have not arrived: ")), "{reason}");
    assert!(reason.contains("from shard 1 to shard 0") && !reason.contains("quorum"), "{reason}");
}
