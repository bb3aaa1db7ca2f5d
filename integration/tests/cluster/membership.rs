//! Nodes join and leave a running cluster.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};
use spchain_proto::{
    AccountKey, Epoch, Hash, HostId, HostInfo, Join, Leave, NodeId, NodeKey, Scheme, Signature,
};
use spchain_runtime::api::TableView;
use spchain_runtime::live::Bundle;

use crate::harness::{Scratch, number, wait_for, wait_until};
use crate::http::{Host, hosts};

const SHORT_EPOCHS: &str = "--epoch-blocks 11 --set work_bits=12 --rate 50 --duration forever";

fn table(host: &Host, epoch: &str) -> TableView {
    serde_json::from_value(host.get(&format!("/v1/epochs/{epoch}")).json(200)).unwrap()
}

fn is_signer(block: &Value, node: u64) -> bool {
    block["signers"].as_array().unwrap().contains(&json!(node))
}

#[test]
fn a_node_joins_and_signs_and_another_leaves() {
    let scratch = Scratch::new();
    // A shard of two needs both for a quorum, so every member's signature shows.
    let cluster = scratch.start(&format!("--nodes 3 --shards 2 {SHORT_EPOCHS}"));

    let elsewhere = "--address 127.0.0.1:1 --listen 127.0.0.1:1 --api 127.0.0.1:1";
    scratch.command(&format!("join run {elsewhere}")).refused("is for a deployment");

    // An interrupted join keeps its keys, and the next command goes on with them.
    let mut first = scratch.spawn("join run");
    first.wait_for_text("asks to join");
    drop(first);
    let draft: Bundle = serde_json::from_str(&scratch.read("run/hosts/3/joining.json")).unwrap();
    let joined = scratch.command("join run --json").succeeded().json();
    assert_eq!((number(&joined, "host"), number(&joined["nodes"][0], "node")), (3, 3));
    let newcomer = &hosts(&scratch)[3];
    let key = NodeKey::from_seed(Scheme::Real, &draft.nodes[0].seed).public();
    assert_eq!(table(newcomer, "latest").find(NodeId(3)).unwrap().1.key, key);
    let mode = scratch.path("run/hosts/3/bundle.json").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    wait_until("a certificate with the newcomer", || {
        let latest = [0, 1].map(|shard| newcomer.get(&format!("/v1/shards/{shard}/blocks/latest")));
        latest.iter().any(|reply| reply.status == 200 && is_signer(&reply.json(200), 3))
    });

    scratch.command("leave run 9").refused("node 9 is not a member");
    let left = number(&scratch.command("leave run 1 --json").succeeded().json(), "epoch");
    assert_eq!(scratch.command("leave run node:1 --json").succeeded().json()["node"], 1);
    wait_until("an epoch without it", || table(newcomer, "latest").epoch.0 > left);

    // The launcher supervises the new host like the others.
    let pid = scratch.hosts()[3]["pid"].clone();
    scratch.command("fault run kill host:3").succeeded();
    wait_until("its restart", || {
        scratch.hosts()[3]["pid"].is_u64() && scratch.hosts()[3]["pid"] != pid
    });
    scratch.command("send run").succeeded();
    cluster.interrupt().passed();

    let blocks = scratch.export("blocks");
    let (before, after): (Vec<_>, Vec<_>) =
        blocks.iter().partition(|block| number(block, "epoch") < left);
    assert!(before.iter().any(|block| is_signer(block, 1)));
    assert!(!after.is_empty() && !after.iter().any(|block| is_signer(block, 1)));
    assert!(blocks.iter().any(|block| is_signer(block, 3)));
}

#[test]
fn stale_or_wrong_proofs_and_used_keys_are_refused() {
    let scratch = Scratch::new();
    let cluster = scratch.start(&format!("--nodes 3 --shards 1 {SHORT_EPOCHS}"));
    let host = &hosts(&scratch)[0];
    let bundle: Bundle = serde_json::from_str(&scratch.read("run/hosts/0/bundle.json")).unwrap();
    let [used, fresh] =
        [bundle.nodes[0].seed, [7; 32]].map(|seed| NodeKey::from_seed(Scheme::Real, &seed));
    let host_key = AccountKey::from_seed(Scheme::Real, &[8; 32]);
    let solve = |node, key: &NodeKey, table: &TableView| {
        let info =
            HostInfo { id: HostId(9), key: host_key.public(), address: "127.0.0.1:1".into() };
        Join::solve((NodeId(node), key), (info, &host_key), (table.epoch, table.randomness), 12)
    };
    // Epochs pass quickly here, so a proof may go stale before its own fault is looked at.
    let refuses = |text: &str, make: &dyn Fn(&TableView) -> Join| {
        let try_once = || host.post("/v1/joins", &json!(make(&table(host, "latest"))));
        wait_for(text, || Some(try_once()).filter(|reply| reply.status != 409)).refused(422, text);
    };
    refuses("node key is in use", &|table| solve(9, &used, table));
    refuses("node id is in use", &|table| solve(1, &fresh, table));
    refuses("proof of work is wrong", &|table| {
        // The solver takes the first number that works, so the one before it does not.
        let join = (9..).map(|node| solve(node, &fresh, table)).find(|join| join.work > 0).unwrap();
        Join { work: join.work - 1, ..join }
    });
    refuses("proof of possession is wrong", &|table| Join {
        possession: solve(9, &used, table).possession,
        ..solve(9, &fresh, table)
    });
    refuses("signature is wrong", &|table| Join {
        node_signature: Signature::ZERO,
        ..solve(9, &fresh, table)
    });

    wait_until("epoch 6", || table(host, "latest").epoch >= Epoch(6));
    let first = table(host, "0");
    host.post("/v1/joins", &json!(solve(9, &fresh, &first))).refused(409, "epoch 0, which is over");
    let chain: Hash = first.randomness;
    host.post("/v1/leaves", &json!(Leave::sign(chain, NodeId(1), &used))).refused(422, "signature");

    // An old table is computed again, and must be the one that its state block named.
    let decisions = host.get("/v1/decisions").json(200);
    assert_eq!(
        decisions["decisions"][0]["decision"]["randomness"],
        json!(table(host, "1").randomness)
    );
    let named = (1..).find_map(|height| {
        let mut block = host.get(&format!("/v1/shards/0/blocks/{height}")).json(200);
        Some(block["block"]["header"]["epoch_end"].take()).filter(|end| !end.is_null())
    });
    assert_eq!(named.unwrap()["table"], json!(table(host, "1").hash));
    assert_eq!(table(host, "latest").shards, first.shards);
    cluster.interrupt().passed();
}
