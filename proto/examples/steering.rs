//! How long a third of the nodes need to hold half of one given shard, on the placement rule alone.
//! The arguments are the epochs for each attack, the nodes and the shards: `100000 4000 16`.
//!
//! In every epoch the coalition has the best of three values of the randomness. It may also leave
//! other shards, and join again under new ids. A request waits for two decisions, at most 16 wait, and
//! an epoch admits only a few. It joins as fast as that allows, evenly or in every second epoch.

use spchain_proto::cuckoo::{self, Placement};
use spchain_proto::{Hash, NodeId, Params};

/// The ids of newcomers, above those of the first nodes.
const NEWCOMERS: u32 = 1 << 24;
const CHOICES: u32 = 3;

/// How far the coalition is from half of the shard, in members.
const GAPS: [usize; 6] = [15, 12, 9, 6, 3, 0];

/// A visit to a level ends when the coalition is so many members below it.
const DIP: usize = 10;

type Shards = Vec<Vec<NodeId>>;

fn is_ally(node: &NodeId) -> bool {
    node.0.is_multiple_of(3) && node.0 > 0 || node.0 >= NEWCOMERS
}

fn allies(shard: &[NodeId]) -> usize {
    shard.iter().filter(|node| is_ally(node)).count()
}

/// The coalition's members in shard 0, now and after each round still to come.
fn outlook(shards: &Shards, placement: &Placement) -> Vec<usize> {
    let mut counts = vec![allies(&shards[0])];
    for round in placement.rounds() {
        let moves = || round.iter().filter(|(node, _)| is_ally(node));
        let gone = moves().filter(|(node, _)| shards[0].binary_search(node).is_ok()).count();
        let come = moves().filter(|(_, to)| *to == 0).count();
        counts.push((counts[counts.len() - 1] + come).saturating_sub(gone));
    }
    counts
}

/// One from each of the other shards in turn, of those that no round will take to shard 0.
fn leavers(shards: &Shards, placement: &Placement, count: usize) -> Vec<NodeId> {
    let moves = placement.rounds().iter().flatten().filter(|(_, to)| *to == 0);
    let mut kept = Vec::from_iter(moves.map(|(node, _)| *node));
    let mut strongest = Vec::from_iter(&shards[1..]);
    strongest.sort_by_cached_key(|shard| std::cmp::Reverse(allies(shard)));
    let leave = |shard: &Vec<NodeId>| {
        let node = *shard.iter().find(|node| is_ally(node) && !kept.contains(node))?;
        kept.push(node);
        Some(node)
    };
    strongest.into_iter().cycle().filter_map(leave).take(count).collect()
}

/// Returns how often the coalition came within each gap. `joins` are those of even and odd epochs.
fn attack(mut shards: Shards, redraws: bool, joins: [usize; 2], epochs: u32) -> [u32; GAPS.len()] {
    let (params, mut placement, mut fresh) = (Params::default(), Placement::default(), NEWCOMERS..);
    let (mut visits, mut is_there) = ([0; GAPS.len()], [false; GAPS.len()]);
    for epoch in 0..epochs {
        let count = joins[epoch as usize % 2];
        let leaves = if count > 0 { leavers(&shards, &placement, count) } else { Vec::new() };
        let joins = Vec::from_iter(fresh.by_ref().take(count).map(NodeId));
        // Within a period the randomness only places newcomers, and not even that if each shard gets one.
        let matters = redraws || placement.is_over() || !count.is_multiple_of(shards.len());
        let next = |choice| {
            let (randomness, mut next) =
                (Hash::of("steering", &(epoch, choice)), placement.clone());
            match redraws {
                true => (cuckoo::place(&shards, &joins, &leaves, &params, randomness), next),
                false => (next.advance(&shards, (&joins, &leaves), &params, randomness), next),
            }
        };
        // Each member nearer to half about doubles the chance of getting there.
        let worth = |(shards, next): &(Shards, Placement)| match placement.is_over() {
            true => outlook(shards, next).into_iter().map(|count| (count as f64).exp2()).sum(),
            false => allies(&shards[0]) as f64,
        };
        let best = (0..if matters { CHOICES } else { 1 })
            .map(next)
            .map(|one| (worth(&one), one))
            .max_by(|one, other| one.0.total_cmp(&other.0));
        (shards, placement) = best.expect("there is a choice").1;
        let gap = shards[0].len().div_ceil(2).saturating_sub(allies(&shards[0]));
        for ((level, visits), is_there) in GAPS.iter().zip(&mut visits).zip(&mut is_there) {
            *visits += u32::from(gap <= *level && !*is_there);
            *is_there = gap <= level + if *is_there { DIP } else { 0 };
        }
    }
    visits
}

fn main() {
    let argument = |place, default| {
        std::env::args().nth(place).map_or(default, |text| text.parse().expect("a number"))
    };
    let (epochs, nodes, count) = (argument(1, 100_000), argument(2, 4000), argument(3, 16));
    let shard = |index| (index * nodes / count..(index + 1) * nodes / count).map(NodeId).collect();
    let (shards, most): (Shards, _) = ((0..count).map(shard).collect(), cuckoo::join_bound(count));
    println!(
        "Mean epochs until the coalition is so many members short of half, and how often it was.\n"
    );
    println!("| Rule | Joins | {} |", GAPS.map(|gap| gap.to_string()).join(" | "));
    println!("|---|---|{}", "---|".repeat(GAPS.len()));
    for (redraws, joins, epochs) in [
        (true, [0, 0], epochs / 20),
        (false, [0, 0], epochs),
        (false, [most.min(16), 0], epochs),
        (false, [most.min(8); 2], epochs),
    ] {
        let cell = |visits: u32| match epochs.checked_div(visits) {
            Some(mean) => format!("{mean} ({visits})"),
            None => "never".to_owned(),
        };
        let rule = if redraws { "a draw each epoch" } else { "a draw each period" };
        let cells = attack(shards.clone(), redraws, joins, epochs).map(cell).join(" | ");
        println!("| {rule} | {} and {} | {cells} |", joins[0], joins[1]);
    }
}
