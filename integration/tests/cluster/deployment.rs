//! Deployments on loopback: each host is started by hand, and driven from the operator's folder.

use std::collections::BTreeSet;
use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Running, Scratch, json_lines, number, wait_for, wait_until};

/// Ports that are free for UDP and TCP, that no other test gets, and that are below those which
/// launchers and outgoing connections take.
pub fn free_ports<const COUNT: usize>() -> [u16; COUNT] {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let is_free = |port: &u16| {
        ["127.0.0.1", "::1"].into_iter().all(|ip| {
            let is_taken = |error: std::io::Error| error.kind() == std::io::ErrorKind::AddrInUse;
            !UdpSocket::bind((ip, *port)).is_err_and(is_taken)
                && !TcpListener::bind((ip, *port)).is_err_and(is_taken)
        })
    };
    // Another run of the tests on this machine starts elsewhere.
    let first = std::process::id() % 80 * 100;
    let next = || (2_000 + (first + TRIED.fetch_add(1, Ordering::Relaxed)) % 8_000) as u16;
    let mut ports = std::iter::repeat_with(next).take(8_000).filter(is_free);
    [(); COUNT].map(|()| ports.next().unwrap())
}

/// Three hosts with two nodes each, in two shards. Each entry has more keys from `rest`.
pub fn deploy(scratch: &Scratch, folder: &str, flags: &str, rest: [String; 3]) {
    let entries = rest.map(|rest| format!("[[machine]]\nnodes = 2\n{rest}\n")).concat();
    scratch.write("cluster.toml", format!("shards = 2\naccounts = 64\nrate = 50\n{entries}"));
    scratch.command(&format!("deploy {folder} --delta 150ms {flags}")).succeeded();
}

pub fn on_loopback(port: u16) -> String {
    format!("address = '127.0.0.1'\nlisten = '127.0.0.1'\nport = {port}")
}

pub fn start(scratch: &Scratch, host: u32) -> Running {
    scratch.spawn(&format!("host out/hosts/{host}/bundle.json"))
}

pub fn has_logged(host: &Running, event: &str) -> Option<Value> {
    let text = host.stdout();
    let whole_lines = &text[..text.rfind('\n').unwrap_or(0)];
    json_lines(whole_lines).into_iter().find(|line| line["event"] == event)
}

#[track_caller]
pub fn stop(host: Running) {
    host.signal(Signal::TERM);
    assert!(!json_lines(&host.finish().succeeded().stdout).is_empty());
}

#[test]
fn the_operators_folder_drives_hosts_that_share_no_file() {
    let scratch = Scratch::new();
    let by_name = |port| format!("address = 'localhost'\nlisten = '127.0.0.1'\nport = {port}");
    deploy(&scratch, "out", "--epoch-blocks 12", free_ports().map(by_name));
    for (from, to) in [("operator", "far"), ("hosts/0", "0"), ("hosts/1", "1"), ("hosts/2", "2")] {
        fs::rename(scratch.path("out").join(from), scratch.path(to)).unwrap();
    }
    fs::remove_dir_all(scratch.path("out")).unwrap();

    let mut load = scratch.spawn("load far --duration forever --out first --json");
    let start = |host| scratch.spawn(&format!("host {host}/bundle.json --data {host}/data"));
    let [last, second, first] = [2, 1, 0].map(start);
    load.wait_for_text("all hosts are up");
    scratch.command("load far").refused("another load runs");
    scratch.command("fault far panic node:1").succeeded();
    stop(second);
    let second = start(1);
    scratch.command("send far --amount 5").succeeded();
    wait_until("the restart", || {
        scratch.command("status far --json").succeeded().json()["hosts"][1]["status"]["ready"]
            == true
    });
    let summary = load.interrupt().passed();
    assert_eq!([1, 1], ["injected", "host_restarts"].map(|key| number(&summary["faults"], key)));
    assert!(number(&summary, "transfers.completed") > 0);
    assert!(scratch.read("first/report.html").contains("node:1"));
    scratch.command("audit first").succeeded();

    // With no load running a fault goes straight to the hosts, and the next load does not count it.
    let hit = scratch.command("fault far pause host:2 --for 100ms --json").succeeded().json();
    let hit: BTreeSet<u32> = serde_json::from_value(hit["nodes"].clone()).unwrap();
    assert_eq!(hit, BTreeSet::from([4, 5]));
    let again = scratch.command("load far --duration 1s --json").passed();
    assert_eq!([0, 0], ["injected", "actor_restarts"].map(|key| number(&again["faults"], key)));
    let completed = [&summary, &again].map(|it| number(it, "transfers.completed"));
    let audit = scratch.command("audit far --json").succeeded().json();
    assert_eq!(number(&audit, "transfers_credited"), completed[0] + completed[1] + 1);

    // What a host holds of the token does not open another host.
    let bundle: Value = serde_json::from_str(&scratch.read("0/bundle.json")).unwrap();
    scratch.write("far/token", bundle["token"].as_str().unwrap());
    scratch.command("fault far panic node:2").refused("the token is wrong");
    [first, second, last].into_iter().for_each(stop);
}

