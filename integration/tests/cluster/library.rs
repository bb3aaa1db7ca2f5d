//! A cluster within this process, as a user of the library has it.

use rustix::process::Signal;
use spchain::Event;

use crate::harness::{PATIENCE, Scratch, number};

#[test]
fn the_commands_work_on_its_folder() {
    let scratch = Scratch::new();
    let mut cluster = scratch.builder().nodes(9).shards(3).start().unwrap();
    let sent = scratch.command("send run --from test:2 --to test:7 --json").succeeded().json();
    let id = sent["id"].as_str().unwrap().parse().unwrap();
    cluster.wait_for(Event::Credit(id), PATIENCE).unwrap();
    assert!(cluster.balance(cluster.account(7)).unwrap() > 10_u128.pow(24));
    assert!(scratch.command("status run").succeeded().stdout.contains("3 of 3 hosts up"));
    assert!(cluster.stop().unwrap().is_clean());

    let audit = scratch.command("audit run --json").succeeded().json();
    assert_eq!(number(&audit, "transfers_credited"), 1);
    assert_eq!(scratch.export("accounts").iter().map(|it| number(it, "nonce")).sum::<u64>(), 1);
}

#[test]
fn it_takes_neither_the_signals_nor_the_logger() {
    let scratch = Scratch::new();
    let _cluster = scratch.builder().nodes(1).start().unwrap();
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap();
    let caught = u64::from_str_radix(caught.trim(), 16).unwrap();
    for signal in [Signal::HUP, Signal::INT, Signal::TERM, Signal::CHILD] {
        assert_eq!(caught >> (signal.as_raw() - 1) & 1, 0, "{signal:?} is caught");
    }
    assert!(!tracing::dispatcher::has_been_set());
}
