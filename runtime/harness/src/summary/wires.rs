//! What faults of the network do between two nodes, by the rules that carry them out.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::mock::StepRng;
use spchain_proto::NodeId;
use spchain_runtime_core::fault::Strike;
use spchain_runtime_core::host::{Links, Passage};

pub(crate) type Question = fn(&Wires, NodeId, NodeId) -> bool;

/// Each question is of both directions.
pub(crate) struct Wires(Links);

impl Wires {
    pub fn under<'a>(faults: impl IntoIterator<Item = &'a Strike>) -> Self {
        let mut links = Links::default();
        for Strike { fault, nodes, others } in faults {
            let sides = (nodes.as_deref().unwrap_or_default(), others.as_deref());
            links.add(fault.action, sides, Duration::MAX);
        }
        Self(links)
    }

    /// A loss takes nothing at the highest `luck` unless it is total, and everything at the lowest.
    fn fates(&self, one: NodeId, other: NodeId, luck: u64) -> [Option<Duration>; 2] {
        [(one, other), (other, one)].map(|(from, to)| match from == to {
            true => Some(Duration::ZERO),
            false => {
                self.0.fate(Passage { from, to, leaves_here: true }, &mut StepRng::new(luck, 0))
            }
        })
    }

    pub fn cuts(&self, one: NodeId, other: NodeId) -> bool {
        self.fates(one, other, u64::MAX).contains(&None)
    }

    pub fn may_drop(&self, one: NodeId, other: NodeId) -> bool {
        self.fates(one, other, 0).contains(&None)
    }

    /// Whether a message may be dropped or delayed.
    pub fn hinders(&self, one: NodeId, other: NodeId) -> bool {
        self.fates(one, other, 0) != [Some(Duration::ZERO); 2]
    }

    /// One node for all of these that fare alike, with their number. It keeps the pairs of large
    /// shards few.
    fn samples(&self, nodes: &[NodeId]) -> impl Iterator<Item = (NodeId, usize)> + use<> {
        let mut classes = BTreeMap::new();
        for node in nodes {
            classes.entry(self.0.class(*node)).or_insert((*node, 0)).1 += 1;
        }
        classes.into_values()
    }

    /// How many pairs of one of `some` and one of `others` are `parted`.
    pub fn pairs(&self, some: &[NodeId], others: &[NodeId], parted: Question) -> usize {
        let far = |one| others.iter().filter(|other| parted(self, one, **other)).count();
        self.samples(some).map(|(one, alike)| alike * far(one)).sum()
    }

    /// The most of these nodes that one of them is not `parted` from, itself counted.
    pub fn most_together(&self, nodes: &[NodeId], parted: Question) -> usize {
        let near = |(one, _)| nodes.len() - self.pairs(&[one], nodes, parted);
        self.samples(nodes).map(near).max().unwrap_or(0)
    }
}
