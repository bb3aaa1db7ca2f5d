//! Stores that are refused, and stores that are mended.

use spchain_actors::Amnesia;
use spchain_proto::Hash;

use super::*;
use crate::store::{Archive, Lack, STORE_FORMAT, StoreError};

fn has_amnesia(store: &DiskStore) -> bool {
    let marks = NODES.map(|node| store.record(RecordKey::Amnesia(node)));
    assert_eq!(marks[0], marks[1]);
    marks[0].as_deref() == Some(&Record::Amnesia(Amnesia::Unbounded))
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
        |bench| edit(&bench.path("votes.journal"), |bytes| *bytes.last_mut().unwrap() ^= 1),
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

fn filled(blocks: usize) -> (Bench, Vec<Arc<Final>>) {
    let mut bench = Bench::new();
    let finals = bench.fill(blocks);
    (bench, finals)
}

fn put_back(whole: &BTreeMap<PathBuf, Vec<u8>>, bench: &Bench) {
    fs::remove_dir_all(&bench.config.path).unwrap();
    for (path, bytes) in whole {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

#[test]
fn a_flipped_bit_in_a_block_file_costs_at_most_its_own_block() {
    let (bench, finals) = filled(6);
    let (path, whole) = (bench.files(1, "blocks").remove(0), contents(&bench.config.path));
    // The header, the first frame's length and checksum, and places all over the file.
    let size = whole[&path].len();
    for at in [0, 9, 20, 45, 56, 57, 59, 61].into_iter().chain((1..=12).map(|n| size * n / 12 - 1))
    {
        put_back(&whole, &bench);
        edit(&path, |bytes| bytes[at] ^= 4);
        let archive = Archive::open(&bench.config.path, bench.config.chain).unwrap();
        assert!(archive.damage()[0].contains(path.to_str().unwrap()));
        drop(archive);

        let store = bench.open();
        let lost = Vec::from_iter(finals.iter().filter(|done| !holds(&store, done)));
        assert_eq!(lost.len(), usize::from(at >= 56), "byte {at}");
        let lack = |done: &&Arc<Final>| {
            Lack::Blocks(ShardId(1), done.head.header.height..=done.head.header.height)
        };
        assert_eq!(store.lacks(), Vec::from_iter(lost.iter().map(lack)));
        assert!(!has_amnesia(&store) && voted_height(&store) == Some(Height(7)));
        assert_same_ledger(&store.ledger(ShardId(1)).unwrap(), &bench.chain.ledgers[1]);
        drop(store);
        assert_eq!(bench.open_whole().lacks().len(), lost.len(), "it is not forgotten");
    }
}

#[test]
fn a_file_that_was_deleted_or_put_back_is_missed_and_the_chain_goes_on() {
    for is_deleted in [false, true] {
        let (mut bench, _) = filled(2);
        let path = bench.files(0, "blocks").remove(0);
        let earlier = fs::read(&path).unwrap();
        bench.fill(2);
        if is_deleted { fs::remove_file(&path) } else { fs::write(&path, earlier) }.unwrap();
        fs::remove_dir_all(bench.path("ledger")).unwrap();
        let later = bench.fill(1);
        let (store, first) = (bench.open_whole(), if is_deleted { 1 } else { 3 });
        assert_eq!(store.lacks(), [Lack::Blocks(ShardId(0), Height(first)..=Height(4))]);
        assert!(later.iter().all(|done| holds(&store, done)));
    }
}

#[test]
fn a_damaged_journal_costs_the_votes_only_if_it_has_lost_one_that_counts() {
    let mut bench = Bench::new();
    bench.fill(6);
    let (path, whole) = (bench.path("votes.journal"), contents(&bench.config.path));
    let (size, mut spared) = (whole[&path].len(), 0);
    for at in (0..=20).map(|n| (size - 1) * n / 20) {
        put_back(&whole, &bench);
        edit(&path, |bytes| bytes[at] ^= 1);
        let store = bench.open();
        assert_eq!(store.recovery().set_aside.len(), 1);
        assert_eq!(voted_height(&store), (!has_amnesia(&store)).then_some(Height(7)));
        assert!(has_amnesia(&store) || (1..size - 1).contains(&at));
        spared += usize::from(!has_amnesia(&store));
    }
    // The header, the last vote and the tails of block files count.
    assert!(spared >= 15, "{spared}");
}

#[test]
fn a_record_that_no_later_one_replaced_is_missed() {
    let (mut bench, other) = (Bench::new(), RecordKey::Votes(NodeId(1), ShardId(1)));
    let (store, path) = (bench.open_whole(), bench.path("votes.journal"));
    write_durably(&store, [Write::Record(other, Arc::new(Record::Votes(VoteRecord::default())))]);
    let end = fs::read(&path).unwrap().len();
    bench.grow(&store, 2);
    let killed = fs::read(&path).unwrap();
    drop(store);
    fs::write(&path, killed).unwrap();
    edit(&path, |bytes| bytes[end - 1] ^= 1);
    assert!(has_amnesia(&bench.open()));
}

#[test]
fn equal_records_of_many_nodes_do_not_cancel_in_the_journals_checksum() {
    let mut bench = Bench::new();
    bench.config.nodes = (0..128).map(NodeId).collect();
    let (store, path) = (bench.open_whole(), bench.path("votes.journal"));
    let mut ends = Vec::new();
    for height in (1..=12).map(Height) {
        let record = Arc::new(Record::Votes(VoteRecord { height, ..VoteRecord::default() }));
        let write =
            |node: &NodeId| Write::Record(RecordKey::Votes(*node, ShardId(0)), record.clone());
        write_durably(&store, bench.config.nodes.iter().map(write));
        let end = fs::read(&path).unwrap().len();
        write_durably(&store, [Write::Record(RecordKey::Proposals(NodeId(0)), record.clone())]);
        ends.push((end, fs::read(&path).unwrap()));
    }
    drop(store);
    for (end, mut killed) in ends {
        killed[end - 1] ^= 1;
        fs::write(&path, killed).unwrap();
        assert!(bench.open().recovery().amnesia);
    }
}

#[test]
fn a_deleted_snapshot_and_a_deleted_proof_are_missed_once() {
    let mut bench = Bench::new();
    let finals = bench.fill(8);
    write_durably(&bench.open_whole(), [Write::Fork(finals[0].head.certificate.clone())]);
    let gone = [bench.files(1, "snapshot").pop().unwrap(), bench.path("evidence.log")];
    gone.iter().for_each(|path| fs::remove_file(path).unwrap());
    let damage =
        || Archive::open(&bench.config.path, bench.config.chain).unwrap().damage().to_vec();
    let named = damage()
        .into_iter()
        .zip(&gone)
        .filter(|(text, path)| text.starts_with(path.to_str().unwrap()));
    assert_eq!(named.count(), 2);
    assert!(matches!(bench.open().lacks()[..], [Lack::Snapshot(ShardId(1), _)]));
    assert_eq!(damage(), [""; 0]);
}

#[test]
fn a_whole_copy_of_a_file_that_was_split_brings_its_blocks_back() {
    let (bench, finals) = filled(8);
    let path = bench.files(1, "blocks").remove(0);
    let whole = fs::read(&path).unwrap();
    edit(&path, |bytes| [1, 2].into_iter().for_each(|third| bytes[third * whole.len() / 3] ^= 1));
    assert_eq!(bench.open().lacks().len(), 2);
    fs::write(&path, whole).unwrap();
    let store = bench.open_whole();
    assert!(store.lacks().is_empty() && finals.iter().all(|done| holds(&store, done)));
}

#[test]
fn a_body_that_was_voted_for_outlasts_the_damage_around_it() {
    let (bench, _) = filled(4);
    let body = bench.chain.seal(ShardId(1)).block().clone();
    write_durably(&bench.open_whole(), [Write::Block(body.clone())]);
    edit(&bench.files(1, "blocks")[0], |bytes| bytes[100] ^= 1);
    for _ in 0..2 {
        assert!(bench.open().block(ShardId(1), body.hash()).is_some());
    }
}

#[test]
fn any_flipped_bit_of_the_format_file_is_mended_or_names_the_file() {
    let (bench, _) = filled(1);
    let path = bench.path("format.json");
    let whole = fs::read(&path).unwrap();
    let hex_letter = whole.iter().rposition(u8::is_ascii_lowercase).unwrap();
    let spread = (0..whole.len()).step_by(4).map(|at| (at + 3, at % 7));
    for (at, bit) in spread.chain([(11, 2), (hex_letter, 5)]) {
        edit(&path, |bytes| bytes[at.min(whole.len() - 1)] ^= 1 << bit);
        match DiskStore::open(bench.config.clone()) {
            Ok(store) => assert!(store.lacks().is_empty() && !has_amnesia(&store)),
            Err(error) => {
                assert!(at == 11 && error.to_string().contains("format.json"), "{error}");
                fs::remove_file(&path).unwrap();
                bench.open_whole();
            }
        }
        assert_eq!(fs::read(&path).unwrap(), whole, "byte {at}");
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
        put_back(&whole, &bench);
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
        let recoveries = entries(&bench.path("damaged")).unwrap().into_iter();
        assert_eq!(recoveries.filter(|path| path.is_dir()).count(), round.min(3));
    }
    bench.open_whole();
}
