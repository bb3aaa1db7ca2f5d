//! The budget.

use spchain_proto::Params;

use super::*;
use crate::store::folder::bytes_under;
use crate::store::{Archive, Whereabouts};

const BUDGET_BYTES: u64 = 3 << 20;

fn bench(checkpoint_blocks: u64) -> Bench {
    let params = Params { epoch_blocks: 0, checkpoint_blocks, ..Params::default() };
    let mut bench = Bench::of(SampleChain::with(Scheme::StandIn, params));
    (bench.chain.transfers, bench.chain.payload) = (40, vec![7; 1000].into());
    bench.config.budget_bytes = BUDGET_BYTES;
    bench
}

#[test]
fn a_long_run_stays_within_its_budget_and_can_be_replayed_from_a_snapshot() {
    let mut bench = bench(4);
    // A keeper that lags skips all but the newest three snapshots. Each close lets it catch up.
    let finals = Vec::from_iter((0..9).flat_map(|_| bench.fill(10)));
    let bytes = bytes_under(&bench.path("shards"));
    assert!((BUDGET_BYTES / 3..=BUDGET_BYTES).contains(&bytes), "{bytes}");

    let archive = Archive::open(&bench.config.path, bench.config.chain).unwrap();
    for shard in SampleChain::SHARDS {
        let (ranges, snapshots) = (archive.ranges(shard), archive.snapshot_heights(shard));
        let oldest = *ranges[0].start();
        assert!(oldest > Height(1) && *ranges.last().unwrap().end() == Height(90));
        assert!(ranges.windows(2).all(|pair| pair[0].end().next() == *pair[1].start()));
        assert!((oldest.0 - 1..oldest.0 + 20).contains(&snapshots[0].0), "{snapshots:?} {oldest}");
        assert!(snapshots.ends_with(&[80, 84, 88].map(Height)));
    }
    drop(archive);
    let reader = bench.open_whole().reader();
    let locate = |done: &Final| reader.locate(done.block.body().transfers[0].id());
    assert_eq!(locate(&finals[0]), Whereabouts::default());
    assert_eq!(locate(&finals[178]).debited, Some((ShardId(0), Height(90))));
}

#[test]
fn blocks_past_the_newest_snapshot_outweigh_the_budget() {
    let mut bench = bench(1000);
    let finals = bench.fill(45);
    assert!(bytes_under(&bench.path("shards")) > BUDGET_BYTES);
    let store = bench.open_whole();
    assert!(finals.iter().all(|done| holds(&store, done)));
}

#[test]
fn a_shard_that_the_host_left_shrinks_to_its_snapshots() {
    let mut bench = bench(4);
    bench.fill(16);
    let (store, left) = (bench.open_whole(), bench.chain.ledgers[1].clone());
    for _ in 0..80 {
        bench.chain.grow(1);
        let writes = bench.chain.writes.drain(..);
        write_durably(
            &store,
            writes.filter(
                |write| matches!(write, Write::Final(done) if done.head.header.shard.0 == 0),
            ),
        );
    }
    drop(store);
    assert_eq!((bench.files(1, "blocks").len(), bench.files(1, "snapshot").len()), (1, 3));
    assert_same_ledger(&bench.open_whole().ledger(ShardId(1)).unwrap(), &left);
}

#[test]
fn old_snapshots_go_though_the_budget_has_room() {
    let mut bench = bench(2);
    bench.config.budget_bytes = StoreConfig::DEFAULT_BUDGET_BYTES;
    bench.fill(20);
    assert_eq!((bench.files(0, "blocks").len(), bench.files(0, "snapshot").len()), (1, 3));
}
