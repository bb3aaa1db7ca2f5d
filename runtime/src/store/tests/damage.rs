//! Stores that are refused, and stores that are mended.

use spchain_actors::Amnesia;
use spchain_proto::Hash;

use super::*;
use crate::store::{Archive, STORE_FORMAT, StoreError};

fn has_amnesia(store: &DiskStore) -> bool {
    let marks = NODES.map(|node| store.record(RecordKey::Amnesia(node)));
    assert_eq!(marks[0], marks[1]);
    marks[0].as_deref() == Some(&Record::Amnesia(Amnesia::Unbounded))
}

fn flip_middle(bytes: &mut [u8]) {
    bytes[bytes.len() / 2] ^= 1;
}

#[test]
fn a_newer_format_and_another_chain_are_refused_and_left_untouched() {
    let mut bench = Bench::new();
    bench.fill(7);
    let refusals = |config: &StoreConfig| {
        let before = contents(&config.path);
        let errors = [
            DiskStore::open(config.clone()).err(),
            Archive::open(&config.path, config.chain).err(),
        ];
        assert!(contents(&config.path) == before);
        errors.map(Option::unwrap)
    };
    for error in refusals(&StoreConfig { chain: Hash::ZERO, ..bench.config.clone() }) {
        assert!(
            matches!(error, StoreError::OtherChain { found, .. } if found == bench.config.chain)
        );
    }
    let newer = format!(r#"{{"format": {}, "network": "named otherwise"}}"#, STORE_FORMAT + 1);
    fs::write(bench.path("format.json"), newer).unwrap();
    for error in refusals(&bench.config) {
        assert!(
            matches!(error, StoreError::NewerFormat { found, .. } if found == STORE_FORMAT + 1)
        );
    }
}

#[test]
fn an_open_store_is_refused_to_a_second_host_and_to_a_reader() {
    let bench = Bench::new();
    let _store = bench.open_whole();
    assert!(matches!(DiskStore::open(bench.config.clone()), Err(StoreError::InUse { .. })));
    let archive = Archive::open(&bench.config.path, bench.config.chain);
    assert!(matches!(archive, Err(StoreError::InUse { .. })));
}

#[test]
fn lost_votes_give_every_node_amnesia_for_good() {
    let losses: [fn(&mut Bench); 5] = [
        |bench| fs::remove_file(bench.path("votes.journal")).unwrap(),
        |bench| edit(&bench.path("votes.journal"), |bytes| flip_middle(bytes)),
        |bench| edit(&bench.path("votes.journal"), |bytes| bytes.truncate(bytes.len() - 1)),
        // A recovery that was killed once it had made an empty journal.
        |bench| {
            fs::remove_file(bench.path("votes.journal")).unwrap();
            crate::store::journal::Journal::open(bench.path("votes.journal"), Default::default())
                .unwrap();
        },
        |bench| {
            fs::remove_dir_all(&bench.config.path).unwrap();
            bench.config.ran_before = true;
        },
    ];
    for lose in losses {
        let mut bench = Bench::new();
        bench.fill(2);
        assert!(!has_amnesia(&bench.open_whole()));
        lose(&mut bench);
        let store = bench.open();
        assert!(store.recovery().amnesia && has_amnesia(&store) && voted_height(&store).is_none());
        drop(store);
        assert!(has_amnesia(&bench.open_whole()));
    }
}

#[test]
fn another_hosts_store_gives_amnesia_once() {
    let mut bench = Bench::new();
    bench.fill(2);
    bench.config.nodes = vec![NodeId(7)];
    let store = bench.open();
    assert!(store.recovery().amnesia && store.record(RecordKey::Amnesia(NodeId(7))).is_some());
    drop(store);
    bench.open_whole();
}

#[test]
fn a_damaged_block_file_is_moved_aside_and_its_blocks_are_taken_again() {
    let harms: [fn(&mut Vec<u8>); 4] = [
        |bytes| flip_middle(bytes),
        |bytes| bytes.truncate(bytes.len() - 1),
        |bytes| bytes.clear(),
        |bytes| bytes[20] ^= 1,
    ];
    for harm in harms {
        let mut bench = Bench::new();
        let finals = bench.fill(2);
        let path = bench.files(1, "blocks").remove(0);
        edit(&path, harm);
        let harmed = fs::read(&path).unwrap();
        let archive = Archive::open(&bench.config.path, bench.config.chain).unwrap();
        assert!(archive.damage()[0].contains(path.to_str().unwrap()));
        drop(archive);
        // The journal would mend the end of this file.
        let mut journal =
            crate::store::journal::Journal::open(bench.path("votes.journal"), Default::default())
                .unwrap();
        journal.remove(u64::MAX << 31 | 1);
        journal.sync().unwrap();
        drop(journal);

        let store = bench.open();
        assert!(!has_amnesia(&store) && voted_height(&store) == Some(Height(3)));
        assert!(contents(&bench.path("damaged")).values().any(|bytes| *bytes == harmed));
        assert!(store.ledger(ShardId(1)).is_none(), "a ledger is never ahead of its blocks");
        assert!(finals.iter().all(|done| holds(&store, done) == (done.head.header.shard.0 == 0)));
        write_durably(&store, finals.iter().cloned().map(Write::Final));
        drop(store);
        let store = bench.open_whole();
        assert!(finals.iter().all(|done| holds(&store, done)));
        assert_same_ledger(&store.ledger(ShardId(1)).unwrap(), &bench.chain.ledgers[1]);
    }
}

#[test]
fn a_ledger_that_is_damaged_anywhere_is_never_wrong() {
    let mut bench = Bench::new();
    let finals = bench.fill(8);
    let whole = contents(&bench.config.path);
    let used = whole[&bench.path("ledger/db")].iter().rposition(|byte| *byte != 0).unwrap();
    let mut set_aside = 0;
    for (name, place) in
        (0..8).map(|step| ("ledger/db", used * step / 8)).chain([("ledger/conf", 3)])
    {
        fs::remove_dir_all(&bench.config.path).unwrap();
        for (path, bytes) in &whole {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        edit(&bench.path(name), |bytes| bytes[place] ^= 0x55);
        let store = bench.open();
        set_aside += store.recovery().set_aside.len();
        for shard in SampleChain::SHARDS {
            let ledger = store.ledger(shard).unwrap();
            let done = finals.iter().find(|done| done.block.hash() == ledger.state().hash());
            assert_same_ledger(&ledger, &done.unwrap().ledger);
        }
        assert!(finals.iter().all(|done| holds(&store, done)) && !has_amnesia(&store));
    }
    assert!(set_aside > 0);
}

#[test]
fn a_store_of_garbage_starts_afresh_and_keeps_few_recoveries() {
    let mut bench = Bench::new();
    bench.fill(7);
    for round in 1..=5 {
        let live = contents(&bench.config.path)
            .into_keys()
            .filter(|path| !path.starts_with(bench.path("damaged")));
        live.for_each(|path| edit(&path, |bytes| bytes.fill(0xa5)));
        let store = bench.open();
        assert!(
            has_amnesia(&store)
                && store.ledger(ShardId(0)).is_none()
                && store.decisions().is_empty()
        );
        assert_eq!(entries(&bench.path("damaged")).unwrap().len(), round.min(3));
    }
    bench.open_whole();
}
