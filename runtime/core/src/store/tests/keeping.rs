//! What a store keeps, and when it says that it is durable.

use spchain_proto::{Hash, Params};

use super::*;
use crate::store::folder::{Folder, Kind};
use crate::store::journal::DiskFault;
use crate::store::{Archive, StoreError, Whereabouts, unpack};

#[test]
fn writes_are_seen_at_once_and_after_reopening() {
    let mut bench = Bench::new();
    let store = bench.open_whole();
    let finals = bench.chain.grow(14);
    let pending = bench.chain.seal(ShardId(1)).block().clone();
    let check = |store: &DiskStore| {
        assert!(finals.iter().all(|done| holds(store, done)));
        assert_eq!(store.block(ShardId(1), pending.hash()).unwrap().body(), pending.body());
        assert_eq!(voted_height(store), Some(Height(15)));
        assert_eq!(store.decisions(), bench.chain.tables.decisions_after(Default::default()));
        for (shard, ledger) in SampleChain::SHARDS.into_iter().zip(&bench.chain.ledgers) {
            assert_same_ledger(&store.ledger(shard).unwrap(), ledger);
            let snapshots = finals.iter().rev().filter_map(|done| done.snapshot.as_ref());
            let newest: Vec<_> =
                snapshots.filter(|one| one.manifest.shard() == shard).take(3).collect();
            assert_eq!(
                (newest.len(), store.manifest(shard)),
                (3, Some(newest[0].manifest.clone()))
            );
            for snapshot in newest {
                let parts =
                    (0..).map_while(|index| store.part(shard, snapshot.manifest.height(), index));
                assert_eq!(parts.collect::<Vec<_>>(), snapshot.parts);
            }
        }
    };
    bench.config.switch.set(Some(DiskFault::Failing));
    bench.chain.writes.iter().for_each(|write| store.write(write.clone()));
    store.write(Write::Block(pending.clone()));
    store.write(vote_at(Height(15)));
    check(&store);
    bench.config.switch.set(None);
    write_durably(&store, []);
    check(&store);
    drop(store);
    check(&bench.open_whole());
}

#[test]
fn a_body_is_written_once_and_a_certificate_costs_no_sync_of_its_own() {
    let params = Params { epoch_blocks: 0, ..Params::default() };
    let mut bench = Bench::of(SampleChain::with(Scheme::StandIn, params));
    (bench.chain.transfers, bench.chain.payload) = (100, vec![7; 400].into());
    let store = bench.open_whole();
    bench.grow(&store, 1);
    let size = |bench: &Bench| fs::metadata(&bench.files(0, "blocks")[0]).unwrap().len() as usize;
    let (before, syncs) = (size(&bench), store.reader().syncs());

    let done = bench.chain.extend(ShardId(0));
    write_durably(&store, [Write::Block(done.block.clone()), Write::Block(done.block.clone())]);
    assert_eq!(store.reader().syncs(), syncs + 1);
    write_durably(&store, [Write::Final(done.clone()), vote_at(Height(3))]);
    assert_eq!(store.reader().syncs(), syncs + 2);
    write_durably(&store, [Write::Final(done.clone())]);
    assert_eq!(store.reader().syncs(), syncs + 2);
    let framing = size(&bench) - before - wire::encoded_len(&done.final_block());
    assert!(framing < 100, "{framing}");
}

#[test]
fn a_full_or_failing_disk_is_named_and_holds_everything_back_until_it_returns() {
    for (fault, words) in [(DiskFault::Full, "is full"), (DiskFault::Failing, "failed")] {
        let mut bench = Bench::new();
        let store = bench.open_whole();
        let mut finals = bench.grow(&store, 1);
        bench.config.switch.set(Some(fault));
        bench.chain.transfers = 100;
        finals.extend(bench.chain.grow(1));
        bench.chain.writes.drain(..).for_each(|write| store.write(write));
        let (ticket, mut watch) = (store.commit(), store.watch());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let failure =
            runtime.block_on(watch.wait_for(|now| now.failure.is_some())).unwrap().clone();
        let message = failure.failure.unwrap();
        assert!(
            message.contains(words) && message.contains(bench.config.path.to_str().unwrap()),
            "{message}"
        );
        assert!(failure.durable < ticket && !store.is_durable(ticket));
        assert_eq!(store.reader().heights(ShardId(0)), Some(Height(1)..=Height(1)));

        bench.config.switch.set(None);
        let recovered =
            runtime.block_on(watch.wait_for(|now| now.durable >= ticket)).unwrap().clone();
        assert_eq!(recovered.failure, None);
        drop(store);
        let store = bench.open_whole();
        assert!(finals.iter().all(|done| holds(&store, done)));
    }
}

#[test]
fn a_store_closes_on_a_full_disk_and_is_whole_afterwards() {
    let mut bench = Bench::new();
    let store = bench.open_whole();
    let finals = bench.grow(&store, 2);
    bench.config.switch.set(Some(DiskFault::Full));
    bench.chain.transfers = 100;
    bench.chain.grow(1);
    bench.chain.writes.drain(..).chain([vote_at(Height(4))]).for_each(|write| store.write(write));
    drop(store);
    bench.config.switch.set(None);
    let store = bench.open_whole();
    assert!(finals.iter().all(|done| holds(&store, done)));
    assert_eq!(voted_height(&store), Some(Height(3)));
}

