//! What comes out of an actor's step.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::NodeId;
use spchain_proto::internal::Message;

use super::mail::Mail;
use super::timer::Timer;
use crate::event::Event;

#[derive(Clone, Debug)]
pub enum Effect {
    Send {
        to: To,
        message: Message,
    },
    /// To another actor of the same node.
    Tell(Mail),
    /// Timers are never cancelled; an actor ignores those that are stale.
    Timer {
        after: Duration,
        timer: Timer,
    },
    /// Wakes the ShardMembers of these nodes of the same host.
    Wake(Vec<NodeId>),
    Event(Event),
}

/// Whom a message is for.
#[derive(Clone, Debug, PartialEq)]
pub enum To {
    Node(NodeId),
    /// In order of node id. A committee is always the same allocation, so a runtime may key what it
    /// derives from a group by its address, for as long as it holds the group.
    Group(Arc<[NodeId]>),
}

impl To {
    pub fn nodes(&self) -> &[NodeId] {
        match self {
            Self::Node(node) => std::slice::from_ref(node),
            Self::Group(nodes) => nodes,
        }
    }
}
