//! A host's store, in which what is written and what is durable are two things.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::Rng;
use rand::seq::SliceRandom;
use spchain_actors::{Amnesia, MemoryStore, Record, RecordKey, Store, Write};
use spchain_proto::{
    Block, CertifiedDecision, Epoch, FinalBlock, Hash, Height, Ledger, Manifest, NodeId, Part,
    ShardId, Snapshot,
};

use crate::fault::{Corruption, StoreFile};

/// A lost write takes so many blocks, as a sector of small ones would.
const BLOCKS_IN_A_SECTOR: u64 = 3;

/// The records lie apart from the chain, as on a live host, so that damage can take either.
#[derive(Clone, Default)]
pub struct Disk {
    records: MemoryStore,
    chain: MemoryStore,
    hidden: RefCell<Hidden>,
}

/// What silent faults have taken from the chain, until it is written again.
#[derive(Clone, Default)]
struct Hidden {
    blocks: BTreeSet<(ShardId, Height)>,
    snapshots: BTreeSet<(ShardId, Height)>,
    /// What stands in for each of these shards' ledgers.
    ledgers: BTreeMap<ShardId, Option<Arc<Ledger>>>,
    /// How far each had come.
    reached: BTreeMap<ShardId, Height>,
    /// All that are left.
    decisions: Option<Vec<Arc<CertifiedDecision>>>,
}

/// What a fault took from a disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Loss {
    /// The ledger was at this height.
    Blocks(ShardId, Height),
    Ledger(ShardId, Height),
    Snapshot(ShardId, Height),
    /// Through this epoch.
    Decisions(Epoch),
    Votes,
}

impl Disk {
    pub fn write(&self, write: Write) {
        let hidden = &mut *self.hidden.borrow_mut();
        let ledger = match &write {
            Write::Record(..) => return self.records.write(write),
            Write::Final(done) => Some(&done.ledger),
            Write::Install(_, ledger) => Some(ledger),
            Write::Decision(decision) if let Some(left) = &mut hidden.decisions => {
                return left.push(decision.clone());
            }
            _ => None,
        };
        if let Some(state) = ledger.map(|ledger| ledger.state()) {
            hidden.ledgers.remove(&state.shard());
            hidden.snapshots.remove(&(state.shard(), state.height()));
            if matches!(write, Write::Final(_)) {
                hidden.blocks.remove(&(state.shard(), state.height()));
            }
        }
        self.chain.write(write);
    }

