//! A store in memory, for simulations and tests.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use spchain_proto::{
    Block, CertifiedDecision, FinalBlock, Hash, Height, Ledger, Manifest, Part, ShardId, Snapshot,
};

use crate::store::{Record, RecordKey, Store, Write};

const SNAPSHOTS_KEPT: usize = 3;

/// It prunes as early as [`Store`] allows, so that tests meet pruned peers. Evidence and forks are
/// not kept; the events report them.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore(RefCell<Contents>);

#[derive(Clone, Debug, Default)]
struct Contents {
    records: BTreeMap<RecordKey, Arc<Record>>,
    shards: BTreeMap<ShardId, Shard>,
    decisions: Vec<Arc<CertifiedDecision>>,
}

#[derive(Clone, Debug, Default)]
struct Shard {
    ledger: Option<Arc<Ledger>>,
    blocks: BTreeMap<Hash, Arc<Block>>,
    finals: BTreeMap<Height, FinalBlock>,
    snapshots: BTreeMap<Height, Arc<Snapshot>>,
    loose_parts: BTreeMap<(Height, u32), Arc<Part>>,
}

impl Shard {
    fn advance(&mut self, ledger: &Arc<Ledger>, snapshot: Option<&Arc<Snapshot>>) {
        let height = ledger.state().height();
        self.ledger = Some(ledger.clone());
        self.blocks.retain(|_, block| block.header().height > height);
        self.loose_parts.retain(|(of, _), _| *of > height);
        self.snapshots.extend(snapshot.map(|snapshot| (height, snapshot.clone())));
        if self.snapshots.len() > SNAPSHOTS_KEPT {
            self.snapshots.pop_first();
            let oldest = self.snapshots.keys().next().copied().unwrap_or_default();
            self.finals = self.finals.split_off(&oldest);
        }
    }
}

impl MemoryStore {
    fn read<T>(&self, shard: ShardId, read: impl FnOnce(&Shard) -> Option<T>) -> Option<T> {
        self.0.borrow().shards.get(&shard).and_then(read)
    }
}

impl Store for MemoryStore {
    fn write(&self, write: Write) {
        let Contents { records, shards, decisions } = &mut *self.0.borrow_mut();
        match write {
            Write::Record(key, record) => _ = records.insert(key, record),
            Write::Block(block) => {
                shards.entry(block.header().shard).or_default().blocks.insert(block.hash(), block);
            }
            Write::Final(done) => {
                let shard = shards.entry(done.head.header.shard).or_default();
                shard.finals.insert(done.head.header.height, done.final_block());
                shard.advance(&done.ledger, done.snapshot.as_ref());
            }
            Write::Part { shard, height, index, part } => {
                shards.entry(shard).or_default().loose_parts.insert((height, index), part);
            }
            Write::Install(snapshot, ledger) => {
                let shard = shards.entry(snapshot.manifest.shard()).or_default();
                shard.advance(&ledger, Some(&snapshot));
            }
            Write::Decision(decision) => decisions.push(decision),
            Write::Evidence(_) | Write::Fork(_) => {}
        }
    }

    fn record(&self, key: RecordKey) -> Option<Arc<Record>> {
        self.0.borrow().records.get(&key).cloned()
    }

    fn ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        self.read(shard, |shard| shard.ledger.clone())
    }

    fn block(&self, shard: ShardId, hash: Hash) -> Option<Arc<Block>> {
        self.read(shard, |shard| shard.blocks.get(&hash).cloned())
    }

    fn final_block(&self, shard: ShardId, height: Height) -> Option<FinalBlock> {
        self.read(shard, |shard| shard.finals.get(&height).cloned())
    }

    fn manifest(&self, shard: ShardId) -> Option<Arc<Manifest>> {
        self.read(shard, |shard| shard.snapshots.values().last().map(|one| one.manifest.clone()))
    }

    fn part(&self, shard: ShardId, height: Height, index: u32) -> Option<Arc<Part>> {
        self.read(shard, |shard| {
            let whole = shard.snapshots.get(&height).and_then(|one| one.parts.get(index as usize));
            whole.or(shard.loose_parts.get(&(height, index))).cloned()
        })
    }

    fn loose_parts(&self, shard: ShardId) -> Vec<Arc<Part>> {
        self.read(shard, |shard| Some(shard.loose_parts.values().cloned().collect()))
            .unwrap_or_default()
    }

    fn decisions(&self) -> Vec<Arc<CertifiedDecision>> {
        self.0.borrow().decisions.clone()
    }
}
