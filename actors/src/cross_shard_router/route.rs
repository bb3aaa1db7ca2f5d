//! The way from shard to shard.

use std::sync::Arc;

use spchain_proto::{Epoch, Header, NodeId, ShardId, Slot, routing};

use crate::context::RouterContext;
use crate::services::Replica;

/// Of each shard, for one block.
pub(super) const GATEWAYS: u64 = 4;

pub(super) fn next_shard(own: ShardId, destination: ShardId, context: &RouterContext) -> ShardId {
    let verifier = context.verifier();
    routing::next_hop(own, destination, verifier.shards(), verifier.params().bucket_size)
}

/// The members of a shard who may pass on a block's header and batches. If any could, a Byzantine node
/// would give one batch to them all, and their copies would meet on a leader's link.
pub(super) fn gateways(
    of: &Header,
    (epoch, shard): (Epoch, ShardId),
    context: &RouterContext,
) -> Vec<NodeId> {
    let Ok(committee) = context.host().tables().committee(epoch, shard) else { return Vec::new() };
    (0..GATEWAYS).map(|turn| committee.elect(of.chain, &of.seed, Slot(turn))).collect()
}

/// Whether the shard is on the block's way to `destination`, and this host runs one of its gateways.
pub(super) fn is_gateway(
    of: &Header,
    (shard, destination): (ShardId, ShardId),
    context: &RouterContext,
) -> bool {
    let (host, shards) = (context.host(), context.verifier().shards());
    let next = |at: &ShardId| (*at != destination).then(|| next_shard(*at, destination, context));
    let mut route =
        std::iter::successors(Some(of.shard).filter(|one| one.0 < shards), next).skip(1);
    let epochs = [host.oldest_epoch(), host.tables().latest().epoch];
    route.any(|hop| hop == shard)
        && epochs
            .into_iter()
            .flat_map(|epoch| gateways(of, (epoch, shard), context))
            .any(|node| host.runs(node))
}

/// Some members of the next shard on the route from `own` to `destination`.
pub(super) fn next_hop(
    own: ShardId,
    destination: ShardId,
    count: usize,
    context: &RouterContext,
) -> Arc<[NodeId]> {
    let (hop, tables) = (next_shard(own, destination, context), context.host().tables());
    let members = tables.latest().committee(hop).map_or(&[][..], |committee| committee.ids());
    context.host().sample(members, count)
}

/// The node's shard in the newest table. A node that is in none sends straight to `destination`.
pub(super) fn own_shard(destination: ShardId, context: &RouterContext) -> ShardId {
    context.host().tables().latest().shard_of(context.me()).unwrap_or(destination)
}

/// Those who signed another shard's newest header, unless their committee is long gone.
pub(super) fn signers(
    replica: &Replica,
    shard: ShardId,
    context: &RouterContext,
) -> Option<Vec<NodeId>> {
    let inbox = replica.inbox.read();
    let (newest, tables) = (inbox.newest(shard)?, context.host().tables());
    let committee = (newest.header.epoch.next() >= tables.latest().epoch)
        .then(|| tables.committee(newest.header.epoch, shard).ok())??;
    Some(committee.signers(&newest.certificate.signers))
}