#[test]
fn a_cluster_on_ipv6_replays_the_trace_that_it_was_funded_for() {
    if let Err(error) = UdpSocket::bind("[::1]:0") {
        return eprintln!("not run: this machine has no IPv6 loopback: {error}");
    }
    let scratch = Scratch::new();
    let row = |row: u32| format!("0x{:040x},0x{:040x},{row}\n", row % 7 + 1, row + 100);
    let trace = |rows| format!("from,to,value\n{}", (0..rows).map(row).collect::<String>());
    scratch.write("funded.csv", trace(40));
    scratch.write("other.csv", trace(41));
    let reversed = String::from_iter((0..40).rev().map(row));
    scratch.write("reversed.csv", format!("from,to,value\n{reversed}"));
    let on_ipv6 = |port| format!("address = '::1'\nlisten = '::1'\nport = {port}");
    deploy(&scratch, "out", "--trace funded.csv", free_ports().map(on_ipv6));
    fs::remove_file(scratch.path("funded.csv")).unwrap();

    scratch.command("load out/operator --trace other.csv").refused("does not fund");
    scratch.command("load out/operator --trace reversed.csv").refused("reversed.csv has other");
    let _hosts = [0, 1, 2].map(|host| start(&scratch, host));
    let summary = scratch.command("load out/operator --json").passed();
    assert_eq!(number(&summary, "transfers.completed"), 40);
}

#[test]
fn a_host_joins_from_the_operators_folder() {
    let scratch = Scratch::new();
    let [first, second, third, port] = free_ports();
    deploy(
        &scratch,
        "out",
        "--epoch-blocks 10 --set work_bits=4",
        [first, second, third].map(on_loopback),
    );
    let _hosts = [0, 1, 2].map(|host| start(&scratch, host));
    wait_until("a host", || scratch.command("status out/operator").code == Some(0));
    scratch.command("join out/operator").refused("give --address");
    let at = format!("127.0.0.1:{port}");
    scratch
        .command(&format!("join out/operator --address {at} --listen {at} --api {at}"))
        .succeeded();
    let _newcomer = scratch.spawn("host out/operator/hosts/3/bundle.json");
    scratch.command("load out/operator --duration 1s --out run --json").passed();
    assert!(scratch.path("run/hosts/3/store").exists());
}

