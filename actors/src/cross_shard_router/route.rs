//! The way from shard to shard.

use std::sync::Arc;

use spchain_proto::{NodeId, ShardId, routing};

use crate::context::RouterContext;

/// Some members of the next shard on the route from `own` to `destination`.
pub(super) fn next_hop(
    own: ShardId,
    destination: ShardId,
    count: usize,
    context: &RouterContext,
) -> Arc<[NodeId]> {
    let (verifier, tables) = (context.verifier(), context.host().tables());
    let hop = routing::next_hop(own, destination, verifier.shards(), verifier.params().bucket_size);
    let members = tables.latest().committee(hop).map_or(&[][..], |committee| committee.ids());
    context.host().sample(members, count)
}

/// The node's shard in the newest table. A node that is in none sends straight to `destination`.
pub(super) fn own_shard(destination: ShardId, context: &RouterContext) -> ShardId {
    context.host().tables().latest().shard_of(context.me()).unwrap_or(destination)
}
