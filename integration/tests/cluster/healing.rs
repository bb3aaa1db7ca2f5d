//! Damage to the files of a stopped run. `DAMAGE_DRAWS=0..200` draws more than the usual few.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;

use crate::harness::{Scratch, number};

/// Their bytes alone fill a segment, so there is an id index however few blocks come.
const ROWS: u64 = 280;
const RESUME: &str = "--rate 0 --duration 0s --drain 8s";
/// Each kind of file, by how its name ends.
const KINDS: [&str; 11] = [
    ".blocks",
    ".snapshot",
    "decisions.log",
    "votes.journal",
    "ledger/db",
    "ledger/conf",
    ".ids",
    "format.json",
    "identity.json",
    "peers.checked",
    "bundle.json",
];

/// Row n pays n wei to account 1,000 + n. Two reshuffles fall into the run.
fn finished_run() -> Scratch {
    let scratch = Scratch::roomy();
    let rows = (1..=ROWS).map(|n| format!("0x{n:040x},0x{:040x},{n}\n", 1_000 + n));
    scratch.write("t.csv", format!("from,to,value\n{}", String::from_iter(rows)));
    let flags = "--nodes 6 --shards 2 --processes 3 --seed 1 --delta 100ms --epoch-blocks 8 \
                 --trace t.csv --rate 40 --set store_budget_mb=16";
    assert!(number(&scratch.run(flags).passed(), "epochs.completed") > 0);
    scratch.copy("run", "whole");
    scratch
}

fn restore(scratch: &Scratch) {
    fs::remove_dir_all(scratch.path("run")).unwrap();
    scratch.copy("whole", "run");
}

fn has_exact_balances(scratch: &Scratch) -> bool {
    let held = scratch.export("accounts").into_iter().filter_map(|account| {
        let label = u64::from_str_radix(account["label"].as_str()?.strip_prefix("0x")?, 16).ok()?;
        Some((label, account["balance"].as_str()?.parse().ok()?)).filter(|(_, wei)| *wei > 0)
    });
    BTreeMap::from_iter(held) == (1..=ROWS).map(|n| (1_000 + n, n)).collect()
}

fn files(folder: &Path, kind: &str) -> Vec<PathBuf> {
    let mut all = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    all.sort();
    let within = |path: PathBuf| match path.is_dir() {
        true => files(&path, kind),
        false => Vec::from_iter(path.to_str().unwrap().ends_with(kind).then_some(path)),
    };
    all.into_iter().flat_map(within).collect()
}

fn flip(path: &Path, within: Range<usize>, random: &mut impl Rng) {
    let mut bytes = fs::read(path).unwrap();
    bytes[random.gen_range(within)] ^= 1 << random.gen_range(0..8);
    fs::write(path, bytes).unwrap();
}

type Frame = (PathBuf, Range<usize>);

/// The frames of a host's block files, by shard and height, read as docs/storage.md lays them out.
fn frames(home: &Path) -> BTreeMap<(String, u64), Vec<Frame>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for path in files(home, ".blocks") {
        let shard = path.parent().unwrap().file_name().unwrap().to_str().unwrap().to_owned();
        let (bytes, mut at) = (fs::read(&path).unwrap(), 56);
        while let Some(length) = bytes[at..].first_chunk() {
            let end = at + 8 + u32::from_le_bytes(*length) as usize;
            let (height, _) = postcard::take_from_bytes(&bytes[at + 9..]).unwrap();
            all.entry((shard.clone(), height)).or_default().push((path.clone(), at..end));
            at = end;
        }
    }
    all
}

fn home(scratch: &Scratch, host: u32) -> PathBuf {
    scratch.path(&format!("run/hosts/{host}"))
}

fn damaged(summary: &Value) -> &[Value] {
    summary["stores"]["damaged"].as_array().unwrap()
}

