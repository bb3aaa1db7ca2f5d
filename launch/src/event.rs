//! What a test can wait for.

use std::fmt;

use spchain_proto::{Epoch, Hash, HostId, NodeId, ShardId};
use spchain_runtime::scenario::ActorName;

/// Something that happens in a [`Cluster`](crate::Cluster).
///
/// A restart ends one wait, also if it came before that wait began. So a second wait for the same
/// event needs a second restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Event {
    /// A block of this shard that was not final when the wait began is final and on some disk.
    Block(ShardId),
    /// The credit of the transfer with this id is final and on some disk.
    Credit(Hash),
    /// Every shard has reached this epoch.
    Epoch(Epoch),
    /// This actor was restarted alone.
    ActorRestart(NodeId, ActorName),
    /// All actors of this node were restarted, after a kill or repeated panics.
    NodeRestart(NodeId),
    /// This host gave up, was started again, and is ready.
    HostRestart(HostId),
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block(shard) => write!(out, "a block of shard {shard}"),
            Self::Credit(id) => write!(out, "the credit of transfer {id}"),
            Self::Epoch(epoch) => write!(out, "epoch {epoch}"),
            Self::ActorRestart(node, actor) => write!(out, "a restart of {actor} of node {node}"),
            Self::NodeRestart(node) => write!(out, "a restart of node {node}"),
            Self::HostRestart(host) => write!(out, "a restart of host {host}"),
        }
    }
}
