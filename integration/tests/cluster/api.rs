//! The routes of live hosts.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};
use spchain::{Event, LightClient};
use spchain_proto::{AccountKey, Address, Hash, Scheme, Transfer, TransferFields};
use spchain_runtime::api::{BlockEvent, StreamEvent, TransferProof};

use crate::harness::{PATIENCE, Scratch, number, wait_for, wait_until};
use crate::http::{Host, JSON, hosts, launcher};

/// Hosts 0 to 2 hold shard 0 only, and hosts 3 to 5 shard 1.
const SPLIT: &str =
    "--nodes 6 --shards 2 --processes 6 --epoch-blocks 0 --rate 0 --duration forever";
const ALONE: &str = "--nodes 1 --rate 0 --duration forever";

/// A test account; number `n` lives in shard `n % shards`.
pub struct Wallet {
    key: AccountKey,
    chain: Hash,
}

impl Wallet {
    pub fn open(scratch: &Scratch, index: u32) -> Self {
        let listed =
            scratch.command(&format!("balance run test:{index} --json --secrets")).succeeded();
        let secret = hex::decode(listed.json()["accounts"][0]["secret"].as_str().unwrap()).unwrap();
        let chain =
            hosts(scratch)[0].get("/v1/genesis").json(200)["chain"].as_str().unwrap().parse();
        Self {
            key: AccountKey::from_seed(Scheme::Real, &secret.try_into().unwrap()),
            chain: chain.unwrap(),
        }
    }

    pub fn pay(&self, to: Address, amount: u128, nonce: u64) -> Transfer {
        Transfer::sign(&self.key, self.chain, to, amount, nonce, Default::default())
    }
}

pub fn statuses(host: &Host, transfers: &[Transfer]) -> Vec<String> {
    let answers = host.post("/v1/transfers", &json!(transfers)).json(200)["answers"].take();
    let status = |(answer, transfer): (&Value, &Transfer)| {
        assert_eq!(answer["id"], json!(transfer.id()));
        answer["status"].as_str().unwrap().to_owned()
    };
    answers.as_array().unwrap().iter().zip(transfers).map(status).collect()
}

fn await_state(host: &Host, id: Hash, state: &str) -> Value {
    wait_for(&format!("a {state} transfer"), || {
        let reply = host.get(&format!("/v1/transfers/{id}"));
        (reply.status != 404).then(|| reply.json(200)).filter(|view| view["state"] == state)
    })
}

fn stream(host: &Host, from: &str) -> impl Iterator<Item = StreamEvent> + use<> {
    let response = host.open("GET", &format!("/v1/stream?from={from}"), &[], &[]);
    assert_eq!(response.status(), 200);
    let lines = BufReader::new(response.into_body().into_reader()).lines();
    lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}

fn blocks(events: impl Iterator<Item = StreamEvent>) -> impl Iterator<Item = BlockEvent> {
    events.filter_map(|event| match event {
        StreamEvent::Block(block) => Some(block),
        StreamEvent::Idle => None,
        StreamEvent::End { reason } => panic!("the stream ended: {reason}"),
    })
}

