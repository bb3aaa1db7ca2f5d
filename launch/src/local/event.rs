//! What a test can wait for, and how the hosts show it.

use std::fmt;

use spchain_actors::Role;
use spchain_proto::{Epoch, Hash, HostId, NodeId, ShardId};
use spchain_runtime::live::{HostHandle, NodeStatus};
use spchain_runtime::scenario::ActorName;

use super::host::Host;

/// Something that happens in a [`Cluster`](super::Cluster).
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

impl Event {
    /// How far the hosts have come: a height, 1 for a credit or an epoch, or a count of restarts.
    pub(super) fn progress(self, hosts: &[Host], shards: u32) -> u64 {
        let running = || hosts.iter().filter_map(Host::handle);
        let starts = || hosts.iter().flat_map(Host::starts);
        let of_node = |node, count: &dyn Fn(&NodeStatus) -> u64| {
            starts().filter_map(|host| host.nodes.iter().find(|it| it.id == node).map(count)).sum()
        };
        match self {
            Self::Block(shard) => {
                let height = |host: HostHandle| Some(host.store().heights(shard)?.end().0);
                running().filter_map(height).max().unwrap_or(0)
            }
            Self::Credit(id) => {
                running().any(|host| host.store().locate(id).credited.is_some()).into()
            }
            Self::Epoch(epoch) => {
                let held: Vec<_> = starts().flat_map(|host| host.shards.clone()).collect();
                let is_there = |shard| held.iter().any(|it| it.shard == shard && it.epoch >= epoch);
                ShardId::all(shards).all(is_there).into()
            }
            Self::ActorRestart(node, actor) => {
                of_node(node, &|node| node.actor_restarts[Role::from(actor) as usize])
            }
            Self::NodeRestart(node) => of_node(node, &|node| node.restarts),
            Self::HostRestart(id) => {
                let starts = hosts.iter().filter(|host| host.id == id).flat_map(Host::starts);
                starts.skip(1).filter(|start| start.ready).count() as u64
            }
        }
    }
}
