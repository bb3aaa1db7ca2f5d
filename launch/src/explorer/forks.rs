//! The forks of a run that has ended: as the simulator's checker saw them, or as the stores show them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::{Value, json};
use spchain_proto::{Block, Certificate, Hash, Height, NodeId, ShardId, wire};
use spchain_runtime::summary::{Fork, Rival};

use super::Explorer;
use super::events::Subject;
use super::source::{Assignment, Place};
use crate::audit::Stores;

/// One fork tends to bring others.
const MOST_FORKS: usize = 8;

/// The heights at which the hosts' chains part, and those for which a host kept a rival certificate.
pub(super) fn stored(stores: &Stores, assignments: &[Arc<Assignment>]) -> Vec<Fork> {
    let kept = Vec::from_iter(stores.archives.iter().flat_map(|archive| archive.forks()));
    let place_of = |one: &Certificate| (one.statement.at.shard, one.statement.at.height);
    let mut places = BTreeSet::from_iter(kept.iter().map(|one| place_of(one)));
    for shard in ShardId::all(stores.genesis.shard_count()) {
        let tips = stores.archives.iter().filter_map(|one| Some(*one.ranges(shard).last()?.end()));
        let tips = BTreeSet::from_iter(tips).into_iter();
        places.extend(tips.filter_map(|tip| parting(stores, (shard, tip))));
    }
    let fork = |place @ (shard, height): Place| {
        let finals = stores
            .copies(shard, height)
            .flatten()
            .map(|(_, copy)| (copy.certificate, Some(copy.encoded)));
        let rivals = kept.iter().filter(|one| place_of(one) == place);
        let (mut fork, mut blocks) = (Fork::default(), BTreeMap::new());
        for (certificate, encoded) in finals.chain(rivals.map(|one| (Arc::clone(one), None))) {
            let (hash, at) = (certificate.commits()?, certificate.statement.at);
            fork.members =
                assignments.get(at.epoch.0 as usize)?.members.get(shard.index())?.clone();
            (fork.shard, fork.height, fork.epoch) = (shard, height, at.epoch);
            let rival = blocks.entry(hash).or_insert_with(|| Rival::new(hash));
            add(rival, (&certificate, &fork.members), encoded);
        }
        fork.blocks = blocks.into_values().collect();
        Some(fork)
    };
    let mut places = Vec::from_iter(places);
    places.sort_by_key(|(shard, height)| (*height, *shard));
    places.into_iter().filter_map(fork).take(MOST_FORKS).collect()
}

/// `encoded` is the block, where a host took it as final on this certificate.
fn add(
    rival: &mut Rival,
    (certificate, members): (&Certificate, &[NodeId]),
    encoded: Option<Vec<u8>>,
) {
    rival.certified = true;
    rival.round.get_or_insert(certificate.round());
    rival.signers.extend(certificate.signers.places().filter_map(|place| members.get(place)));
    rival.signers.sort_unstable();
    rival.signers.dedup();
    rival.final_on += usize::from(encoded.is_some());
    if rival.leader.is_none()
        && let Some(Ok(block)) = encoded.map(|bytes| wire::decode::<Block>(&bytes))
    {
        rival.leader = Some(block.header().leader);
        rival.transfers = Some(block.body().transfers.len());
    }
}

/// If the hosts' blocks differ here: the lowest height from which they do. Chains never meet again.
fn parting(stores: &Stores, (shard, tip): Place) -> Option<Place> {
    let differs = |height: u64| {
        let copies = stores.copies(shard, Height(height)).flatten();
        BTreeSet::from_iter(copies.map(|(_, copy)| copy.certificate.commits())).len() > 1
    };
    let (mut same, mut apart) = (0, Some(tip.0).filter(|tip| differs(*tip))?);
    while apart - same > 1 {
        let middle = same.midpoint(apart);
        *(if differs(middle) { &mut apart } else { &mut same }) = middle;
    }
    Some((shard, Height(apart)))
}

impl Explorer {
    pub(super) fn fork_at(&self, place: Place) -> Option<&Fork> {
        self.source.forks().iter().find(|fork| (fork.shard, fork.height) == place)
    }

    pub(super) fn fork_of(&self, block: Hash) -> Option<&Fork> {
        self.source.forks().iter().find(|fork| fork.blocks.iter().any(|one| one.hash == block))
    }

    pub(super) fn fork(&self, fork: &Fork) -> Value {
        let member = |node: &NodeId| {
            let story = self.events.story(Subject::Node(node.0.into()));
            let late = fork.late.iter().flatten().find(|(late, _)| late == node);
            json!({
                "node": node,
                "signed": Vec::from_iter(fork.blocks.iter().map(|one| one.signers.contains(node))),
                "byzantine": self.source.behaviour(*node),
                "has_evidence": story.is_some_and(|story| !story.evidence.is_empty()),
                "late_ms": late.map(|(_, millis)| millis),
                "cut_off": fork.cut_off.contains(node),
                "lost_votes": fork.lost_votes.contains(node),
            })
        };
        json!({
            "kind": "fork",
            "block": (fork.shard, fork.height),
            "epoch": fork.epoch,
            "at_ms": fork.at_ms,
            "blocks": fork.blocks,
            "members": Vec::from_iter(fork.members.iter().map(member)),
            "measures_lateness": fork.late.is_some(),
            "faults": fork.faults,
            "failure": self.failure,
        })
    }
}
