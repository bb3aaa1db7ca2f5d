//! How many shards a number of nodes can bear.

/// The paper's bound on an epoch's failure probability, 2⁻²⁰.
pub const FAILURE_BOUND: f64 = 1.0 / (1u32 << 20) as f64;
/// Below this many nodes the default trades the bound for a cluster with several shards.
pub const SMALL_CLUSTER_NODES: u32 = 680;

/// The values among which a coalition is taken to choose, in each of the two draws that a period mixes.
const CHOICES: f64 = 3.0;
/// The seats of a shard that newcomers hold: at most one joins an epoch, and a period then has five.
const NEWCOMERS: i32 = 5;

/// By how much a third of the nodes can raise [`failure_probability`], by withholding blocks and by
/// joining. A seat that it is sure of counts for a half over a third.
pub fn bias_factor(shards: u32) -> f64 {
    if shards > 1 { (CHOICES.powi(2) * 1.5_f64.powi(NEWCOMERS)).ceil() } else { 1.0 }
}

/// The sizes of the shards. They differ by at most one.
pub fn shard_sizes(nodes: u32, shards: u32) -> Vec<u32> {
    (0..shards).map(|shard| nodes / shards + u32::from(shard < nodes % shards)).collect()
}

/// The paper's formula: over all shards, the hypergeometric chance that a shard of `k` members
/// draws at least ⌊k/2⌋ of ⌊nodes/3⌋ Byzantine nodes. At most 1.
pub fn failure_probability(nodes: u32, shards: u32) -> f64 {
    let mut log_factorial = vec![0.0; nodes as usize + 1];
    for number in 1..log_factorial.len() {
        log_factorial[number] = log_factorial[number - 1] + (number as f64).ln();
    }
    let log_choose = |of: u32, pick: u32| {
        log_factorial[of as usize]
            - log_factorial[pick as usize]
            - log_factorial[(of - pick) as usize]
    };
    let (byzantine, honest) = (nodes / 3, nodes - nodes / 3);
    let tail = |size: u32| -> f64 {
        let least = (size / 2).max(1).max(size.saturating_sub(honest));
        (least..=size.min(byzantine))
            .map(|drawn| log_choose(byzantine, drawn) + log_choose(honest, size - drawn))
            .fold(0.0, |sum, ways| sum + (ways - log_choose(nodes, size)).exp())
    };
    shard_sizes(nodes, shards).into_iter().map(tail).sum::<f64>().min(1.0)
}

/// The largest power of two under the bound; for a small cluster one per five nodes, up to 4.
pub fn default_shards(nodes: u32) -> u32 {
    if nodes < SMALL_CLUSTER_NODES {
        return (nodes / 5).clamp(1, 4);
    }
    let powers = (1..nodes.ilog2()).map(|exponent| 1 << exponent);
    powers
        .take_while(|shards| failure_probability(nodes, *shards) < FAILURE_BOUND)
        .last()
        .unwrap_or(1)
}
