//! Whom a fault hits. The launcher, a live host and the simulator all ask here.

use std::cell::LazyCell;
use std::collections::BTreeSet;

use spchain_proto::{HostId, NodeId, ShardId};

use crate::fault::{Action, Target, Targets};

/// What somebody knows of a cluster at this moment.
pub trait ClusterView {
    /// Each host with its nodes.
    fn hosts(&self) -> Vec<(HostId, Vec<NodeId>)>;
    /// Those of the epoch that the shard is in. Empty if there is no such shard.
    fn members(&self, shard: ShardId) -> Vec<NodeId>;
    /// That of the shard's present round, or why it is not known.
    fn leader(&self, shard: ShardId) -> Result<NodeId, String>;

    #[doc(hidden)]
    fn byzantine(&self) -> BTreeSet<NodeId> {
        BTreeSet::new()
    }

    /// Those under a fault that [makes them late](Action::makes_late).
    #[doc(hidden)]
    fn late(&self) -> BTreeSet<NodeId> {
        BTreeSet::new()
    }
}

impl Target {
    /// The nodes that it means, at least one.
    pub fn resolve(self, cluster: &impl ClusterView) -> Result<Vec<NodeId>, String> {
        Targets::from(self).resolve(cluster)
    }
}

impl Targets {
    /// The nodes that they mean. Each must mean at least one.
    pub fn resolve(self, cluster: &impl ClusterView) -> Result<Vec<NodeId>, String> {
        let hosts = LazyCell::new(|| cluster.hosts());
        let all = || hosts.iter().flat_map(|(_, nodes)| nodes.iter().copied());
        let known = LazyCell::new(|| BTreeSet::from_iter(all()));
        let nodes_of = |target| {
            let nodes: Vec<_> = match target {
                Target::All => all().collect(),
                Target::Node(id) => known.get(&NodeId(id)).into_iter().copied().collect(),
                Target::Host(id) => {
                    let host = hosts.iter().find(|(host, _)| host.0 == id);
                    host.map_or(Vec::new(), |(_, nodes)| nodes.clone())
                }
                Target::Shard(id) => cluster.members(ShardId(id)),
                Target::Leader(id) if cluster.members(ShardId(id)).is_empty() => Vec::new(),
                Target::Leader(id) => vec![cluster.leader(ShardId(id))?],
            };
            if nodes.is_empty() { Err(format!("there is no {target}")) } else { Ok(nodes) }
        };
        Ok(self.each().map(nodes_of).collect::<Result<Vec<_>, String>>()?.concat())
    }
}

impl Action {
    /// Whether its target's messages may take longer than Δ. One that restarts abstains instead.
    #[doc(hidden)]
    pub fn makes_late(self) -> bool {
        !matches!(self, Self::Kill | Self::Panic { .. } | Self::Damage)
    }

    /// A kill, a pause or a damage of all nodes of a host strikes its process. Returns those hosts,
    /// and the nodes that are left to their own hosts.
    pub fn divide(
        self,
        hit: &[NodeId],
        hosts: &[(HostId, Vec<NodeId>)],
    ) -> (Vec<HostId>, Vec<NodeId>) {
        let hit = BTreeSet::from_iter(hit.iter().copied());
        let (mut whole, mut left) = (Vec::new(), hit.clone());
        if matches!(self, Self::Kill | Self::Pause | Self::Damage) {
            for (host, nodes) in hosts {
                if nodes.iter().all(|node| hit.contains(node)) {
                    nodes.iter().for_each(|node| _ = left.remove(node));
                    whole.push(*host);
                }
            }
        }
        (whole, Vec::from_iter(left))
    }
}
