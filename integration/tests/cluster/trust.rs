//! `cluster host --trust`, for a host that was away for whole epochs.

use serde_json::{Value, json};

use crate::deployment::{deploy, free_ports, has_logged, on_loopback, start, stop};
use crate::harness::{Scratch, number, wait_for, wait_until};
use crate::http::Host;

#[test]
fn a_host_takes_the_decisions_that_it_missed_from_a_trusted_host_or_file() {
    let scratch = Scratch::new();
    let ports = free_ports();
    deploy(&scratch, "out", "--epoch-blocks 8", ports.map(on_loopback));
    let [first, second, away] = [0, 1, 2].map(|host| start(&scratch, host));
    let url = format!("http://127.0.0.1:{}", ports[0]);
    wait_until("its start", || has_logged(&first, "host_ready").is_some());
    let answer = wait_for("three epochs", || {
        let answer = Host::at(&url).get("/v1/decisions").json(200);
        (number(&answer, "latest") >= 3).then_some(answer)
    });
    stop(away);

    // An empty folder has missed every epoch.
    let trusting = |source: &str, data: &str| {
        scratch.spawn(&format!("host out/hosts/2/bundle.json --data {data} --trust {source}"))
    };
    let first_epoch = |source: &str, data: &str| {
        let host = trusting(source, data);
        let started = wait_for("its start", || has_logged(&host, "host_started"));
        stop(host);
        number(&started, "epoch")
    };
    assert!(first_epoch(&url, "by-url") >= 3);
    [first, second].into_iter().for_each(stop);

    let (latest, decisions) = (&answer["latest"], answer["decisions"].as_array().unwrap());
    let page = |decisions: &[Value]| json!({"latest": latest, "decisions": decisions}).to_string();
    scratch.write("pages.json", page(&decisions[..2]) + &page(&decisions[2..]));
    // The second time they are all in the store.
    for _ in 0..2 {
        assert_eq!(first_epoch("pages.json", "by-file"), *latest);
    }

    let mut rival = decisions.clone();
    rival[1]["decision"]["randomness"] = "07".repeat(32).into();
    for (content, data, words) in [
        (page(&rival), "by-file", "epoch 2 contradicts the one that this host holds"),
        (page(&rival), "empty-1", "epoch 2 is invalid"),
        (page(&decisions[1..]), "empty-2", "epoch 1 is missing"),
        (page(&decisions[..2]), "empty-3", "lacks the answer to /v1/decisions?after=2"),
        ("[]".to_owned(), "empty-3", "--trust bad.json: it holds no answer"),
        (String::new(), "empty-3", "the file is empty"),
    ] {
        scratch.write("bad.json", content);
        trusting("bad.json", data).finish().refused(words);
    }
    trusting("absent.json", "empty-3").finish().refused("cannot open the file");
    trusting(&url, "empty-3").finish().exited(75);
}
