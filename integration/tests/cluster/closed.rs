//! A closed cluster admits only the nodes that its operator signs for.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use serde_json::json;
use spchain_proto::{AccountKey, Genesis, HostId, HostInfo, Join, NodeId, NodeKey, Scheme};
use spchain_runtime::api::TableView;
use spchain_runtime::sim::{Settings, Shape, Simulation};
use spchain_runtime::summary::Verdict;
use spchain_runtime::testnet::Seeds;

use crate::deployment::{free_ports, on_loopback};
use crate::harness::{Scratch, number, wait_for};
use crate::http::hosts;

const RUN: &str = "--nodes 3 --shards 1 --seed 5 --epoch-blocks 11 --set work_bits=4 --rate 0";

#[test]
fn a_join_needs_the_operators_key_also_after_a_resume() {
    let scratch = Scratch::new();
    scratch.run(&format!("{RUN} --set closed=true --duration 1s")).passed();
    let (path, secret) = (scratch.path("run/operator.key"), scratch.read("run/operator.key"));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    for name in ["run.json", "genesis.json", "summary.json", "hosts/0/bundle.json"] {
        assert!(!scratch.read(&format!("run/{name}")).contains(secret.trim()), "{name}");
    }
    let genesis: Genesis = serde_json::from_str(&scratch.read("run/genesis.json")).unwrap();
    scratch.run("--set closed=false").refused("began with true");

    // The operator may keep the key elsewhere.
    fs::remove_file(&path).unwrap();
    fs::remove_file(scratch.path("run/operator.key.digest")).unwrap();
    let cluster = scratch.start("--rate 0 --duration forever");
    let host = &hosts(&scratch)[0];
    let facts = host.get("/v1/genesis").json(200);
    assert_eq!(facts["chain"], json!(genesis.chain_id()));
    assert_eq!(facts["operator"], json!(genesis.settings().operator.unwrap()));

    let key = NodeKey::from_seed(Scheme::Real, &[7; 32]);
    let host_key = AccountKey::from_seed(Scheme::Real, &[8; 32]);
    let of_the_seed = NodeKey::from_seed(Scheme::Real, &Seeds::from_number(5).simulated_operator());
    for approver in [None, Some(&of_the_seed)] {
        let reply = wait_for("an answer to a proof of work that is not stale", || {
            let table = host.get("/v1/epochs/latest").json(200);
            let TableView { epoch, randomness, .. } = serde_json::from_value(table).unwrap();
            let info = HostInfo { id: HostId(9), key: host_key.public(), address: String::new() };
            let mut join =
                Join::solve((NodeId(9), &key), (info, &host_key), (epoch, randomness), 4);
            if let Some(approver) = approver {
                join = join.approve(Scheme::Real, approver, randomness).unwrap();
            }
            Some(host.post("/v1/joins", &json!(join))).filter(|reply| reply.status != 409)
        });
        reply.refused(422, "lacks its operator's signature");
    }

    scratch.command("join run").refused("operator.key is missing");
    scratch.write("run/operator.key", "07".repeat(32));
    scratch.command("join run").refused("is not the key of this cluster's operator");
    scratch.write("run/operator.key", "07");
    scratch.command("join run").refused("64 hex digits");
    assert!(!scratch.path("run/hosts/3").exists());

    scratch.write("run/operator.key", secret);
    let joined = scratch.command("join run --json").succeeded().json();
    assert_eq!(number(&joined["nodes"][0], "node"), 3);
    cluster.interrupt().passed();
}

#[test]
fn deploy_says_who_may_join() {
    let scratch = Scratch::light();
    let machine = on_loopback(free_ports::<1>()[0]);
    scratch.write("cluster.toml", format!("accounts = 2\n[[machine]]\n{machine}\n"));
    for (name, closed) in [("open", false), ("closed", true)] {
        let done = scratch.command(&format!("deploy {name} --json --set closed={closed}"));
        assert!(done.stderr.contains(&format!("the cluster is {name}: ")), "{}", done.stderr);
        assert_eq!(done.succeeded().json()["closed"], closed);
        assert_eq!(scratch.path(name).join("operator/operator.key").exists(), closed);
    }
}

#[test]
fn the_simulators_joins_are_approved() {
    let (joins, duration) = (vec![Duration::from_millis(100)], Duration::from_secs(20));
    let mut settings = Settings { joins, duration, ..Settings::new(8, 2, 1) };
    (settings.params.epoch_blocks, settings.params.work_bits) = (11, 4);
    let operator = NodeKey::from_seed(settings.scheme, &Seeds::from_number(1).simulated_operator());
    let close = |genesis: &mut Genesis| {
        genesis.change_settings(|settings| settings.operator = Some(operator.public()));
        Ok(())
    };
    let mut simulation = Simulation::amended(&settings, Shape::HostPerNode, None, close).unwrap();
    // A run does not pass while a join waits.
    let summary = simulation.finish().summary;
    assert!(summary.verdict == Verdict::Pass && summary.epochs.completed > 0, "{summary}");
}
