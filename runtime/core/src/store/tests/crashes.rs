//! Killed processes and power cuts.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::store::Archive;
use crate::store::archive::copy_folder;

const VICTIM_PATH: &str = "SPCHAIN_TEST_VICTIM_STORE";
/// Small, so that segments close and are pruned all the time.
const VICTIM_BUDGET_BYTES: u64 = 1 << 20;

/// Goes on from where its store is, and prints each height once that is durable. It reopens the
/// store often, so that kills also meet opening, closing and the ledger database.
#[test]
#[ignore = "the child process of a_kill_at_any_moment_is_no_damage"]
fn victim() {
    let Some(path) = std::env::var_os(VICTIM_PATH) else { return };
    let mut bench = Bench::new();
    bench._folder.disable_cleanup(true);
    fs::remove_dir(bench._folder.path()).unwrap();
    (bench.config.path, bench.config.budget_bytes) = (path.into(), VICTIM_BUDGET_BYTES);
    println!("\nstarting");
    let mut store = bench.open();
    let reached =
        SampleChain::SHARDS.map(|shard| store.ledger(shard).map(|one| one.state().height()));
    for height in 1..2000 {
        bench.chain.grow(1);
        for write in bench.chain.writes.drain(..) {
            let new = match &write {
                Write::Decision(one) => one.decision.epoch.0 > store.decisions().len() as u64,
                Write::Final(done) => {
                    Some(Height(height)) > reached[done.head.header.shard.index()]
                }
                _ => true,
            };
            if new {
                store.write(write);
            }
        }
        if Some(Height(height)) >= voted_height(&store) {
            write_durably(&store, [vote_at(Height(height + 1))]);
            println!("durable {height}");
            if height % 5 == 0 {
                store.close();
                store = bench.open();
            }
        }
    }
}

#[test]
fn a_kill_at_any_moment_is_no_damage() {
    let (mut bench, mut random) = (Bench::new(), ChaCha8Rng::seed_from_u64(1));
    bench.config.budget_bytes = VICTIM_BUDGET_BYTES;
    let mut acknowledged = 0;
    for round in 0..25 {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "store::tests::crashes::victim", "--ignored", "--nocapture"])
            .env(VICTIM_PATH, &bench.config.path)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let awaited = if round % 4 == 0 { "starting" } else { "durable" };
        let first = lines.find(|line| line.starts_with(awaited)).unwrap();
        std::thread::sleep(Duration::from_micros(random.gen_range(0..30_000)));
        child.kill().unwrap();
        child.wait().unwrap();
        let heights = [first].into_iter().chain(lines);
        acknowledged = heights
            .filter_map(|line| line.strip_prefix("durable ")?.parse().ok())
            .fold(acknowledged, u64::max);

        let store = bench.open_whole();
        let voted = voted_height(&store).unwrap_or(Height(1));
        assert!(voted.0 > acknowledged);
        for shard in SampleChain::SHARDS {
            let stored = store.reader().heights(shard).map_or(Height(0), |kept| *kept.end());
            assert!(stored.next() >= voted, "a vote is never on record before its block");
            assert!(store.ledger(shard).is_none_or(|ledger| ledger.state().height() <= stored));
        }
    }
    assert!(acknowledged >= 18);
}

#[test]
fn a_kill_or_a_full_disk_while_sled_opens_is_no_damage() {
    let mut bench = Bench::new();
    for written in [0, 5, 100] {
        bench.fill(1);
        let draft = bench.path("ledger/snap.7FFFFFFFFFFFFFFF.generating");
        fs::write(draft, vec![1; written]).unwrap();
        assert!(Archive::open(&bench.config.path, bench.config.chain).unwrap().damage().is_empty());
        let (store, shard) = (bench.open_whole(), ShardId(0));
        assert_eq!(store.ledger(shard).unwrap().state().hash(), bench.chain.state(shard).hash());
    }
}

#[test]
fn a_power_cut_takes_no_certificate_that_only_the_journal_had_synced() {
    let mut bench = Bench::new();
    let store = bench.open_whole();
    let mut finals = bench.grow(&store, 1);
    let path = bench.files(0, "blocks").remove(0);
    let synced = fs::read(&path).unwrap();
    finals.extend(bench.grow(&store, 1));
    assert!(fs::read(&path).unwrap().len() > synced.len());

    let after = Bench::new();
    copy_folder(&bench.path("shards"), &after.path("shards")).unwrap();
    fs::copy(bench.path("votes.journal"), after.path("votes.journal")).unwrap();
    fs::write(&after.files(0, "blocks")[0], synced).unwrap();
    let archive = Archive::open(&after.config.path, after.config.chain).unwrap();
    assert!(
        archive.damage().is_empty() && archive.condition().shards[&ShardId(0)].lacking.is_empty()
    );
    assert!(archive.final_block(ShardId(0), Height(2)).unwrap().is_some());
    drop(archive);
    let store = after.open_whole();
    assert!(finals.iter().all(|done| holds(&store, done)));
}

#[test]
fn a_torn_write_is_cut_off() {
    let mut bench = Bench::new();
    let mut finals = bench.fill(2);
    edit(&bench.files(0, "blocks")[0], |bytes| bytes.extend_from_within(56..300));
    assert!(Archive::open(&bench.config.path, bench.config.chain).unwrap().damage().is_empty());
    finals.extend(bench.fill(1));
    let store = bench.open_whole();
    assert!(finals.iter().all(|done| holds(&store, done)));
}
