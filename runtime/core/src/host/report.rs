//! What the core hands to its driver, and what it counts.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_actors::internal::Failure;
use spchain_actors::{Event, Role, To};
use spchain_proto::internal::Message;
use spchain_proto::{HostId, Lane, NodeId};
use utoipa::ToSchema;

use crate::fault::Injection;

pub(crate) enum Output {
    /// For those of the recipients that are on other hosts.
    Carry {
        from: NodeId,
        to: To,
        message: Message,
        /// Before a fault delayed it.
        sent: Duration,
    },
    /// A node's send, before folding and faults.
    Spoke {
        from: NodeId,
        to: To,
        message: Message,
    },
    Event {
        node: NodeId,
        role: Role,
        event: Event,
    },
    Notice(Notice),
    /// For the supervisor of the node at this place.
    Killed {
        place: usize,
    },
}

#[derive(Debug)]
pub enum Notice {
    ActorFailed { node: NodeId, role: Role, failure: Failure },
    ActorRestarted { node: NodeId, role: Role, restarts: u64 },
    NodeEscalated { node: NodeId, role: Role, restarts: usize, pause: Duration },
    NodeRestarted { node: NodeId, restarts: u64 },
    HostEscalated { node: NodeId, role: Role, restarts: usize },
    FaultEnded(Box<Injection>),
    Dropped { lane: Lane, count: usize },
    Refused { peer: HostId, reason: String },
}

impl Notice {
    /// If a supervisor has done something: that, under the name of its log event.
    pub fn supervision(&self) -> Option<(&'static str, NodeId, Option<Role>)> {
        Some(match *self {
            Self::ActorFailed { node, role, .. } => ("actor_failed", node, Some(role)),
            Self::ActorRestarted { node, role, .. } => ("actor_restarted", node, Some(role)),
            Self::NodeEscalated { node, role, .. } => ("node_escalated", node, Some(role)),
            Self::NodeRestarted { node, .. } => ("node_restarted", node, None),
            Self::HostEscalated { node, role, .. } => ("host_escalated", node, Some(role)),
            Self::FaultEnded(_) | Self::Dropped { .. } | Self::Refused { .. } => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Running,
    /// One of its actors waits for its restart.
    Restarting,
    Down,
    Paused,
    Isolated,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Counters {
    pub actor_failures: u64,
    pub actor_restarts: u64,
    pub node_restarts: u64,
    pub faults_injected: u64,
    pub byzantine_acts: u64,
    pub steps: u64,
    pub inputs: u64,
    /// Time spent in actors' steps.
    pub step_micros: u64,
    pub messages_sent: u64,
    /// Sends that were folded into another.
    pub messages_absorbed: u64,
    /// Envelopes from other hosts.
    pub messages_received: u64,
    /// For lack of room, by lane: control, block, bulk.
    pub messages_dropped: [u64; 3],
    /// Copies that an injected fault took.
    pub messages_lost: u64,
    /// Those that did not decode, or spoke for a node of another host.
    pub messages_refused: u64,
    pub transfers_accepted: u64,
    pub transfers_busy: u64,
    pub transfers_debited: u64,
    pub transfers_credited: u64,
    pub blocks_final: u64,
    pub rounds_skipped: u64,
    pub votes: u64,
    /// What an actor found invalid.
    pub refusals: u64,
    pub evidence: u64,
    pub forks: u64,
    pub snapshots_installed: u64,
}
