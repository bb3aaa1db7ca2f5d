//! What the runtime says of the host's link.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use spchain_proto::internal::Subject;
use spchain_proto::{NodeId, ShardId};

#[derive(Default)]
pub(crate) struct Link {
    /// Other traffic takes much of it. One of unknown speed never is.
    pub is_crowded: Cell<bool>,
    /// The host has asked for a shard's transfers or chunks, and the runtime does not know yet.
    pub expects_more: Cell<bool>,
    /// The long answers that are on their way. Their time-outs wait.
    pub coming: RefCell<BTreeSet<Awaited>>,
    /// Those that broke off, until a member has closed their questions.
    pub broken_off: RefCell<BTreeSet<Awaited>>,
}

/// An answer's sender, and what it is about.
pub type Awaited = (NodeId, (ShardId, Subject));