#[test]
fn a_transfer_goes_from_pending_to_completed_once() {
    let scratch = Scratch::new();
    let cluster = scratch.start(SPLIT);
    let (hosts, wallet) = (hosts(&scratch), Wallet::open(&scratch, 0));
    let (source, destination) = (&hosts[0], &hosts[3]);
    let recipient = Address([1; 20]);
    let [first, second] = [0, 1].map(|nonce| wallet.pay(recipient, 10 + u128::from(nonce), nonce));

    // Its nonce is ahead, so it waits. The host that takes it does not hold its shard.
    let answers = destination.post("/v1/transfers", &json!(second)).json(200);
    assert_eq!(answers["answers"][0]["status"], "accepted");
    assert_eq!(await_state(source, second.id(), "pending").get("proof"), None);

    // With its destination cut off, a transfer stays debited.
    scratch.command("fault run partition shard:1 --for 5s").succeeded();
    assert_eq!(statuses(source, &[first.clone(), first.clone()]), ["accepted"; 2]);
    assert_eq!(await_state(source, first.id(), "debited")["hosts"], json!([3, 4, 5]));

    let genesis = serde_json::from_str(&scratch.read("run/genesis.json")).unwrap();
    let mut client = LightClient::new(genesis, &[&source.base]).unwrap();
    for host in [destination, source] {
        let proof = await_state(host, second.id(), "completed")["proof"].take();
        let proof: TransferProof = serde_json::from_value(proof).unwrap();
        assert_eq!(client.verify(&proof).unwrap(), second.receipt());
        for proof in [proof.debit, proof.credit.unwrap()] {
            let hash = Hash::of_bytes("header", &[&proof.header_bytes]);
            assert_eq!(proof.certificate.commits(), Some(hash));
        }
    }

    let forged =
        Transfer::from(TransferFields { amount: 1, ..(*wallet.pay(recipient, 2, 2)).clone() });
    assert_eq!(statuses(source, &[first, forged, second]), ["nonce_used", "invalid", "nonce_used"]);
    assert_eq!(destination.get(&format!("/v1/accounts/{recipient}")).json(200)["balance"], "21");
    let sender = source.get(&format!("/v1/accounts/{}", wallet.key.address())).json(200);
    assert_eq!(sender["nonce"], 2);

    let unknown = format!("/v1/transfers/{}?shard=1", Hash::ZERO);
    let account = format!("/v1/accounts/{recipient}");
    for path in [&unknown, &account, "/v1/shards/1/blocks/1", "/v1/stream?from=0,1"] {
        assert_eq!(source.get(path).json(421)["hosts"], json!([3, 4, 5]), "{path}");
    }
    cluster.interrupt().passed();
}

#[test]
fn the_stream_replays_and_goes_on_without_a_gap() {
    let scratch = Scratch::new();
    let mut cluster = scratch.builder().nodes(6).shards(2).set("epoch_blocks", 0).start().unwrap();
    let host = &hosts(&scratch)[0];
    let past = cluster.send(0, cluster.account(1), 1).unwrap();
    cluster.wait_for(Event::Credit(past), PATIENCE).unwrap();
    let mut events = stream(host, "0:1,1:1");
    let [local, crossing] = [2, 3].map(|to| cluster.send(0, cluster.account(to), 1).unwrap());
    let ids = [past, local, crossing];

    let (mut heights, mut debited, mut credited, mut flow) = ([0; 2], vec![], vec![], [0; 2]);
    for block in blocks(&mut events) {
        let shard = block.shard.index();
        heights[shard] += 1;
        assert_eq!(block.height.0, heights[shard]);
        let stored = host.get(&format!("/v1/shards/{shard}/blocks/{}", block.height)).json(200);
        assert_eq!(stored["block"]["hash"], json!(block.hash));
        debited.extend(block.debited);
        credited.extend(block.credited.iter().map(|id| (*id, shard)));
        flow = [0, 1].map(|to| flow[to] + block.destinations[to]);
        if debited.len() == 3 && credited.len() == 3 {
            break;
        }
    }
    assert_eq!((debited, flow), (ids.to_vec(), [1, 2]));
    assert!(ids.into_iter().zip([1, 0, 1]).all(|credit| credited.contains(&credit)));

    let resumed = blocks(stream(host, "1:2")).next().unwrap();
    assert_eq!((resumed.shard.0, resumed.height.0), (1, 2));
    assert!(blocks(stream(host, "0")).next().unwrap().height.0 > heights[0]);
    assert!(cluster.stop().unwrap().is_clean());
    assert!(matches!(events.last(), Some(StreamEvent::End { .. })));
}

