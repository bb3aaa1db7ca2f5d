//! The peers that have been caught out. Only known nodes can send, which bounds it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use spchain_proto::{Epoch, NodeId};

#[derive(Default)]
pub(crate) struct Suspects {
    /// For each culprit, the last epoch of which evidence was kept. One proof an epoch is enough.
    blamed: RefCell<BTreeMap<NodeId, Epoch>>,
    /// Who has sent a wrong signature since the newest member table came, and on what.
    faulty: RefCell<BTreeSet<(NodeId, &'static str)>>,
}

impl Suspects {
    pub fn is_faulty(&self, node: NodeId, what: &'static str) -> bool {
        self.faulty.borrow().contains(&(node, what))
    }

    pub fn find_faulty(&self, node: NodeId, what: &'static str) {
        self.faulty.borrow_mut().insert((node, what));
    }

    pub fn forgive_all(&self) {
        self.faulty.borrow_mut().clear();
    }

    pub fn has_blamed(&self, node: NodeId, epoch: Epoch) -> bool {
        self.blamed.borrow().get(&node) >= Some(&epoch)
    }

    /// Returns whether that is news.
    pub fn blame(&self, node: NodeId, epoch: Epoch) -> bool {
        let is_new = !self.has_blamed(node, epoch);
        if is_new {
            self.blamed.borrow_mut().insert(node, epoch);
        }
        is_new
    }
}
