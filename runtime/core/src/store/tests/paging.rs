//! Ledgers of many pages.

use spchain_proto::{Account, Address, Hash, Pager, Params, Part, Snapshot};

use super::*;
use crate::store::Archive;
use crate::store::folder::bytes_under;
use crate::store::ledgers::Ledgers;

fn address(number: u32) -> Address {
    Address(std::array::from_fn(|index| Hash::of("address", &number).0[index]))
}

/// The sample's ledger with other accounts.
fn with_accounts(bench: &Bench, balances: impl Iterator<Item = (u32, u128)>) -> Arc<Ledger> {
    let (ledger, account) = (&bench.chain.ledgers[1], |balance| Account { balance, nonce: 0 });
    let accounts = balances.map(|(number, balance)| (address(number), account(balance)));
    let (head, metadata) = (ledger.head().unwrap().clone(), ledger.state().metadata().clone());
    Arc::new(Ledger::restore(head, metadata, accounts, [], []))
}

#[test]
fn a_saved_ledger_follows_pages_that_change_split_and_go_also_after_it_was_forgotten() {
    let mut bench = Bench::new();
    bench.chain.grow(1);
    let mut ledgers = Ledgers::open(&bench.path("ledger")).unwrap();
    for (step, count) in (0..).zip([10, 3000, 3001, 500, 500, 9000, 0, 70]) {
        let ledger =
            with_accounts(&bench, (0..count).map(|one| (one, u128::from(one % 900 == 0) * step)));
        if step % 3 == 2 {
            ledgers.forget(ShardId(1));
        }
        ledgers.save(&ledger).unwrap();
        assert!(ledgers.holds(&ledger));
        assert_same_ledger(&ledgers.load(ShardId(1), &Pager::default()).unwrap().unwrap(), &ledger);
    }
}

fn large(format: u16, checkpoint_blocks: u64) -> Bench {
    let params = Params { epoch_blocks: 0, checkpoint_blocks, ..Params::default() };
    Bench::of(SampleChain::of_accounts(format, Scheme::StandIn, params, 10_000))
}

#[test]
fn accounts_past_the_memory_go_to_sled_and_are_served_as_the_same_snapshot() {
    for format in [1, 2] {
        let mut bench = large(format, 4);
        let finals = bench.fill(4);
        let Snapshot { manifest, parts } = &**finals[7].snapshot.as_ref().unwrap();
        assert_eq!(parts.iter().filter(|part| matches!(***part, Part::Accounts(_))).count(), 2);
        let rules =
            spchain_proto::Rules { verifier: &bench.chain.verifier, tables: &bench.chain.tables };
        manifest.check(rules).unwrap();

        let store = DiskStore::open_within(bench.config.clone(), 20_000).unwrap();
        let ledger = store.ledger(ShardId(1)).unwrap();
        assert_same_ledger(&ledger, &bench.chain.ledgers[1]);
        assert!(bench.path("overflow").exists());
        let paged = spchain_proto::Checkpoint::of(&ledger).unwrap();
        assert_eq!((paged.manifest(), &Vec::from_iter(paged.parts())), (manifest, parts));
        for (index, part) in (0..).zip(parts) {
            assert_eq!(store.part(ShardId(1), Height(4), index).as_ref(), Some(part));
            manifest.check_part(rules, index, part).unwrap();
        }
        drop((store, ledger, paged));
        assert_eq!(bytes_under(&bench.path("overflow")), 0);
    }
}

#[test]
fn old_snapshots_take_no_more_room_than_a_part_of_their_blocks() {
    let mut bench = large(2, 1);
    (bench.chain.transfers, bench.chain.payload) = (40, vec![7; 1000].into());
    bench.config.budget_bytes = 20 << 20;
    bench.fill(40);
    let archive = Archive::open(&bench.config.path, bench.config.chain).unwrap();
    let (segments, kept) = (archive.ranges(ShardId(0)).len(), archive.snapshot_heights(ShardId(0)));
    assert!(segments >= 15 && (5..=7).contains(&kept.len()), "{segments} {kept:?}");
}
