//! How the hosts show an event.

use spchain_actors::Role;
use spchain_proto::ShardId;
use spchain_runtime::live::{HostHandle, NodeStatus};

use super::host::Host;
use crate::event::Event;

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