    pub fn ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        let stand_in = self.hidden.borrow().ledgers.get(&shard).cloned();
        stand_in.unwrap_or_else(|| self.chain.ledger(shard))
    }

    pub fn final_block(&self, shard: ShardId, height: Height) -> Option<FinalBlock> {
        let is_hidden = self.hidden.borrow().blocks.contains(&(shard, height));
        self.chain.final_block(shard, height).filter(|_| !is_hidden)
    }

    pub fn manifest(&self, shard: ShardId) -> Option<Arc<Manifest>> {
        let hidden = &self.hidden.borrow().snapshots;
        self.chain.manifest(shard).filter(|one| !hidden.contains(&(shard, one.height())))
    }

    pub fn decisions(&self) -> Vec<Arc<CertifiedDecision>> {
        self.hidden.borrow().decisions.clone().unwrap_or_else(|| self.chain.decisions())
    }

    /// What a live host makes of a damaged store: it sets the damaged parts aside.
    pub fn damage(&mut self, nodes: &[NodeId], chain_too: bool) {
        self.records = MemoryStore::default();
        let amnesia = Arc::new(Record::Amnesia(Amnesia::Unbounded));
        for node in nodes {
            self.records.write(Write::Record(RecordKey::Amnesia(*node), amnesia.clone()));
        }
        if chain_too {
            (self.chain, self.hidden) = Default::default();
        }
    }

    /// Takes what a live host would find lacking after this fault, and nobody gives it back before
    /// its actors start. None if the disk holds no such thing.
    pub fn corrupt(
        &mut self,
        (how, file): (Corruption, StoreFile),
        (nodes, shard): (&[NodeId], ShardId),
        random: &mut impl Rng,
    ) -> Option<Loss> {
        let height = self.ledger(shard).map(|ledger| ledger.state().height());
        let snapshot = self.manifest(shard).map(|manifest| manifest.height());
        match file {
            StoreFile::Votes => {
                self.damage(nodes, false);
                Some(Loss::Votes)
            }
            StoreFile::Decisions => {
                let mut left = self.decisions();
                let last = left.choose(random)?.decision.epoch;
                let all = Epoch(left.len() as u64);
                left.truncate(last.0 as usize - 1);
                self.hidden.get_mut().decisions = Some(left);
                Some(Loss::Decisions(all))
            }
            StoreFile::Snapshot => {
                self.hidden.get_mut().snapshots.insert((shard, snapshot?));
                Some(Loss::Snapshot(shard, snapshot?))
            }
            StoreFile::Ledger => {
                let height = height?;
                self.rewind(shard);
                Some(Loss::Ledger(shard, height))
            }
            StoreFile::Blocks => {
                let (after, last) = (snapshot.unwrap_or_default(), height?);
                let first = (after < last).then(|| random.gen_range(after.0 + 1..=last.0))?;
                let count = match how {
                    Corruption::Flip => 1,
                    Corruption::LostWrite => BLOCKS_IN_A_SECTOR,
                    Corruption::Rollback => u64::MAX,
                };
                // After a kill a live ledger lags too, and needs those blocks.
                self.rewind(shard);
                let lost = (first..=last.0).take(count as usize).map(|one| (shard, Height(one)));
                self.hidden.get_mut().blocks.extend(lost);
                Some(Loss::Blocks(shard, last))
            }
            StoreFile::Ids | StoreFile::Evidence | StoreFile::Format => None,
        }
    }

    /// Sets a ledger back to the newest snapshot.
    fn rewind(&mut self, shard: ShardId) {
        let height = self.ledger(shard).map_or(Height(0), |ledger| ledger.state().height());
        let reached = self.hidden.get_mut().reached.entry(shard).or_default();
        *reached = height.max(*reached);
        let snapshot = self.manifest(shard).and_then(|manifest| {
            let part = |index| self.chain.part(shard, manifest.height(), index);
            let parts = (0..manifest.part_count()).map(part).collect::<Option<_>>()?;
            Some(Snapshot { manifest, parts })
        });
        self.hidden.get_mut().ledgers.insert(shard, snapshot.map(|one| Arc::new(one.ledger())));
    }
}

/// What a running process reads: the disk as it was at the start, and its own writes since.
pub struct Cache {
    view: Disk,
    unsynced: RefCell<Vec<Write>>,
}

impl Cache {
    pub fn over(disk: &Disk) -> Self {
        Self { view: disk.clone(), unsynced: RefCell::default() }
    }

    /// The writes since the last call.
    pub fn take_writes(&self) -> Vec<Write> {
        self.unsynced.take()
    }
}

impl Store for Cache {
    fn write(&self, write: Write) {
        self.view.write(write.clone());
        self.unsynced.borrow_mut().push(write);
    }

    fn record(&self, key: RecordKey) -> Option<Arc<Record>> {
        self.view.records.record(key)
    }

    fn ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        self.view.ledger(shard)
    }

    fn block(&self, shard: ShardId, hash: Hash) -> Option<Arc<Block>> {
        self.view.chain.block(shard, hash)
    }

    fn final_block(&self, shard: ShardId, height: Height) -> Option<FinalBlock> {
        self.view.final_block(shard, height)
    }

    fn manifest(&self, shard: ShardId) -> Option<Arc<Manifest>> {
        self.view.manifest(shard)
    }

    fn part(&self, shard: ShardId, height: Height, index: u32) -> Option<Arc<Part>> {
        self.view.chain.part(shard, height, index)
    }

    fn decisions(&self) -> Vec<Arc<CertifiedDecision>> {
        self.view.decisions()
    }

    fn loose_parts(&self, shard: ShardId) -> Vec<Arc<Part>> {
        self.view.chain.loose_parts(shard)
    }

    fn reached(&self, shard: ShardId) -> Height {
        self.view.hidden.borrow().reached.get(&shard).copied().unwrap_or_default()
    }
}