/// Flips a bit in a file of this kind on each of the hosts. No block is hit on two of them.
fn strike(scratch: &Scratch, kind: &str, hosts: &[u32], random: &mut impl Rng) -> Vec<PathBuf> {
    let mut blocks_hit = Vec::new();
    let strike_one = |host: &u32| {
        let (path, within) = if kind == ".blocks" {
            let mut blocks = Vec::from_iter(frames(&home(scratch, *host)));
            blocks.retain(|(block, _)| !blocks_hit.contains(block));
            let (block, frames) = blocks.choose(random).unwrap();
            blocks_hit.push(block.clone());
            frames.choose(random).unwrap().clone()
        } else {
            let path = files(&home(scratch, *host), kind).choose(random).unwrap().clone();
            let last = fs::read(&path).unwrap().iter().rposition(|byte| *byte != 0).unwrap();
            // A higher number there is a newer format, for all that a program can tell.
            (path, if kind == "format.json" { 12 } else { 0 }..last + 1)
        };
        flip(&path, within, random);
        path
    };
    hosts.iter().map(strike_one).collect()
}

/// Whether some host had a file of this name in its store that was not struck.
fn has_a_twin(scratch: &Scratch, file: &str, struck: &[PathBuf]) -> bool {
    let (_, name) = file.split_once("/store/").unwrap();
    (0..3).map(|host| format!("hosts/{host}/store/{name}")).any(|twin| {
        scratch.path("whole").join(&twin).exists() && !struck.iter().any(|one| one.ends_with(&twin))
    })
}

fn is_mended_while_a_copy_is_left(scratch: &Scratch, kind: &str, random: &mut impl Rng) {
    let hosts = if random.gen_bool(0.7) { vec![0, 1, 2] } else { vec![random.gen_range(0..3)] };
    let struck = strike(scratch, kind, &hosts, random);
    let has_no_ledgers = !kind.starts_with("ledger") && random.gen_bool(0.3);
    if has_no_ledgers {
        (0..3)
            .for_each(|host| fs::remove_dir_all(home(scratch, host).join("store/ledger")).unwrap());
    }
    println!("  {struck:?}; ledgers deleted: {has_no_ledgers}");
    let audit = scratch.command("audit run --json").json();
    let is_named = |list: &[Value], path: &PathBuf| {
        list.iter().any(|one| path.ends_with(one["file"].as_str().unwrap()))
    };
    // Much of sled's file is dead.
    let may_be_harmless = kind.starts_with("ledger");
    let named = audit["damaged"].as_array().unwrap();
    assert!(may_be_harmless || struck.iter().all(|path| is_named(named, path)), "{audit:#}");

    let finished = scratch.run(RESUME);
    let summary = finished.json();
    let lost = damaged(&summary).iter().filter(|one| one["mended"] == false).count();
    if kind == "votes.journal" && lost > 1 {
        let reason = summary["reason"].as_str().unwrap();
        assert!(reason.contains("lost their record of votes"), "{summary:#}");
        scratch.run(&format!("{RESUME} --vouch")).passed();
    } else {
        finished.passed();
        // Hosts keep snapshots of different heights, so one may have no other copy.
        let is_excused = |one: &Value| {
            let file = one["file"].as_str().unwrap();
            kind == "votes.journal" || (kind == ".snapshot" && !has_a_twin(scratch, file, &struck))
        };
        let mut unmended = damaged(&summary).iter().filter(|one| one["mended"] == false);
        assert!(unmended.all(is_excused), "{summary:#}");
        let is_listed = |path| is_named(damaged(&summary), path);
        assert!(may_be_harmless || struck.iter().all(is_listed), "{summary:#}");
    }
    assert!(has_exact_balances(scratch));
    let audit = scratch.command("audit run --json").succeeded().json();
    assert_eq!(number(&audit, "transfers_credited"), ROWS);
    assert_eq!(audit["replayed_from"], serde_json::json!([0, 0]));
}

fn is_named_when_no_copy_is_left(scratch: &Scratch, random: &mut impl Rng) {
    let all = [0, 1, 2].map(|host| frames(&home(scratch, host)));
    let block = *Vec::from_iter(all[0].keys()).choose(random).unwrap();
    for (path, within) in all.iter().filter_map(|frames| frames.get(block)?.last()) {
        flip(path, within.clone(), random);
    }
    println!("  {block:?} everywhere");
    let summary = scratch.run(RESUME).exited(1).json();
    let (reason, (shard, height)) = (summary["reason"].as_str().unwrap(), block);
    assert!(reason.starts_with(&format!("shard {shard} was final up to")), "{reason}");
    assert!(reason.contains(&format!("no host holds its block {height};")), "{reason}");
    assert!(damaged(&summary).iter().all(|one| one["mended"] == false));
    let audit = scratch.command("audit run --json").exited(1).json();
    assert_eq!(audit["findings"].as_array().unwrap().len(), 1, "{audit:#}");
    assert!(has_exact_balances(scratch));
}

