//! `cluster status`, `send`, `balance` and `logs` on a running cluster.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::harness::{Scratch, json_lines, number, wait_until};

fn balance(scratch: &Scratch, account: &str) -> u128 {
    let listed = scratch.command(&format!("balance run {account} --json")).succeeded().json();
    listed["accounts"][0]["balance"].as_str().unwrap().parse().unwrap()
}

#[test]
fn the_commands_get_past_a_dead_host_and_hosts_without_the_shard() {
    let scratch = Scratch::new();
    let cluster = scratch
        .start("--nodes 6 --shards 2 --processes 6 --epoch-blocks 0 --rate 0 --duration forever");
    let funds = balance(&scratch, "test:1");
    scratch.command("fault run kill host:0 --for 1h").succeeded();

    // All three read the same nonce, and none may be lost or doubled.
    let senders = [(); 3].map(|()| scratch.spawn("send run --amount 5 --json"));
    let mut nonces = senders.map(|sender| number(&sender.finish().succeeded().json(), "nonce"));
    nonces.sort_unstable();
    assert_eq!(nonces, [0, 1, 2]);
    wait_until("the credits", || balance(&scratch, "test:1") == funds + 15);
    assert_eq!(balance(&scratch, &"ab".repeat(20)), 0);
    assert_eq!(scratch.command("balance run").succeeded().stdout.matches("test:").count(), 8);

    scratch.command(&format!("send run --amount {}", u128::MAX)).refused("does not cover");
    scratch.command(&format!("send run --from {}", "ab".repeat(20))).refused("use a test account");
    scratch.command("send run --to test:8").refused("test:0 to test:7");
    scratch.command("join run").refused("epoch_blocks is 0");
    scratch.command("status nowhere").refused("nowhere");

    let status = scratch.command("status run --json").succeeded().json();
    let states: Vec<_> =
        status["hosts"].as_array().unwrap().iter().map(|host| &host["up"]).collect();
    assert_eq!(json!(states), json!([false, true, true, true, true, true]));
    assert_eq!([0, 1].map(|shard| number(&status["shards"][shard], "voting")), [2, 3]);
    let text = scratch.command("status run").succeeded().stdout;
    assert!(
        ["host 0", "down", "node 5", "ShardMember"].iter().all(|part| text.contains(part)),
        "{text}"
    );

    scratch.command("fault run kill shard:1 --for 1h").succeeded();
    wait_until("a silent shard", || {
        scratch.command("status run --json").succeeded().json()["silent_shards"] == json!([1])
    });

    cluster.interrupt().passed();
    for command in ["status run", "send run"] {
        assert!(scratch.command(command).exited(1).stderr.contains("is the cluster running?"));
    }
}

#[test]
fn every_log_line_parses_and_a_transfer_can_be_followed() {
    let scratch = Scratch::new();
    let cluster = scratch.start("--nodes 6 --shards 2 --rate 50 --duration forever");
    scratch.command("fault run panic node:1 --actor ShardMember").succeeded();
    wait_until("the actor's restart", || !scratch.events("actor_restarted").is_empty());
    let killed = scratch.hosts()[2]["pid"].clone();
    scratch.command("fault run kill host:2").succeeded();
    wait_until("the host's restart", || {
        let pid = &scratch.hosts()[2]["pid"];
        pid.is_u64() && *pid != killed
    });
    let sent = scratch.command("send run --json").succeeded().json();
    cluster.interrupt().passed();

    let token = scratch.read("run/token");
    let mut lines = 0;
    for file in scratch.path("run/logs").read_dir().unwrap() {
        let text = std::fs::read_to_string(file.unwrap().path()).unwrap();
        assert!(!text.contains(token.trim()));
        for line in json_lines(&text) {
            assert!(
                ["timestamp", "level", "event"].iter().all(|key| line[key].is_string()),
                "{line}"
            );
            lines += 1;
        }
    }
    assert_eq!(json_lines(&scratch.command("logs run").succeeded().stdout).len(), lines);
    assert_eq!(scratch.events("host_started").iter().filter(|line| line["host"] == 2).count(), 2);

    let id = sent["id"].as_str().unwrap();
    let trail =
        json_lines(&scratch.command(&format!("logs run --transfer {id}")).succeeded().stdout);
    let first = |event: &str| {
        let place = trail.iter().position(|line| line["event"] == event);
        place.unwrap_or_else(|| panic!("no {event} in {:#}", Value::from(trail.clone())))
    };
    let steps = ["transfers_submitted", "transfers_debited", "transfers_credited"].map(first);
    assert!(steps.is_sorted(), "{steps:?}");
    assert_eq!(trail[steps[1]]["height"], sent["proof"]["debit"]["header"]["height"]);
    assert_eq!([&trail[steps[1]]["shard"], &trail[steps[2]]["shard"]], [0, 1]);

    let bundles = (0..3).map(|host| format!("hosts/{host}/bundle.json"));
    for secret in bundles.chain(["token".to_owned(), "run.json".to_owned()]) {
        let mode = scratch.path("run").join(&secret).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{secret}");
    }
}
