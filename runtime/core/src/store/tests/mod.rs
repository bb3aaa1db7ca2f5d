mod crashes;
mod damage;
mod keeping;
mod paging;
mod pruning;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use spchain_actors::{Record, RecordKey, Store, VoteRecord, Write};
use spchain_proto::{Final, Height, Ledger, NodeId, Scheme, ShardId, wire};
use tempfile::TempDir;

use super::folder::entries;
use super::sample::SampleChain;
use super::{DiskStore, Recovery, StoreConfig};

const PATIENCE: Duration = Duration::from_secs(120);
const NODES: [NodeId; 2] = [NodeId(0), NodeId(1)];
const VOTES: RecordKey = RecordKey::Votes(NodeId(0), ShardId(0));

/// A chain, and a folder for its store.
struct Bench {
    chain: SampleChain,
    config: StoreConfig,
    _folder: TempDir,
}

impl Bench {
    fn new() -> Self {
        Self::of(SampleChain::new(Scheme::StandIn))
    }

    fn of(chain: SampleChain) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config =
            StoreConfig::new(folder.path().join("store"), chain.verifier.chain(), NODES.into());
        Self { chain, config, _folder: folder }
    }

    fn open(&self) -> DiskStore {
        DiskStore::open(self.config.clone()).unwrap()
    }

    fn open_whole(&self) -> DiskStore {
        let store = self.open();
        assert_eq!(*store.recovery(), Recovery::default());
        store
    }

    fn path(&self, name: &str) -> PathBuf {
        self.config.path.join(name)
    }

    /// Adds blocks to both shards, each pair durably and with a vote.
    fn grow(&mut self, store: &DiskStore, blocks: usize) -> Vec<Arc<Final>> {
        let mut all = Vec::new();
        for _ in 0..blocks {
            all.extend(self.chain.grow(1));
            let vote = vote_at(self.chain.state(ShardId(0)).height().next());
            write_durably(store, self.chain.writes.drain(..).chain([vote]));
        }
        all
    }

    /// Leaves a closed store of so many blocks a shard.
    fn fill(&mut self, blocks: usize) -> Vec<Arc<Final>> {
        self.grow(&self.open_whole(), blocks)
    }

    /// The files of a shard that have this extension, in order of height.
    fn files(&self, shard: u32, extension: &str) -> Vec<PathBuf> {
        let all = contents(&self.path(&format!("shards/{shard}"))).into_keys();
        all.filter(|path| path.extension().unwrap() == extension).collect()
    }
}

fn vote_at(height: Height) -> Write {
    Write::Record(VOTES, Arc::new(Record::Votes(VoteRecord { height, ..VoteRecord::default() })))
}

fn voted_height(store: &DiskStore) -> Option<Height> {
    match &*store.record(VOTES)? {
        Record::Votes(record) => Some(record.height),
        other => panic!("{other:?}"),
    }
}

fn write_durably(store: &DiskStore, writes: impl IntoIterator<Item = Write>) {
    writes.into_iter().for_each(|write| store.write(write));
    assert!(store.wait(store.commit(), PATIENCE));
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    entries(folder).unwrap().into_iter().flat_map(read).collect()
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn holds(store: &DiskStore, done: &Final) -> bool {
    let stored = store.final_block(done.head.header.shard, done.head.header.height);
    stored.is_some_and(|stored| wire::encode(&stored) == wire::encode(&done.final_block()))
}

#[track_caller]
fn assert_same_ledger(found: &Ledger, expected: &Ledger) {
    let parts = |ledger: &Ledger| {
        let outbox = SampleChain::SHARDS.map(|to| Vec::from_iter(ledger.outbox(to, 0).cloned()));
        let unrecorded = Vec::from_iter(ledger.unrecorded(Height(0)).cloned());
        let accounts = Vec::from_iter(ledger.state().accounts());
        (ledger.head().cloned(), ledger.state().metadata().clone(), accounts, outbox, unrecorded)
    };
    assert_eq!(parts(found), parts(expected));
}
