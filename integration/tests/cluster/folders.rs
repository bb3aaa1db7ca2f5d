//! A run is not confused with its folder, nor with other files in it.

use std::fs;

use crate::deployment::{deploy, free_ports, on_loopback, start};
use crate::harness::{Scratch, number, process_state, wait_until};

const ONE: &str = "--nodes 1 --rate 20";

#[test]
fn commands_on_a_stopped_run_do_not_reach_its_running_copy() {
    let scratch = Scratch::new();
    scratch.command(&format!("--dir first {ONE} --duration 0s")).succeeded();
    scratch.copy("first", "run");
    let _cluster = scratch.start("--rate 0 --duration forever");
    scratch.copy("run/hosts.json", "first/hosts.json");
    let commands = ["send first", "balance first", "status first", "leave first 0", "join first"];
    for command in commands.map(|words| scratch.spawn(words)) {
        let stderr = command.finish().exited(1).stderr;
        assert!(stderr.contains("does not run from first"), "{stderr}");
    }
    scratch.spawn("dashboard first").wait_for_text("this run has ended");
    scratch.command("fault first kill host:0").refused("not running");
    let account = scratch.command("balance run test:0 --json").succeeded().json();
    assert_eq!(account["accounts"][0]["nonce"], 0);
}

#[test]
fn an_operators_folder_does_not_reach_another_deployment_at_its_addresses() {
    let (scratch, ports) = (Scratch::new(), free_ports());
    deploy(&scratch, "old", "", ports.map(on_loopback));
    deploy(&scratch, "out", "", ports.map(on_loopback));
    let _hosts = [0, 1, 2].map(|host| start(&scratch, host));
    scratch.command("status out/operator --wait 2m").succeeded();
    for words in ["status old/operator", "balance old/operator --timeout 1s"] {
        let stderr = scratch.command(words).exited(1).stderr;
        assert!(stderr.contains("another cluster"), "{stderr}");
    }
}

#[test]
fn a_launcher_whose_folder_is_gone_stops_and_leaves_the_next_run_there_alone() {
    let scratch = Scratch::new();
    let old = scratch.start(&format!("{ONE} --duration forever"));
    let (old_pids, follower) = (scratch.pids(), scratch.spawn("logs run --follow"));
    wait_until("the follower", || !follower.stdout().is_empty());
    // Paused, so that it learns of its loss only when the next run is there.
    old.signal(rustix::process::Signal::STOP);
    wait_until("the deletion", || fs::remove_dir_all(scratch.path("run")).is_ok());
    let new = scratch.start(&format!("{ONE} --duration forever"));
    let files =
        || ["hosts.json", "run.json", "genesis.json"].map(|it| scratch.read(&format!("run/{it}")));
    let before = files();
    old.signal(rustix::process::Signal::CONT);
    old.finish().refused("deleted");
    assert!(follower.finish().succeeded().stderr.contains("was deleted or moved"));
    assert!(old_pids.iter().all(|pid| process_state(*pid).is_none()));
    assert_eq!(files(), before);
    assert!(!scratch.path("run/summary.json").exists());
    new.interrupt().passed();
    assert_eq!(scratch.events("host_started,run_started").len(), 2);
}

#[test]
fn a_host_whose_folder_is_deleted_under_its_launcher_comes_back_and_abstains() {
    let scratch = Scratch::new();
    let cluster = scratch.start("--nodes 3 --shards 1 --rate 20 --duration forever");
    scratch.write("run/genesis.json", "");
    fs::rename(scratch.path("run/hosts/1"), scratch.path("moved")).unwrap();
    wait_until("the abstention", || !scratch.events("node_abstains").is_empty());
    assert_eq!(number(&cluster.interrupt().passed(), "faults.host_restarts"), 1);
}

#[test]
fn a_deployed_host_whose_folder_is_gone_ends() {
    let scratch = Scratch::new();
    deploy(&scratch, "out", "", free_ports().map(on_loopback));
    let host = start(&scratch, 0);
    wait_until("the start", || host.stdout().contains("host_started"));
    fs::rename(scratch.path("out/hosts/0"), scratch.path("moved")).unwrap();
    assert!(host.finish().exited(70).stdout.contains("folder_lost"));
}

#[test]
fn other_files_in_a_runs_folder_change_no_verdict() {
    let scratch = Scratch::new();
    scratch.command("--dir other --nodes 2 --duration 0s").succeeded();
    scratch.run(&format!("{ONE} --duration 1s")).passed();
    for (from, to) in [
        ("other", "run/other"),
        ("other/hosts/0/store", "run/backup"),
        ("other/hosts/1", "run/hosts/1"),
        ("other/genesis.json", "run/hosts/0/genesis.json"),
        ("other/genesis.json", "run/deployment.json"),
        ("run/hosts/0", "run/hosts/7"),
        ("run/hosts/0", "run/hosts/00"),
        ("run/hosts/0", "run/hosts/0.bak"),
    ] {
        scratch.copy(from, to);
    }
    for folder in ["run/notes/shards", "run/hosts/8"] {
        fs::create_dir_all(scratch.path(folder)).unwrap();
    }
    scratch.copy("other/hosts/0/store", "run/hosts/8/store");
    std::os::unix::fs::symlink("nowhere", scratch.path("run/hosts/0/store/ledger/link")).unwrap();
    for name in ["7/store/format.json", "0/store/shards/9", "0/store/shards/0/5.blocks", "3"] {
        scratch.write(&format!("run/hosts/{name}"), "a stray file");
    }
    let summary = scratch.run("--rate 20 --duration 1s").passed();
    assert_eq!((number(&summary, "faults.host_restarts"), scratch.hosts().len()), (0, 1));
    scratch.command("audit run").succeeded();
}

#[test]
fn a_file_that_is_cut_or_empty_is_named_with_a_way_out_that_works() {
    let scratch = Scratch::new();
    scratch.run(&format!("{ONE} --duration 1s")).passed();
    let inode = || {
        std::os::unix::fs::MetadataExt::ino(&scratch.path("run/genesis.json").metadata().unwrap())
    };
    let before = inode();
    scratch.run("--duration 0s").passed();
    assert_eq!(inode(), before);

    for (name, words) in [("genesis.json", "audit run"), ("hosts.json", "status run")] {
        let (path, whole) = (format!("run/{name}"), scratch.read(&format!("run/{name}")));
        scratch.write(&path, "");
        scratch.command(words).refused(&format!("{path} is empty; resume the run"));
        scratch.write(&path, &whole[..whole.len() / 2]);
        scratch.command(words).refused(&format!("{path} is cut short"));
    }
    scratch.write("run/run.json", "");
    scratch.write("run/hosts/0/bundle.json", "{");
    let resumed = scratch.run("--rate 20 --duration 1s");
    for name in ["genesis.json", "hosts.json", "run.json", "hosts/0/bundle.json"] {
        let is_named =
            |line: &str| line.contains(&format!("run/{name} was")) && line.contains("mended");
        assert!(resumed.stderr.lines().any(is_named), "{name}: {}", resumed.stderr);
    }
    resumed.passed();
    for name in ["genesis.json", "hosts/0/bundle.json", "hosts.json", "token", "run.json"] {
        fs::remove_file(scratch.path("run").join(name)).unwrap();
    }
    scratch.run("--rate 20 --duration 1s").passed();
    assert_eq!(scratch.events("votes_lost").first(), None);
}
