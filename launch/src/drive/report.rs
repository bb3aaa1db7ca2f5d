//! The part of a host's status that a driver needs.

use std::collections::BTreeMap;

use spchain_proto::{Epoch, Height, NodeId, ShardId};
use spchain_runtime::byzantine::Behaviour;
use spchain_runtime::live::{NodeState, NodeStatus, ShardStatus};
use spchain_runtime::summary::Condition;

use crate::client::Checkup;
use crate::input::escape_controls;

pub(super) struct Report {
    /// Tells one start of the host from the next.
    pub(super) started: u64,
    /// That of its newest member table.
    pub(super) epoch: Epoch,
    pub(super) shards: BTreeMap<ShardId, Held>,
    /// As far as the host's status tells.
    pub(super) nodes: BTreeMap<NodeId, Condition>,
    pub(super) counters: Counters,
    pub(super) disk_error: Option<String>,
    /// It is ready, and none of its nodes abstains for a lost record of votes.
    pub(super) is_whole: bool,
}

/// A shard whose ledger a host holds.
#[derive(Clone, Copy)]
pub(super) struct Held {
    pub(super) height: Height,
    pub(super) epoch: Epoch,
    pub(super) leader: Option<NodeId>,
    pub(super) has_members: bool,
    /// The host's members that can vote there now.
    pub(super) voting: usize,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counters {
    pub(super) actor_restarts: u64,
    pub(super) node_restarts: u64,
    pub(super) byzantine_acts: u64,
}

impl Report {
    pub(super) fn of(Checkup { status, abstaining_nodes, .. }: &Checkup) -> Self {
        let condition = |node: &NodeStatus| match (node.state, node.byzantine.as_deref()) {
            (NodeState::Down | NodeState::Restarting, _) => Condition::Down,
            (NodeState::Paused, _) => Condition::Paused,
            (NodeState::Isolated, _) => Condition::Isolated,
            _ if status.store.failure.is_some() => Condition::DiskFails,
            (_, Some(name)) if name == Behaviour::Silent.name() => Condition::Silent,
            (_, Some(_)) => Condition::Byzantine,
            (_, None) => Condition::Voting,
        };
        let is_silent = |node: &&NodeStatus| condition(node) == Condition::Silent;
        let silent: Vec<_> = status.nodes.iter().filter(is_silent).map(|node| node.shard).collect();
        let held = |shard: &ShardStatus| {
            let ShardStatus { height, epoch, leader, local_members, local_voting, .. } = *shard;
            let silent = silent.iter().filter(|there| **there == Some(shard.shard)).count();
            let voting = match status.store.failure {
                Some(_) => 0,
                None => local_voting.saturating_sub(silent),
            };
            (shard.shard, Held { height, epoch, leader, has_members: local_members > 0, voting })
        };
        let counters = Counters {
            actor_restarts: status.counters.actor_restarts,
            node_restarts: status.counters.node_restarts,
            byzantine_acts: status.counters.byzantine_acts,
        };
        let shards = status.shards.iter().map(held).collect();
        Self {
            started: status.started_at_ms,
            epoch: status.epoch,
            shards,
            nodes: status.nodes.iter().map(|node| (node.id, condition(node))).collect(),
            counters,
            disk_error: status.store.failure.as_deref().map(|it| escape_controls(it).to_string()),
            is_whole: status.ready && *abstaining_nodes == 0,
        }
    }

    pub(super) fn runs(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|its| !matches!(its, Condition::Down | Condition::Paused))
    }
}

impl Counters {
    /// Each count of these, combined with the same count of `other`.
    pub(super) fn zip(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            actor_restarts: combine(self.actor_restarts, other.actor_restarts),
            node_restarts: combine(self.node_restarts, other.node_restarts),
            byzantine_acts: combine(self.byzantine_acts, other.byzantine_acts),
        }
    }
}
