//! Valid blocks that are not final, so that a host runs and stores each only once.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use spchain_proto::{Executed, Hash};

/// A height that takes many rounds forgets its oldest blocks. Those voted for are in the store.
pub(super) const MAX_BLOCKS: usize = 8;

#[derive(Default)]
pub(crate) struct ValidBlocks {
    valid: VecDeque<Arc<Executed>>,
    stored: BTreeSet<Hash>,
}

impl ValidBlocks {
    pub fn get(&self, block: Hash) -> Option<&Arc<Executed>> {
        self.valid.iter().find(|executed| executed.block().hash() == block)
    }

    /// The latest one on this parent.
    pub fn child_of(&self, parent: Hash) -> Option<&Arc<Executed>> {
        self.valid.iter().find(|executed| executed.block().header().parent == parent)
    }

    pub fn add(&mut self, executed: Arc<Executed>) {
        if self.get(executed.block().hash()).is_none() {
            self.valid.truncate(MAX_BLOCKS - 1);
            self.valid.push_front(executed);
        }
    }

    pub fn is_stored(&self, block: Hash) -> bool {
        self.stored.contains(&block)
    }

    pub fn note_stored(&mut self, block: Hash) {
        self.stored.insert(block);
    }

    /// Forgets all but the children of the new head.
    pub fn advance(&mut self, head: Hash) {
        let Self { valid, stored } = self;
        valid.retain(|executed| executed.block().header().parent == head);
        stored.retain(|block| valid.iter().any(|executed| executed.block().hash() == *block));
    }
}
