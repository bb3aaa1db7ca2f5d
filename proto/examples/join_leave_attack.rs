//! The join-and-leave attack, on the placement rule alone.
//!
//! A third of 4,000 nodes are Byzantine. In every epoch they pick the shard where they are
//! strongest, and as many as the beacon admits leave other shards and join again under new ids.
//! Prints the worst Byzantine share that any shard reaches in 1,000 epochs.

use std::collections::HashSet;

use spchain_proto::{Hash, NodeId, Params, cuckoo};

const NODES: u32 = 4000;
const SHARDS: u32 = 16;
const EPOCHS: u32 = 1000;
const SEEDS: u32 = 10;

struct Outcome {
    worst_share: f64,
    moved_share: f64,
}

fn attack(params: &Params, seed: u32) -> Outcome {
    let mut ids: Vec<_> = (0..NODES).map(NodeId).collect();
    ids.sort_by_cached_key(|node| Hash::of("attack-start", &(seed, node)));
    let mut shards: Vec<_> = ids.chunks((NODES / SHARDS) as usize).map(<[_]>::to_vec).collect();
    let mut byzantine: HashSet<_> = (0..NODES / 3).map(NodeId).collect();
    let (mut fresh, mut worst_share, mut moved) = (NODES.., 0.0f64, 0);
    for epoch in 0..EPOCHS {
        let theirs = |shard: &Vec<NodeId>| -> Vec<_> {
            shard.iter().copied().filter(|node| byzantine.contains(node)).collect()
        };
        // They leave their weakest shards first, and never their strongest.
        let mut by_strength: Vec<_> = shards.iter().map(theirs).collect();
        by_strength.sort_by_key(Vec::len);
        by_strength.pop();
        let leaves: Vec<_> =
            by_strength.concat().into_iter().take(params.joins_per_epoch as usize).collect();
        let joins: Vec<_> = fresh.by_ref().take(leaves.len()).map(NodeId).collect();
        byzantine.extend(&joins);

        let next =
            cuckoo::place(&shards, &joins, &leaves, params, Hash::of("attack", &(seed, epoch)));
        for (before, after) in shards.iter().zip(&next) {
            moved += before.iter().filter(|node| after.binary_search(node).is_err()).count();
            let count = after.iter().filter(|node| byzantine.contains(node)).count();
            worst_share = worst_share.max(count as f64 / after.len() as f64);
        }
        moved -= leaves.len();
        shards = next;
    }
    Outcome { worst_share, moved_share: moved as f64 / f64::from(EPOCHS * NODES) }
}

fn main() {
    let defaults = Params::default();
    println!(
        "| Joins an epoch | Evictions | Rejoining | Worst share, mean | Worst share, highest | Moved an epoch |"
    );
    println!("|---|---|---|---|---|---|");
    let chosen = (defaults.joins_per_epoch, defaults.evictions, defaults.rejoin_permille);
    let rows = [
        (0, 0, 50),
        (16, 0, 0),
        (16, 0, 50),
        (16, 4, 0),
        (16, 4, 50),
        (16, 8, 50),
        chosen,
        (32, 16, 50),
        (64, 16, 50),
    ];
    for row @ (joins_per_epoch, evictions, rejoin_permille) in rows {
        let params = Params { joins_per_epoch, evictions, rejoin_permille, ..defaults.clone() };
        let outcomes: Vec<_> = (0..SEEDS).map(|seed| attack(&params, seed)).collect();
        let mean = |of: fn(&Outcome) -> f64| {
            100.0 * outcomes.iter().map(of).sum::<f64>() / f64::from(SEEDS)
        };
        println!(
            "| {joins_per_epoch}{} | {evictions} | {}% | {:.1}% | {:.1}% | {:.1}% |",
            if row == chosen { " (default)" } else { "" },
            rejoin_permille / 10,
            mean(|outcome| outcome.worst_share),
            outcomes.iter().map(|outcome| 100.0 * outcome.worst_share).fold(0.0, f64::max),
            mean(|outcome| outcome.moved_share),
        );
    }
}
