//! A host's store, in which what is written and what is durable are two things.

use std::cell::RefCell;
use std::sync::Arc;

use spchain_actors::{Amnesia, MemoryStore, Record, RecordKey, Store, Write};
use spchain_proto::{
    Block, CertifiedDecision, FinalBlock, Hash, Height, Ledger, Manifest, NodeId, Part, ShardId,
};

/// The records lie apart from the chain, as on a live host, so that damage can take either.
#[derive(Clone, Default)]
pub(crate) struct Disk {
    records: MemoryStore,
    chain: MemoryStore,
}

impl Disk {
    pub fn write(&self, write: Write) {
        match write {
            Write::Record(..) => self.records.write(write),
            _ => self.chain.write(write),
        }
    }

    pub fn ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        self.chain.ledger(shard)
    }

    /// What a live host makes of a damaged store: it sets the damaged parts aside.
    pub fn damage(&mut self, nodes: &[NodeId], chain_too: bool) {
        self.records = MemoryStore::default();
        let amnesia = Arc::new(Record::Amnesia(Amnesia::Unbounded));
        for node in nodes {
            self.records.write(Write::Record(RecordKey::Amnesia(*node), amnesia.clone()));
        }
        if chain_too {
            self.chain = MemoryStore::default();
        }
    }
}

/// What a running process reads: the disk as it was at the start, and its own writes since.
pub(crate) struct Cache {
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
        self.view.chain.ledger(shard)
    }

    fn block(&self, shard: ShardId, hash: Hash) -> Option<Arc<Block>> {
        self.view.chain.block(shard, hash)
    }

    fn final_block(&self, shard: ShardId, height: Height) -> Option<FinalBlock> {
        self.view.chain.final_block(shard, height)
    }

    fn manifest(&self, shard: ShardId) -> Option<Arc<Manifest>> {
        self.view.chain.manifest(shard)
    }

    fn part(&self, shard: ShardId, height: Height, index: u32) -> Option<Arc<Part>> {
        self.view.chain.part(shard, height, index)
    }

    fn decisions(&self) -> Vec<Arc<CertifiedDecision>> {
        self.view.chain.decisions()
    }
}