#[test]
fn a_wrong_advertised_address_is_named_at_the_start() {
    let scratch = Scratch::new();
    let [first, second, listened, advertised] = free_ports();
    let _silent = UdpSocket::bind(("127.0.0.1", advertised)).unwrap();
    let wrong = format!("{}\napi_port = {listened}", on_loopback(advertised));
    deploy(&scratch, "out", "", [on_loopback(first), on_loopback(second), wrong]);
    let _others = [0, 1].map(|host| start(&scratch, host));
    let host =
        scratch.spawn(&format!("host out/hosts/2/bundle.json --listen 127.0.0.1:{listened}"));

    let load = scratch.command("load out/operator --duration 1s --json");
    let address = format!("127.0.0.1:{advertised}");
    let (start, _) = load.stderr.split_once("all hosts are up").expect(&load.stderr);
    let warning = start.lines().find(|line| line.contains("advertised address, ")).expect(start);
    assert!(warning.starts_with("warning: host 2 ") && warning.contains(&address), "{warning}");
    assert_eq!(has_logged(&host, "own_address_unreachable").unwrap()["address"], address);
    assert!(scratch.command("status out/operator").succeeded().stdout.contains(&address));
    // It dials out, so the cluster works, and the report keeps the warning.
    assert!(load.passed().to_string().contains(&address));
}

#[test]
fn another_clusters_genesis_is_named_at_the_start() {
    let scratch = Scratch::new();
    let machines = free_ports().map(on_loopback);
    deploy(&scratch, "out", "--epoch-blocks 0", machines.clone());
    deploy(&scratch, "other", "", machines);
    scratch.command("host out/hosts/2/bundle.json --genesis other/genesis.json").refused("host 2");
    assert!(!scratch.path("out/hosts/2/store").exists());

    // With its own keys in it, only its peers and the operator can tell.
    let mut genesis: Value = serde_json::from_str(&scratch.read("out/genesis.json")).unwrap();
    genesis["accounts"][0]["balance"] = "1".into();
    scratch.write("out/hosts/2/genesis.json", genesis.to_string());
    let [first, _second, stranger] = [0, 1, 2].map(|host| start(&scratch, host));
    let said = scratch.command("load out/operator").exited(2).stderr;
    let line = said.lines().last().unwrap();
    assert!(line.contains("host 2 ") && line.contains("another cluster's genesis"), "{said}");
    wait_until("a refusal in the log", || first.stdout().contains("other_chain"));

    stop(stranger);
    let said = scratch.command("load out/operator --wait 1s").exited(1).stderr;
    assert!(said.contains("\n  host 2: "), "{said}");
    let partial = scratch.command("load out/operator --wait 0s --partial --duration 1s --json");
    assert!(partial.passed().to_string().contains("The audit lacks the store of host 2"));
}

#[test]
fn a_host_that_is_restored_as_the_manual_says_abstains_and_then_votes() {
    let scratch = Scratch::new();
    deploy(&scratch, "out", "--epoch-blocks 0", free_ports().map(on_loopback));
    let [first, _second, restored] = [0, 1, 2].map(|host| start(&scratch, host));
    scratch.command("load out/operator --duration 1s --json").passed();
    stop(restored);

    // A new disk.
    fs::create_dir(scratch.path("new")).unwrap();
    scratch.write("new/started.json", "");
    let restored = scratch.spawn("host out/hosts/2/bundle.json --data new");
    wait_until("its abstention", || has_logged(&restored, "node_abstains").is_some());
    stop(restored);

    // The old disk is now an old backup.
    fs::remove_file(scratch.path("out/hosts/2/store/votes.journal")).unwrap();
    let restored = start(&scratch, 2);
    let silent_through = wait_for("its abstention in both shards", || {
        let text = restored.stdout();
        let lines = json_lines(&text[..text.rfind('\n')?]).into_iter();
        let abstentions: Vec<_> = lines.filter(|line| line["event"] == "node_abstains").collect();
        abstentions
            .iter()
            .map(|line| number(line, "height"))
            .max()
            .filter(|_| abstentions.len() == 2)
    });
    wait_until("its votes", || {
        let status = scratch.command("status out/operator --json").succeeded().json();
        let status = &status["hosts"][2]["status"];
        (0..2).all(|shard| status["shards"][shard]["height"].as_u64() > Some(silent_through))
            && status["counters"]["votes"].as_u64() > Some(20)
    });
    stop(first);
    scratch.command("load out/operator --wait 0s --partial --duration 1s --json").passed();
}
