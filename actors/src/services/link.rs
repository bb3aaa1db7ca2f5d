//! What the runtime says of the host's link.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use spchain_proto::NodeId;

#[derive(Default)]
pub(crate) struct Link {
    /// Other traffic takes much of it. One of unknown speed never is.
    pub is_crowded: Cell<bool>,
    /// The host has asked for a shard's transfers or chunks, and the runtime does not know yet.
    pub expects_more: Cell<bool>,
    /// The peers whose long answers are on their way. Their time-outs wait.
    pub senders: RefCell<BTreeSet<NodeId>>,
}
