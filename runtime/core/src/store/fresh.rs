//! What reads must see and the files do not hold yet, and the little that always stays in memory.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use spchain_actors::{Record, Write};
use spchain_proto::{
    Block, CertifiedDecision, Checkpoint, Epoch, FinalBlock, Hash, Height, Ledger, Part, ShardId,
};

use super::mending::Mend;
use super::snapshots::NEWEST_KEPT;
use super::survey::Strays;

#[derive(Default)]
pub(super) struct Fresh {
    /// What the writer has yet to take, and how many writes there have been.
    pub queue: Vec<Write>,
    pub written: u64,
    /// Whether somebody waits for the queue.
    pub wanted: bool,
    pub closing: bool,
    pub records: HashMap<u64, Arc<Record>>,
    pub decisions: Vec<Arc<CertifiedDecision>>,
    /// The decisions after one that is lacking, and the last that the store held when it was opened.
    pub strays: Strays,
    pub last_epoch: Epoch,
    /// What the keeper has yet to write of what was fetched again.
    pub mend: Option<Mend>,
    pub shards: HashMap<ShardId, FreshShard>,
}

#[derive(Default)]
pub(super) struct FreshShard {
    pub ledger: Option<Arc<Ledger>>,
    pub blocks: HashMap<Hash, Arc<Block>>,
    pub finals: BTreeMap<Height, FinalBlock>,
    pub snapshots: BTreeMap<Height, Arc<Checkpoint>>,
    /// By the height of the snapshot that is being fetched.
    pub loose: BTreeMap<Height, HashMap<u32, Arc<Part>>>,
}

impl Fresh {
    pub fn shard(&mut self, shard: ShardId) -> &mut FreshShard {
        self.shards.entry(shard).or_default()
    }

    /// `checkpoint` is that of the write's ledger, if it has one.
    pub fn note(&mut self, write: Write, checkpoint: Option<Checkpoint>) {
        match &write {
            Write::Record(key, record) => _ = self.records.insert(key.number(), record.clone()),
            Write::Block(block) => {
                self.shard(block.header().shard).blocks.insert(block.hash(), block.clone());
            }
            Write::Final(done) => {
                let shard = self.shard(done.head.header.shard);
                shard.finals.insert(done.head.header.height, done.final_block());
                shard.advance(&done.ledger, checkpoint);
            }
            Write::Part { shard, height, index, part } => {
                let loose = &mut self.shard(*shard).loose;
                loose.entry(*height).or_default().insert(*index, part.clone());
                keep_newest(loose);
            }
            Write::Install(_, ledger) => {
                self.shard(ledger.state().shard()).advance(ledger, checkpoint)
            }
            Write::Decision(decision) => self.decisions.push(decision.clone()),
            Write::Evidence(_) | Write::Fork(_) => {}
        }
        self.queue.push(write);
        self.written += 1;
    }

    /// Lets go of a write that the catalog now lists.
    pub fn release(&mut self, write: &Write) {
        let ledger = match write {
            Write::Block(block) => {
                self.shard(block.header().shard).blocks.remove(&block.hash());
                return;
            }
            Write::Final(done) => &done.ledger,
            Write::Install(_, ledger) => ledger,
            _ => return,
        };
        let shard = self.shard(ledger.state().shard());
        shard.finals.remove(&ledger.state().height());
        shard.ledger.take_if(|newest| Arc::ptr_eq(newest, ledger));
    }
}

impl FreshShard {
    fn advance(&mut self, ledger: &Arc<Ledger>, checkpoint: Option<Checkpoint>) {
        let height = ledger.state().height();
        self.ledger = Some(ledger.clone());
        self.loose.retain(|of, _| *of > height);
        self.snapshots.extend(checkpoint.map(|one| (height, Arc::new(one))));
        keep_newest(&mut self.snapshots);
    }
}

fn keep_newest<T>(by_height: &mut BTreeMap<Height, T>) {
    while by_height.len() > NEWEST_KEPT {
        by_height.pop_first();
    }
}