#[test]
fn damage_costs_nothing_while_a_copy_is_left_and_is_named_when_none_is() {
    let draws = std::env::var("DAMAGE_DRAWS").unwrap_or(format!("0..{}", KINDS.len() + 1));
    let (from, to) = draws.split_once("..").unwrap();
    let scratch = finished_run();
    for seed in from.parse().unwrap()..to.parse::<usize>().unwrap() {
        let random = &mut ChaCha8Rng::seed_from_u64(seed as u64);
        println!("draw {seed}");
        restore(&scratch);
        match KINDS.get(seed % (KINDS.len() + 1)) {
            Some(kind) => is_mended_while_a_copy_is_left(&scratch, kind, random),
            None => is_named_when_no_copy_is_left(&scratch, random),
        }
    }
}

#[test]
fn no_audit_passes_stores_that_were_all_put_back_or_begun_anew() {
    let scratch = Scratch::new();
    let flags = "--nodes 3 --epoch-blocks 0 --seed 1 --duration 1s --rate 50";
    scratch.run(flags).passed();
    scratch.copy("run/hosts", "earlier");
    let height = scratch.run(flags).passed()["heights"][0].clone();
    fs::remove_dir_all(scratch.path("run/hosts")).unwrap();
    scratch.copy("earlier", "run/hosts");
    let audit = scratch.command("audit run --json").exited(1).json();
    let finding = audit["findings"][0].as_str().unwrap();
    assert!(finding.starts_with("shard 0 was final up to height"), "{finding}, not {height}");
    assert!(finding.ends_with("the balances past that are lost"), "{finding}");
    scratch.command("export run accounts").refused("no host holds");

    // The chain goes on from the earlier stores, and outgrows the one that was lost.
    let summary = scratch.run("--duration 4s --rate 70").exited(1).json();
    assert!(summary["reason"].as_str().unwrap().contains("is lost"), "{summary:#}");
}

#[test]
fn no_operators_word_decides_again_what_the_stores_know_to_be_final() {
    let scratch = Scratch::new();
    let flags = "--nodes 3 --epoch-blocks 0 --delta 60ms --duration 1s --rate 50";
    scratch.run(flags).passed();
    for home in [0, 1, 2].map(|host| home(&scratch, host)) {
        for (path, within) in &frames(&home)[&("0".to_owned(), 2)] {
            flip(path, within.clone(), &mut ChaCha8Rng::seed_from_u64(1));
        }
        fs::remove_dir_all(home.join("store/ledger")).unwrap();
        fs::remove_file(home.join("store/votes.journal")).unwrap();
    }
    let summary = scratch.run("--vouch --rate 0 --duration 0s --drain 4s").exited(1).json();
    let reason = summary["reason"].as_str().unwrap();
    assert!(
        reason.contains("no host holds its block 2; the balances past that are lost"),
        "{reason}"
    );
    assert_eq!(number(&summary, "slots.final"), 0);
}

#[test]
fn silent_faults_of_the_disks_are_found_and_mended_under_load() {
    let scratch = Scratch::roomy();
    let cluster = scratch.start("--nodes 5 --epoch-blocks 0 --duration forever --rate 100");
    for (host, action) in ["flip", "lost-write", "rollback"].into_iter().enumerate() {
        let blocks = |event| scratch.events(event).iter().filter(|it| it["host"] == host).count();
        crate::harness::wait_until("some blocks", || blocks("block_final") >= 10);
        scratch.command(&format!("fault run {action} host:{host} --file blocks")).succeeded();
        crate::harness::wait_until("its restart", || blocks("host_ready") == 2);
    }
    let summary = cluster.interrupt().passed();
    assert_eq!(scratch.events("store_corrupted").len(), 3);
    assert!(damaged(&summary).iter().all(|one| one["mended"] == true), "{summary:#}");
    assert!(!damaged(&summary).is_empty() && scratch.events("votes_lost").is_empty());
}
