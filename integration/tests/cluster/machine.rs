//! What the machine does is not the cluster's fault.

use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;

use crate::deployment::{deploy, free_ports, on_loopback, start};
use crate::harness::{Scratch, number, signal, wait_until};
use crate::http::{hosts, launcher};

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
fn a_limit_on_file_size_is_a_disk_error_that_names_the_file() {
    let scratch = Scratch::new();
    scratch.spawn_under("-f 16", "--dir run --nodes 1").finish().refused("genesis.json: File too");
}

#[test]
fn a_host_that_crashed_is_noted_in_a_run_that_passes_and_leads_the_reason_of_one_that_fails() {
    let crash = |scratch: &Scratch| {
        let cluster = scratch.start("--nodes 1 --rate 20 --duration forever --set drain=3s");
        signal(scratch.pids()[0], Signal::KILL);
        wait_until("the restart", || !scratch.events("host_restarted").is_empty());
        cluster
    };
    let clause = "1 host exit that nobody asked for: host 0 ended (signal: 9";
    let scratch = Scratch::new();
    let summary = crash(&scratch).interrupt().passed();
    assert!(summary["notes"].to_string().contains(clause), "{summary:#}");

    let scratch = Scratch::new();
    let cluster = crash(&scratch);
    scratch.command("fault run disk-full all --for 1h --wait 1m").succeeded();
    wait_until("a failed write", || !scratch.events("disk_failed").is_empty());
    let summary = cluster.interrupt().exited(1).json();
    let reason = summary["reason"].as_str().unwrap();
    assert!(reason.starts_with(clause) && reason.contains("hosts/0/store"), "{reason}");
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

#[test]
fn idle_clients_leave_hosts_and_the_launcher_their_files_under_a_low_limit() {
    let scratch = Scratch::new();
    let words = "--dir run --json --nodes 1 --rate 50 --duration forever";
    let mut cluster = scratch.spawn_under("-n 128", words);
    cluster.wait_for_text("all hosts are up");
    let mut idle = Vec::new();
    for (server, path) in [(&hosts(&scratch)[0], "/healthz"), (&launcher(&scratch), "/")] {
        let connect = |_| TcpStream::connect(server.base.trim_start_matches("http://")).unwrap();
        idle.extend((0..200).map(connect));
        assert_eq!(server.get(path).status, 200);
    }
    scratch.command("send run").succeeded();
    cluster.interrupt().passed();
    let logs = scratch.command("logs run --level warn").succeeded().stdout;
    assert!(!logs.contains("Too many open files"), "{logs}");
}

#[test]
fn a_start_that_cannot_keep_within_a_limit_is_refused_and_names_it() {
    let scratch = Scratch::light();
    deploy(&scratch, "out", "", free_ports::<3>().map(on_loopback));
    for words in ["--dir run", "host out/hosts/0/bundle.json"] {
        scratch.spawn_under("-n 64", words).finish().refused("open files, with 64 available");
        scratch.spawn_under("-d 100000", words).finish().refused("address space");
    }
    assert!(!scratch.path("run").exists());
}

#[test]
fn allocators_leave_room_for_threads_under_a_limit_on_address_space() {
    let words = "--dir run --json --nodes 1 --rate 50 --duration 1s";
    Scratch::new().spawn_under("-v 1300000", words).finish().passed();
}

#[test]
fn a_folder_that_is_read_only_can_be_read() {
    let scratch = Scratch::new();
    scratch.run("--nodes 1 --rate 50 --duration 1s").passed();
    let tool = |words: &str| {
        let mut words = words.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(scratch.path("")).output().unwrap().stdout
    };
    // Root may write anywhere, but not over a folder, and not without leaving a trace.
    std::fs::create_dir(scratch.path("run/compare.html")).unwrap();
    tool("chmod -R a-w run");
    scratch.write("before", "");
    for words in ["audit run", "export run accounts", "logs run", "compare run run"] {
        assert!(!scratch.command(words).succeeded().stdout.is_empty(), "{words}");
    }
    assert!(scratch.command("status run").exited(1).stderr.contains("no host"));
    scratch.spawn("dashboard run").wait_for_text("dashboard http://");
    assert_eq!(String::from_utf8_lossy(&tool("find run -newer before")), "");
    tool("chmod -R u+w run");
}
