//! Whether the premise of the first promise held: in each shard with a Byzantine member, those and the
//! late ones were always under half.

use std::collections::{BTreeMap, BTreeSet};

use spchain_proto::{Committee, NodeId, ShardId};
use spchain_runtime_core::sim::Station;

use super::Simulation;

/// A late message is the fault of its sender or of its receiver. Returns few members that account for
/// all.
fn cover(pairs: &[(NodeId, Vec<NodeId>)]) -> BTreeSet<NodeId> {
    let pairs = pairs.iter().flat_map(|(from, to)| to.iter().map(|to| [*from, *to]));
    let (mut open, mut late) = (Vec::from_iter(pairs), BTreeSet::new());
    loop {
        open.retain(|pair| !pair.iter().any(|node| late.contains(node)));
        let mut counts = BTreeMap::<NodeId, usize>::new();
        open.iter().flatten().for_each(|node| *counts.entry(*node).or_default() += 1);
        let Some((worst, _)) = counts.into_iter().max_by_key(|(_, count)| *count) else {
            return late;
        };
        late.insert(worst);
    }
}

impl Simulation {
    fn bears(&self, committee: &Committee, late: &BTreeSet<NodeId>) -> bool {
        let byzantine = self.observer.checker.byzantine();
        let lost =
            committee.ids().iter().filter(|node| byzantine.contains(node) || late.contains(node));
        2 * lost.count() < committee.size()
            || !committee.ids().iter().any(|node| byzantine.contains(node))
    }

    /// For each fault that begins. A message that it loses never arrives to be timed.
    pub(super) fn note_hindered(&mut self) {
        let late = crate::scenario::ClusterView::late(self);
        let shards = || ShardId::all(self.settings.shards);
        self.has_lost_premise |= !shards().all(|shard| self.bears(self.committee(shard), &late));
    }

    pub(super) fn premise_held(&self) -> bool {
        let checker = &self.observer.checker;
        let is_borne = self.world.network.traffic.lateness.heights().all(|late| {
            let table = checker.tables().get(late.at.epoch.0 as usize);
            let Some(committee) = table.and_then(|table| table.committee(late.at.shard)) else {
                return true;
            };
            let members_on = |computer: Station| {
                let residents = self.world.residents_of(computer).filter(|one| one.honest);
                Vec::from_iter(
                    residents.map(|one| one.node).filter(|node| committee.place(*node).is_some()),
                )
            };
            let pairs = late.pairs.iter().filter(|(from, _)| committee.place(*from).is_some());
            let pairs = Vec::from_iter(pairs.map(|(from, to)| (*from, members_on(*to))));
            checker.byzantine().is_empty() || self.bears(committee, &cover(&pairs))
        });
        is_borne && checker.honest_majority() && !self.has_lost_premise
    }

    /// The first late message between two honest nodes whose computers no fault has struck, unless it
    /// was the clients that overfilled the link.
    pub(super) fn unprovoked_lateness(&self) -> Option<String> {
        let computer = |node: &NodeId| self.world.residents[node.0 as usize].computer;
        let strikes = self.timeline().strikes();
        let honest = |node: &&NodeId| self.world.residents[node.0 as usize].honest;
        let struck = strikes.iter().flat_map(|one| one.nodes.iter().flatten()).filter(honest);
        let struck = BTreeSet::from_iter(struck.map(computer));
        self.world.network.traffic.lateness.heights().find_map(|late| {
            let is_spared = |(from, to): &&(NodeId, Station)| !struck.contains(&computer(from)) && !struck.contains(to) && !self.world.network.was_overloaded(*to);
            let (from, to) = late.pairs.iter().find(is_spared)?;
            let (shard, height, host) = (late.at.shard, late.at.height, to.0);
            Some(format!(
                "in shard {shard} at height {height}, a message of the honest node {from} reached host \
                 {host} later than Δ, and no fault had struck either"
            ))
        })
    }
}