#[test]
fn a_download_resumes_and_its_snapshot_replaces_the_ledger() {
    let mut bench = Bench::new();
    bench.fill(1);
    let later = bench.chain.grow(12).into_iter().filter(|done| done.head.header.shard.0 == 1);
    let later: Vec<_> = later.collect();
    let at = later[..10].iter().rposition(|done| done.snapshot.is_some()).unwrap();
    let snapshot = later[at].snapshot.clone().unwrap();
    let (shard, height, part) = (ShardId(1), snapshot.manifest.height(), snapshot.parts[0].clone());
    write_durably(
        &bench.open_whole(),
        [Write::Part { shard, height, index: 0, part: part.clone() }],
    );

    let store = bench.open_whole();
    assert_eq!(store.part(shard, height, 0), Some(part));
    assert_eq!(store.manifest(shard), None);
    write_durably(&store, [Write::Install(snapshot.clone(), Arc::new(snapshot.ledger()))]);
    drop(store);
    assert_eq!(bench.files(1, "parts"), Vec::<PathBuf>::new());
    let store = bench.open_whole();
    assert_same_ledger(&store.ledger(shard).unwrap(), &later[at].ledger);
    write_durably(&store, later[at + 1..].iter().cloned().map(Write::Final));
    drop(store);
    let store = bench.open_whole();
    assert!(later[at + 1..].iter().all(|done| holds(&store, done)) && !holds(&store, &later[at]));
    assert_same_ledger(&store.ledger(shard).unwrap(), &bench.chain.ledgers[1]);
}

#[test]
fn a_snapshot_that_could_not_be_written_is_made_again_after_a_restart() {
    let (mut bench, shard) = (Bench::new(), ShardId(1));
    let store = bench.open_whole();
    let finals = bench.chain.grow(8);
    let finals = Vec::from_iter(finals.iter().filter(|done| done.head.header.shard == shard));
    let manifest = &finals.iter().find_map(|done| done.snapshot.as_ref()).unwrap().manifest;
    let folder = Folder::new(&bench.config.path, bench.config.chain, Default::default());
    let in_the_way =
        folder.file(shard, manifest.height(), Kind::Snapshot).with_added_extension("new");
    fs::create_dir_all(&in_the_way).unwrap();
    write_durably(&store, bench.chain.writes.drain(..));
    drop(store);
    fs::remove_dir(in_the_way).unwrap();

    let store = bench.open_whole();
    assert_same_ledger(&store.ledger(ShardId(0)).unwrap(), &bench.chain.ledgers[0]);
    let saved = store.ledger(shard).map_or(Height(0), |ledger| ledger.state().height());
    let replayed = finals.into_iter().filter(|done| done.head.header.height > saved);
    write_durably(&store, replayed.cloned().map(Write::Final));
    assert!(store.part(shard, manifest.height(), 0).is_some());
}

#[test]
fn transfers_are_located_in_open_and_closed_segments() {
    let mut bench = Bench::new();
    bench.chain.transfers = 300;
    bench.config.budget_bytes = 40 << 20;
    let store = bench.open_whole();
    let finals = bench.grow(&store, 6);
    let mut expected = BTreeMap::<Hash, Whereabouts>::new();
    for done in &finals {
        let (body, at) = (done.block.body(), (done.head.header.shard, done.head.header.height));
        for transfer in &body.transfers {
            let credited = (transfer.recipient.shard(2) == at.0).then_some(at);
            expected.insert(transfer.id(), Whereabouts { debited: Some(at), credited });
        }
        for receipt in body.extras.batches.iter().flat_map(|batch| &batch.receipts) {
            expected.get_mut(&receipt.transfer).unwrap().credited = Some(at);
        }
    }
    expected.extend(
        [Hash::ZERO, Hash([0x80; 32]), Hash([0xff; 32])].map(|id| (id, Whereabouts::default())),
    );
    let check = |store: DiskStore| {
        expected.iter().for_each(|(id, place)| assert_eq!(store.reader().locate(*id), *place));
    };
    check(store);
    check(bench.open_whole());
    edit(&bench.files(0, "ids")[0], |bytes| bytes[100] ^= 1);
    let store = bench.open();
    assert!(store.recovery().set_aside[0].contains(".ids"));
    check(store);
}

#[test]
fn a_dump_of_an_open_store_unpacks_to_the_same_blocks_and_ledgers() {
    let mut bench = Bench::new();
    let store = bench.open_whole();
    let finals = bench.grow(&store, 8);
    let (mut dump, chain) = (Vec::new(), bench.config.chain);
    store.reader().dump(&mut dump).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let target = |name: &str| folder.path().join(name);
    unpack(&dump[..], &target("whole"), chain).unwrap();
    let archive = Archive::open(&target("whole"), chain).unwrap();
    assert_eq!((archive.damage(), archive.decisions()), (&[][..], &store.decisions()[..]));
    for done in &finals {
        let stored = archive.final_block(done.head.header.shard, done.head.header.height);
        assert_eq!(stored.unwrap().unwrap().encoded, wire::encode(&done.block));
    }
    assert_same_ledger(archive.ledger(ShardId(1)).unwrap(), &bench.chain.ledgers[1]);

    let cut = unpack(&dump[..dump.len() - 1], &target("cut"), chain);
    assert!(matches!(cut, Err(StoreError::Dump(_))));
    let foreign = unpack(&dump[..], &target("foreign"), Hash::ZERO);
    assert!(matches!(foreign, Err(StoreError::OtherChain { .. })));
    assert!(matches!(unpack(&dump[..], &target("whole"), chain), Err(StoreError::NotEmpty { .. })));
}
