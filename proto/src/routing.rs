//! Kademlia routes between shards, by the XOR distance of their ids.

use crate::ShardId;

/// The next shard on the way from `from` to `to`.
///
/// Bucket `i` of a shard holds the shards whose distance has its highest bit at `i`. A shard talks
/// to the `bucket_size` nearest of each bucket, and picks the one that is nearest to `to`. That
/// clears the highest differing bit, so a route has at most ⌈log₂ shards⌉ hops.
pub fn next_hop(from: ShardId, to: ShardId, shards: u32, bucket_size: u32) -> ShardId {
    let Some(bucket) = (from.0 ^ to.0).checked_ilog2() else { return to };
    (1u32 << bucket..=u32::MAX >> (31 - bucket))
        .map(|distance| from.0 ^ distance)
        .filter(|shard| *shard < shards)
        .take(bucket_size as usize)
        .min_by_key(|shard| shard ^ to.0)
        .map_or(to, ShardId)
}
