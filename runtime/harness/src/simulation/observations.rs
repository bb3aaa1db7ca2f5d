//! What a simulation knows at its end that could explain a failure.

use std::collections::BTreeMap;
use std::time::Duration;

use spchain_actors::{Record, RecordKey};
use spchain_proto::{Height, NodeId, ShardId};
use spchain_runtime_core::fault::Strike;
use spchain_runtime_core::fault::{Action, Behaviour};
use spchain_runtime_core::live::Backlog;

use super::{Breach, Simulation};
use crate::summary::{Condition, Fork, Observations, Wires};

impl Simulation {
    /// The nodes that the adversary has, each with the name of what it does.
    #[doc(hidden)]
    pub fn byzantine(&self) -> BTreeMap<NodeId, &'static str> {
        let name = |node: &NodeId| {
            let cast = self.world.residents[node.0 as usize].cast.as_ref();
            (*node, cast.map_or(Behaviour::Twins.name(), |cast| cast.name))
        };
        self.observer.checker.byzantine().iter().map(name).collect()
    }

    /// A fault that was not over at `calm_at` is never healed.
    pub(super) fn observations(&self, calm_at: Duration, forks: &[Fork]) -> Observations {
        let (settings, checker) = (&self.settings, &self.observer.checker);
        let (strikes, heights) = (self.timeline().strikes(), self.timeline().heights());
        let faults =
            Vec::from_iter(strikes.iter().filter(|it| it.fault.ends_at() > calm_at).cloned());
        let shards = || ShardId::all(settings.shards);
        let members = |shard: ShardId| {
            let condition = |node: &NodeId| {
                (*node, self.condition(*node, (shard, heights[shard.index()].next()), &faults))
            };
            checker.committee(shard).ids().iter().map(condition).collect()
        };
        let late = |shard: ShardId| {
            let (lateness, last) = (&self.world.network.traffic.lateness, heights[shard.index()]);
            [last, last.next()].into_iter().flat_map(|height| lateness.at(shard, height)).collect()
        };
        let first = self.violations().first().filter(|first| first.kind == Breach::Fork);
        Observations {
            backlogs: Backlog::among(&self.observer.batches(self.now())),
            members: shards().map(members).collect(),
            majorities: checker.majorities(),
            drain: Some(settings.drain_limit),
            late: shards().map(late).collect(),
            bandwidth: Some(settings.links.bandwidth).filter(|_| !self.was_scripted),
            delayed_by: strikes.iter().fold(Duration::ZERO, |sum, one| match one.fault.action {
                Action::Delay { by } => sum.saturating_add(by),
                _ => sum,
            }),
            fork: forks.first().filter(|fork| fork.at_ms == first.map(|it| it.at_ms)).cloned(),
            faults,
            ..Observations::under(&settings.params, Some(settings.links.latency.max))
        }
    }

    /// `next` is the height that the shard is to decide.
    fn condition(
        &self,
        node: NodeId,
        (shard, next): (ShardId, Height),
        faults: &[Strike],
    ) -> Condition {
        let resident = &self.world.residents[node.0 as usize];
        let Some(host) = self.host(node) else { return Condition::Down };
        let computer_of = |node: &NodeId| self.world.residents[node.0 as usize].computer;
        let struck = faults.iter().filter_map(|Strike { fault, nodes, .. }| {
            let mut nodes = nodes.iter().flatten();
            match fault.action {
                Action::Pause => nodes.any(|one| *one == node).then_some(Condition::Paused),
                Action::Isolate => nodes.any(|one| *one == node).then_some(Condition::Isolated),
                Action::DiskFull | Action::DiskFail => nodes
                    .any(|one| computer_of(one) == resident.computer)
                    .then_some(Condition::DiskFails),
                _ => None,
            }
        });
        let votes = host.store().record(RecordKey::Votes(node, shard));
        let has_record = matches!(votes.as_deref(), Some(Record::Votes(one)) if one.height <= next);
        let epoch = host.ledger(shard).map(|ledger| ledger.state().metadata().epoch);
        let shard_epoch = self.observer.epoch(shard);
        match struck.min() {
            Some(condition) => condition,
            None if resident.cast.as_ref().is_some_and(|cast| !cast.listens) => Condition::Silent,
            None if !resident.honest => Condition::Byzantine,
            None if host.store().record(RecordKey::Amnesia(node)).is_some() && !has_record => {
                Condition::LostVotes
            }
            None if epoch < Some(shard_epoch) => Condition::Syncing,
            None => Condition::Voting,
        }
    }

    /// The first few, with who was late or cut off at their heights.
    pub(super) fn forks(&self) -> Vec<Fork> {
        let strikes = self.timeline().strikes();
        let complete = |(mut fork, began_at): (Fork, Duration)| {
            let found_at = Duration::from_millis(fork.at_ms.unwrap_or_default());
            let mut honest = fork.members.clone();
            honest.retain(|node| !fork.byzantine.contains(node));
            let faults = Vec::from_iter(strikes.iter().filter(|one| {
                let was_on = one.fault.at <= found_at && one.fault.ends_at() >= began_at;
                was_on && Wires::under([*one]).pairs(&honest, &honest, Wires::hinders) > 0
            }));
            let wires = Wires::under(faults.iter().copied());
            let is_cut_off = |one: &NodeId| honest.iter().any(|other| wires.may_drop(*one, *other));
            fork.cut_off = honest.iter().copied().filter(is_cut_off).collect();
            fork.faults = faults.iter().map(|one| one.fault.to_string()).collect();
            let late = self.world.network.traffic.lateness.at(fork.shard, fork.height).into_iter();
            let late = late.filter(|(node, _)| honest.contains(node));
            fork.late = Some(late.map(|(node, taken)| (node, taken.as_millis() as u64)).collect());
            fork
        };
        self.observer.checker.forks().into_iter().map(complete).collect()
    }
}
