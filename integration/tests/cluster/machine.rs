//! What the machine does is not the cluster's fault.

use std::net::TcpListener;
use std::time::Duration;

use rustix::process::Signal;

use crate::deployment::{deploy, free_ports, on_loopback, start};
use crate::harness::{Scratch, number, signal, wait_until};

#[test]
fn a_machine_that_stands_still_for_longer_than_the_load_and_the_drain_fails_no_run() {
    let scratch = Scratch::new();
    let cluster = scratch.start("--nodes 1 --rate 100 --duration 2s --set drain=4s");
    for which in [Signal::STOP, Signal::CONT] {
        cluster.signal(which);
        scratch.pids().into_iter().for_each(|pid| signal(pid, which));
        // The stall itself, and no wait for anything.
        std::thread::sleep(Duration::from_secs(if which == Signal::STOP { 7 } else { 0 }));
    }
    let summary = cluster.finish().passed();
    assert!(number(&summary, "transfers.completed") > 100);
    assert!(summary["notes"].to_string().contains("stood still"), "{summary:#}");
}

#[test]
fn stores_that_cannot_be_read_give_no_verdict() {
    let scratch = Scratch::new();
    let cluster = scratch.start("--nodes 1 --rate 0 --duration forever");
    std::fs::create_dir(scratch.path("run/hosts/0/store/shards/0/999999999999.snapshot")).unwrap();
    let follower = scratch.spawn("logs run --follow");
    cluster.interrupt().refused("there is no verdict");
    follower.finish().succeeded();
    assert!(!scratch.path("run/summary.json").exists());
}

#[test]
fn a_start_that_may_work_later_has_an_exit_status_of_its_own() {
    let scratch = Scratch::new();
    let [first, second, third, unused] = free_ports();
    deploy(&scratch, "out", "", [first, second, third].map(on_loopback));
    let fails = |flags: &str, code, text| {
        let stderr =
            scratch.command(&format!("host out/hosts/0/bundle.json {flags}")).exited(code).stderr;
        assert!(stderr.contains(text), "{stderr}");
    };
    let squatter = TcpListener::bind(("127.0.0.1", first)).unwrap();
    fails("", 75, "cannot listen on TCP");
    drop(squatter);
    fails(&format!("--trust http://127.0.0.1:{unused}"), 75, "does not answer");
    fails("--trust missing.json", 2, "missing.json");
    fails("--genesis missing.json", 2, "missing.json");
    let host = start(&scratch, 0);
    wait_until("the start", || host.stdout().contains("host_started"));
    fails("", 75, "cannot listen on UDP");
    fails(&format!("--listen 127.0.0.1:{unused} --api 127.0.0.1:{unused}"), 75, "in use");
}