#[test]
fn bad_requests_get_their_cause_in_json() {
    let scratch = Scratch::new();
    let cluster = scratch.start(ALONE);
    let host = &hosts(&scratch)[0];
    for (path, status, text) in [
        ("/nowhere", 404, "/openapi.json"),
        ("/v1/accounts/12", 400, "40 hex digits"),
        ("/v1/transfers/%ff", 400, "UTF-8"),
        ("/v1/shards/1/blocks/1", 404, "no shard 1"),
        ("/v1/shards/0/blocks/first", 400, "`latest`"),
        ("/v1/shards/0/blocks/18446744073709551615", 404, "is at height"),
        ("/v1/shards/0/blocks/1?transfer=true", 400, "unknown field"),
        ("/v1/epochs/18446744073709551615", 404, "latest epoch"),
        ("/v1/decisions?after=-1", 400, "after"),
        ("/v1/stream", 400, "from"),
        ("/v1/stream?from=0:x", 400, "SHARD:HEIGHT"),
        ("/v1/stream?from=0,0", 400, "second time"),
        ("/v1/stream?from=9", 404, "no shard 9"),
        ("/v1/transfers", 405, "GET"),
    ] {
        host.get(path).refused(status, text);
    }
    let token = format!("Bearer {}", scratch.read("run/token").trim());
    let operator = [JSON, ("authorization", token.as_str())];
    for (path, operations) in host.get("/openapi.json").json(200)["paths"].as_object().unwrap() {
        let (method, operation) = operations.as_object().unwrap().iter().next().unwrap();
        let (method, path) = (method.to_uppercase(), path.replace(['{', '}'], ""));
        host.send(&method, &format!("{path}?height=1"), &operator, b"").refused(400, "`height`");
        let text = if operation["requestBody"].is_null() { "no body" } else { "JSON" };
        host.send(&method, &path, &operator, br#"{"height": "1"}"#).refused(400, text);
    }
    host.get("/v1/decisions?after=0&after=1").refused(400, "duplicate");
    host.send("GET", "/healthz?", &[JSON], b"{}").json(200);
    let pause = |at| json!({"at": at, "action": "pause", "target": "node:0", "for": "1h"});
    for (fault, text) in [
        (json!({"fault": pause("5s")}), "`at`"),
        (json!({"fault": pause("0s"), "others": [0]}), "`others`"),
    ] {
        let body = fault.to_string();
        host.send("POST", "/v1/admin/faults", &operator, body.as_bytes()).refused(422, text);
    }
    let launcher = launcher(&scratch);
    for path in ["/", "/explorer", "/dashboard/timeline.json", "/dashboard/find.json"] {
        launcher.get(&format!("{path}?height=1")).refused(400, "`height`");
    }
    launcher.get("/dashboard/find.json?q=&page=0").json(200);
    let inject = |query: &str, at| {
        let (path, body) = (format!("/v1/admin/fault{query}"), pause(at).to_string());
        launcher.send("POST", &path, &operator, body.as_bytes())
    };
    inject("?for=1s", "0s").refused(400, "`for`");
    assert_eq!(inject("", "5s").status, 422);
    let submit =
        |format, body: &[u8]| host.send("POST", "/v1/transfers", &[("content-type", format)], body);
    submit("text/plain", b"[]").refused(415, "application/json");
    submit(JSON.1, br#"[{"amount": 5}]"#).refused(400, "[0].amount");
    submit(JSON.1, b"[] []").refused(400, "trailing");
    submit("application/x-postcard", &[0xff; 9]).refused(400, "do not decode");
    submit(JSON.1, &vec![b' '; 9 << 20]).refused(413, "the limit is");
    let transfer = Wallet::open(&scratch, 0).pay(Address::ZERO, 1, 0);
    host.post("/v1/transfers", &json!(vec![transfer; 4097])).refused(413, "4097 transfers");

    let streams: Vec<_> = (0..100)
        .map(|_| host.open("GET", "/v1/stream?from=0", &[], &[]))
        .take_while(|response| response.status() == 200)
        .collect();
    host.get("/v1/stream?from=0").refused(429, "streams");
    host.get("/healthz").json(200);
    drop(streams);
    wait_until("room for a stream", || {
        host.open("GET", "/v1/stream?from=0", &[], &[]).status() == 200
    });
    cluster.interrupt().passed();
}

#[test]
fn a_full_pool_says_when_to_come_back() {
    let scratch = Scratch::new();
    let cluster = scratch.start(
        "--nodes 3 --shards 1 --processes 3 --rate 0 --duration forever --set pool_transfers=64",
    );
    let (host, wallets) = (&hosts(&scratch)[0], [0, 1, 2].map(|it| Wallet::open(&scratch, it)));
    let token = format!("Bearer {}", scratch.read("run/token").trim());
    let as_operator = |transfers: &[Transfer]| {
        let body = json!(transfers).to_string();
        host.send("POST", "/v1/transfers", &[JSON, ("authorization", &token)], body.as_bytes())
    };
    for other in [1, 2] {
        scratch.command(&format!("fault run pause host:{other} --for 1h")).succeeded();
    }
    // A sender gets a quarter of the pool, and clients half of it.
    let run = |wallet: &Wallet| Vec::from_iter((0..18).map(|it| wallet.pay(Address::ZERO, 1, it)));
    let [first, second, third] = wallets.each_ref().map(run);
    assert_eq!(statuses(host, &first[1..]), [vec!["accepted"; 16], vec!["busy"]].concat());
    assert_eq!(statuses(host, &second[1..17]), ["accepted"; 16]);
    await_state(host, second[16].id(), "pending");
    // What is turned away is not checked, so even a forgery is only told to wait.
    let forged = Transfer::from(TransferFields { amount: 2, ..(*third[1]).clone() });
    let reply = as_operator(&[forged]);
    reply.refused(429, "pool");
    assert_eq!(reply.retry_after.as_deref(), Some("1"));

    // The rest is for a sender's next transfer, unless its client has sent much already.
    host.post("/v1/transfers", &json!(third[0])).refused(429, "pool");
    assert_eq!(as_operator(&third[..1]).json(200)["answers"][0]["status"], "accepted");
    scratch.command("fault run kill host:1").succeeded();
    await_state(host, third[0].id(), "completed");
    assert!(
        host.get("/metrics").text.contains("spchain_submitted_transfers_total{answer=\"busy\"} 3")
    );
    cluster.interrupt().passed();
}

#[test]
fn the_operators_routes_need_the_token() {
    let scratch = Scratch::new();
    let cluster = scratch.start(ALONE);
    let (host, token) = (&hosts(&scratch)[0], scratch.read("run/token").trim().to_owned());
    let fault =
        json!({"fault": {"at": "0s", "action": "panic", "target": "node:0", "actor": "Leader"}});
    let call = |method: &str, path: &str, authorization: Option<&str>| {
        let headers: Vec<_> =
            authorization.map(|value| ("authorization", value)).into_iter().chain([JSON]).collect();
        let body = if method == "POST" { fault.to_string() } else { String::new() };
        host.send(method, path, &headers, body.as_bytes())
    };
    let wrong = [
        "Bearer".to_owned(),
        format!("Bearer {}", &token[1..]),
        format!("Bearer {token}0"),
        format!("Basic {token}"),
    ];
    let document = host.get("/openapi.json").json(200);
    let guarded =
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| path.contains("/admin/"));
    for (path, operations) in guarded {
        let method = operations.as_object().unwrap().keys().next().unwrap().to_uppercase();
        for authorization in wrong.iter().map(|value| Some(value.as_str())).chain([None]) {
            call(&method, path, authorization).refused(401, "token");
        }
    }
    let restarts = || number(&host.get("/v1/status").json(200), "counters.actor_restarts");
    assert_eq!(restarts(), 0);

    let right = format!("Bearer {token}");
    assert_eq!(call("POST", "/v1/admin/faults", Some(&right)).json(200)["nodes"], json!([0]));
    wait_until("the restart", || restarts() == 1);
    assert!(!host.get("/v1/status").text.contains(&token));
    cluster.interrupt().passed();
}
