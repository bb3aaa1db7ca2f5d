//! The Cuckoo rule of formats 1 and 2, and of the paper: every epoch has its own draw.
//!
//! A newcomer lands in a random shard and evicts some of its members. Each evicted member changes
//! places with a member of another random shard, so evictions leave the sizes as they are. A share
//! of all members changes places in the same way, whether or not anybody joins. Last, members move
//! from the largest shard to the smallest until sizes differ by at most one.

use crate::cuckoo::swap_bound;
use crate::hash::Draws;
use crate::{Hash, NodeId, Params};

struct Shard {
    /// Members that have not moved in this epoch.
    staying: Vec<NodeId>,
    arrived: Vec<NodeId>,
    swaps_left: usize,
}

impl Shard {
    fn size(&self) -> usize {
        self.staying.len() + self.arrived.len()
    }

    fn can_swap(&self) -> bool {
        self.swaps_left > 0 && !self.staying.is_empty()
    }

    fn take(&mut self, draws: &mut Draws) -> NodeId {
        let from = if self.staying.is_empty() { &mut self.arrived } else { &mut self.staying };
        from.swap_remove(draws.below(from.len()))
    }
}

/// The next epoch's shards, each in order of node id, on a chain that draws anew in every epoch.
pub fn place(
    shards: &[Vec<NodeId>],
    joins: &[NodeId],
    leaves: &[NodeId],
    params: &Params,
    randomness: Hash,
) -> Vec<Vec<NodeId>> {
    let mut draws = Draws::new(Hash::of("cuckoo", &randomness));
    let mut shards: Vec<_> = shards
        .iter()
        .map(|members| Shard {
            staying: members.iter().copied().filter(|node| !leaves.contains(node)).collect(),
            arrived: Vec::new(),
            swaps_left: swap_bound(members.len()),
        })
        .collect();

    for newcomer in joins {
        let home = draws.below(shards.len());
        shards[home].arrived.push(*newcomer);
        for _ in 0..params.evictions.min(shards[home].swaps_left as u32) {
            swap_out(&mut shards, home, &mut draws);
        }
    }
    let nodes: usize = shards.iter().map(Shard::size).sum();
    for _ in 0..(nodes * params.rejoin_permille as usize).div_ceil(2000) {
        let home = draws.below(shards.len());
        swap_out(&mut shards, home, &mut draws);
    }
    balance(&mut shards, &mut draws);

    let sorted = |shard: Shard| {
        let mut members = [shard.staying, shard.arrived].concat();
        members.sort_unstable();
        members
    };
    shards.into_iter().map(sorted).collect()
}

fn swap_out(shards: &mut [Shard], home: usize, draws: &mut Draws) {
    let others: Vec<_> =
        (0..shards.len()).filter(|other| *other != home && shards[*other].can_swap()).collect();
    if others.is_empty() || !shards[home].can_swap() {
        return;
    }
    let other = others[draws.below(others.len())];
    for (from, to) in [(home, other), (other, home)] {
        let mover = shards[from].take(draws);
        shards[from].swaps_left -= 1;
        shards[to].arrived.push(mover);
    }
}

fn balance(shards: &mut [Shard], draws: &mut Draws) {
    loop {
        // Ties go round from a random shard, so that no shard is favoured.
        let (count, start) = (shards.len(), draws.below(shards.len()));
        let mut order: Vec<_> = (0..count).map(|step| (start + step) % count).collect();
        order.sort_by_key(|shard| shards[*shard].size());
        let (smallest, largest) = (order[0], order[count - 1]);
        if shards[largest].size() <= shards[smallest].size() + 1 {
            return;
        }
        let mover = shards[largest].take(draws);
        shards[smallest].arrived.push(mover);
    }
}
