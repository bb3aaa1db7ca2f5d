//! Holds a drawn fault to what the promises cover, in the cluster as it is when the fault begins.

use std::collections::BTreeSet;

use spchain_proto::{HostId, NodeId, ShardId};

use super::ClusterView;
use crate::fault::{Action, Fault, Injection, Target};

/// One reshuffle is taken to give a host at most one part in so many of a shard, or one member.
const GAIN_PARTS: usize = 10;

fn shards(cluster: &impl ClusterView) -> Vec<Vec<NodeId>> {
    let all = (0..).map(|shard| cluster.members(ShardId(shard)));
    all.take_while(|members| !members.is_empty()).collect()
}

fn count(members: &[NodeId], among: &BTreeSet<NodeId>) -> usize {
    members.iter().filter(|one| among.contains(one)).count()
}

impl Fault {
    /// A shard stops for good if half of its members are Byzantine, lose their records of votes, or
    /// hold the only copies of a block. So this turns a `damage` to the next host that, with the
    /// Byzantine members, is less than half of every shard, or else into a `kill`. If it
    /// `loses_votes`, that must hold after a reshuffle too.
    pub fn bearable(self, cluster: &impl ClusterView, loses_votes: bool) -> Self {
        let (Action::Damage, Target::Host(drawn)) = (self.action, self.target) else { return self };
        let (shards, byzantine) = (shards(cluster), cluster.byzantine());
        let is_minor = |(_, nodes): &(HostId, Vec<NodeId>)| {
            let unfit = byzantine.iter().chain(nodes).copied().collect();
            let is_minor_in = |members: &Vec<NodeId>| {
                let gain = if loses_votes { members.len().div_ceil(GAIN_PARTS) } else { 0 };
                2 * (count(members, &unfit) + gain) < members.len()
            };
            !shards.is_empty() && shards.iter().all(is_minor_in)
        };
        let mut hosts = cluster.hosts();
        hosts.sort_by_key(|(host, _)| (host.0 < drawn, *host));
        match hosts.into_iter().find(is_minor) {
            Some((host, _)) => Self { target: Target::Host(host.0), ..self },
            None => Self { action: Action::Kill, ..self },
        }
    }

    /// Whether a shard with a Byzantine member would have half of its members Byzantine or late.
    fn breaks_the_premise(self, cluster: &impl ClusterView) -> bool {
        let byzantine = cluster.byzantine();
        if byzantine.is_empty() || !self.action.makes_late() {
            return false;
        }
        let mut unfit = cluster.late();
        unfit.extend(
            byzantine.iter().copied().chain(self.target.resolve(cluster).unwrap_or_default()),
        );
        let is_at_risk = |members: &Vec<NodeId>| {
            count(members, &byzantine) > 0 && 2 * count(members, &unfit) >= members.len()
        };
        shards(cluster).iter().any(is_at_risk)
    }
}

impl Injection {
    /// Its worst form that the cluster must bear, which is at least a `kill`. The cluster `is_whole`
    /// if it has got over all earlier damage.
    pub fn bearable(
        self,
        cluster: &impl ClusterView,
        is_whole: bool,
        is_handing_over: bool,
    ) -> Self {
        let kill = Self::from(Fault { action: Action::Kill, ..self.fault });
        if self.action != Action::Damage {
            return if self.breaks_the_premise(cluster) { kill } else { self };
        }
        let worst =
            [false, true].into_iter().skip(is_handing_over.into()).find_map(|spares_votes| {
                let fault = self.fault.bearable(cluster, !spares_votes);
                (fault.action == Action::Damage).then_some(Self { fault, spares_votes, ..self })
            });
        worst.filter(|_| is_whole).unwrap_or(kill)
    }
}
