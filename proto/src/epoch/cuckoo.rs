//! The bounded Cuckoo rule, on node ids alone.
//!
//! The last contributor to an epoch's randomness can choose among a few values. If each epoch drew
//! its own moves, the gains of those choices would add up. So one randomness draws a whole new
//! placement, as *rounds* in which every shard gives one member and gets one. The epochs of a
//! *period* carry them out in order, and the next period places everybody anew.
//!
//! A newcomer lands by its own epoch's randomness, and evicts members of its shard: the next ones in
//! the period's draw. Their rounds run in all shards, so joins only make the period go faster.

use std::sync::Arc;

use crate::hash::Draws;
#[doc(inline)]
pub use crate::legacy::place;
use crate::{Hash, NodeId, Params};

/// How many of a shard's members may change places in one epoch: a fifth, so that a quorum that
/// holds the ledger stays.
pub fn swap_bound(members: usize) -> usize {
    (members / 5).max(1)
}

/// How many may join in one epoch: one for every four shards or four, and never two for one shard. A
/// newcomer stays for about a period, so with more a coalition could gather in one shard by leaving the
/// others and joining again.
#[doc(hidden)]
pub fn join_bound(shards: u32) -> usize {
    if shards > 1 { (shards / 4).max(4).min(shards) as usize } else { usize::MAX }
}

/// A period's draw, and how far it has been carried out.
#[derive(Clone, Debug, Default)]
#[doc(hidden)]
pub struct Placement {
    draw: Arc<Draw>,
    rounds_done: usize,
}

#[derive(Debug, Default)]
struct Draw {
    /// Each member that moves, and where to.
    rounds: Vec<Vec<(NodeId, usize)>>,
    /// The order in which members, and shards of equal size, are taken to even out the sizes.
    members: Vec<NodeId>,
    shards: Vec<usize>,
}

impl Draw {
    fn new(shards: &[Vec<NodeId>], randomness: Hash) -> Self {
        let mut draws = Draws::new(Hash::of("period", &randomness));
        let queues = Vec::from_iter(shards.iter().map(|ids| draws.shuffled(ids.clone())));
        let mut rounds = Vec::new();
        for turn in 0..queues.iter().map(Vec::len).max().unwrap_or(0) {
            let homes = Vec::from_iter((0..queues.len()).filter(|home| turn < queues[*home].len()));
            let moves = homes.iter().zip(draws.shuffled(homes.clone()));
            let moves = moves.filter(|(from, to)| *from != to);
            rounds.push(Vec::from_iter(moves.map(|(from, to)| (queues[*from][turn], to))));
        }
        rounds.retain(|round| !round.is_empty());
        let members = draws.shuffled(shards.concat());
        Self { rounds, members, shards: draws.shuffled((0..shards.len()).collect()) }
    }
}

/// Each shard in order of node id, and those who have come to theirs in this epoch.
struct Seating {
    shards: Vec<Vec<NodeId>>,
    arrived: Vec<NodeId>,
}

impl Seating {
    /// Returns whether it was a member.
    fn remove(&mut self, node: NodeId) -> bool {
        let remove =
            |ids: &mut Vec<NodeId>| ids.binary_search(&node).map(|at| ids.remove(at)).is_ok();
        self.shards.iter_mut().any(remove)
    }

    fn seat(&mut self, node: NodeId, shard: usize) {
        let place = self.shards[shard].partition_point(|other| *other < node);
        self.shards[shard].insert(place, node);
        self.arrived.push(node);
    }

    /// Moves members from the largest shard to the smallest until sizes differ by at most one.
    fn even_out(&mut self, draw: &Draw) {
        loop {
            let mut order = draw.shards.clone();
            order.sort_by_key(|shard| self.shards[*shard].len());
            let (smallest, largest) = (order[0], &self.shards[order[order.len() - 1]]);
            if largest.len() <= self.shards[smallest].len() + 1 {
                return;
            }
            let may_go = |node: &&NodeId| {
                largest.binary_search(node).is_ok() && !self.arrived.contains(node)
            };
            let mover = *draw.members.iter().chain(largest).find(may_go).unwrap_or(&largest[0]);
            self.remove(mover);
            self.seat(mover, smallest);
        }
    }
}

impl Placement {
    /// Whether the next epoch's randomness draws a new period.
    pub fn is_over(&self) -> bool {
        self.rounds_done == self.draw.rounds.len()
    }

    /// The rounds still to come. Each has the members that move, and where to.
    pub fn rounds(&self) -> &[Vec<(NodeId, usize)>] {
        &self.draw.rounds[self.rounds_done..]
    }

    /// The next epoch's shards. Like the present ones, each is in order of node id.
    pub fn advance(
        &mut self,
        shards: &[Vec<NodeId>],
        (joins, leaves): (&[NodeId], &[NodeId]),
        params: &Params,
        randomness: Hash,
    ) -> Vec<Vec<NodeId>> {
        let mut seating = Seating { shards: shards.to_vec(), arrived: Vec::new() };
        leaves.iter().for_each(|node| _ = seating.remove(*node));
        if self.is_over() {
            *self = Self { draw: Draw::new(&seating.shards, randomness).into(), rounds_done: 0 };
        }
        let nodes: usize = shards.iter().map(Vec::len).sum();
        let rejoining = (nodes * params.rejoin_permille as usize).div_ceil(1000);
        let mut evictions = joins.len().saturating_mul(params.evictions as usize);
        let (draw, bound) = (self.draw.clone(), swap_bound(nodes / shards.len()));
        for round in draw.rounds[self.rounds_done..].iter().take(bound) {
            if seating.arrived.len() >= rejoining {
                let Some(rest) = evictions.checked_sub(1) else { break };
                evictions = rest;
            }
            self.rounds_done += 1;
            for (node, shard) in round {
                if seating.remove(*node) {
                    seating.seat(*node, *shard);
                }
            }
        }
        // No shard gets a second newcomer before each has one.
        let mut draws = Draws::new(Hash::of("landing", &randomness));
        for some in joins.chunks(shards.len()) {
            let homes = draws.shuffled((0..shards.len()).collect());
            some.iter().zip(homes).for_each(|(node, home)| seating.seat(*node, home));
        }
        seating.even_out(&draw);
        seating.shards
    }
}
