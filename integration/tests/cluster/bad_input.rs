//! Bad flags, keys, traces and folders: exit status 2, the place named, and nothing started.

use crate::harness::Scratch;

#[test]
fn bad_flags_are_named() {
    let scratch = Scratch::light();
    for (words, text) in [
        ("--nodez 4", "--nodez"),
        ("--nodes many", "--nodes"),
        ("--nodes 0", "--nodes: nodes is 0"),
        ("--nodes 3 --shards 4", "--shards: 4 shards need at least as many nodes"),
        ("--nodes 3 --processes 4", "--processes: processes is 4"),
        ("--duration soon", "--duration"),
        ("--rate fast", "--rate"),
        ("--latency 2s..1s", "--latency"),
        ("--bandwidth 20", "--bandwidth"),
        ("--byzantine 0.3:sleepy", "--byzantine"),
        ("--set block_transfer=1", "did you mean `block_transfers`?"),
        ("--scenario host-kil", "did you mean `host-kill`?"),
        ("--config missing.toml", "missing.toml"),
        ("plan --nodes 4 --shards 5", "--shards"),
        ("host missing.json", "missing.json"),
        ("fault nowhere kill host:0", "nowhere"),
    ] {
        scratch.command(words).refused(text);
    }
    assert!(!scratch.path("runs").exists());
}

#[test]
fn a_bad_key_or_fault_is_named_with_its_line() {
    let scratch = Scratch::light();
    scratch.write("cluster.toml", "nodes = 4\nshardz = 2\n");
    scratch.command("").refused("cluster.toml:2: unknown key `shardz`; did you mean `shards`?");
    scratch.write("cluster.toml", "nodes = 4\n\nshards = 5\n");
    scratch.command("").refused("cluster.toml:3: 5 shards");
    scratch.write("far.toml", "\n[[fault]]\nat = \"1s\"\naction = \"kill\"\ntarget = \"node:4\"\n");
    scratch.command("--shards 1 --scenario far.toml").refused("far.toml:2");
    assert!(!scratch.path("runs").exists());
}

#[test]
fn a_trace_without_transfers_starts_nothing() {
    let scratch = Scratch::light();
    let address = format!("0x{}", "ab".repeat(20));
    scratch.write("header.csv", "from,to,value\n");
    scratch.write("shifted.csv", format!("from,to,value\n7,{address},{address}\n"));
    for name in ["header.csv", "shifted.csv", "missing.csv"] {
        scratch.command(&format!("--trace {name}")).refused(name);
    }
    assert!(!scratch.path("runs").exists());
}

#[test]
fn a_cluster_that_cannot_fit_is_refused_with_the_numbers() {
    let scratch = Scratch::light();
    scratch.command("--nodes 200000 --processes 200000").refused("MB of memory, with");
    assert!(!scratch.path("runs").exists());
}

#[test]
fn a_folder_with_other_files_is_left_alone() {
    let scratch = Scratch::light();
    std::fs::create_dir(scratch.path("run")).unwrap();
    scratch.write("run/summary.json", "mine");
    scratch.run("").refused("summary.json");
    assert_eq!(scratch.read("run/summary.json"), "mine");
    assert_eq!(std::fs::read_dir(scratch.path("run")).unwrap().count(), 1);
}
