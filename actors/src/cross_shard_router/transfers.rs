//! A client's transfer on its way into every mempool of its sender's shard.

use std::collections::BTreeMap;
use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{Invalid, NodeId, ShardId, Transfer};

use super::route::{next_hop, own_shard};
use crate::context::RouterContext;
use crate::event::Event;
use crate::services::Replica;
use crate::trust::BUNDLE_TRANSFERS;

pub(super) fn submit(transfers: Vec<Transfer>, context: &mut RouterContext) {
    let mut by_shard: BTreeMap<ShardId, Vec<Transfer>> = BTreeMap::new();
    for transfer in transfers {
        by_shard
            .entry(transfer.sender().shard(context.verifier().shards()))
            .or_default()
            .push(transfer);
    }
    for (shard, transfers) in by_shard {
        for bundle in transfers.chunks(BUNDLE_TRANSFERS) {
            route(context.me(), shard, bundle.into(), context);
        }
    }
}

/// Spreads transfers if the node is a member of their shard, and else sends them one hop nearer.
/// What is lost on the way, the client sends again.
pub(super) fn route(
    from: NodeId,
    shard: ShardId,
    transfers: Arc<[Transfer]>,
    context: &mut RouterContext,
) {
    if shard.0 >= context.verifier().shards() {
        return context.refuse("transfers", from, Invalid::Shard(shard));
    }
    let held = context
        .host()
        .replica(shard)
        .filter(|one| one.chain.read().members.contains(&context.me()));
    let Some(replica) = held else {
        let mut hop = next_hop(own_shard(shard, context), shard, 2, context).to_vec();
        hop.retain(|node| *node != context.me());
        if let Some(node) = context.host().pick(&hop) {
            context.send(node, Message::Forward { shard, transfers });
        }
        return;
    };
    let state = replica.state();
    // A host outside the shard has screened nothing but signatures.
    let may_enter = |transfer: &&Transfer| {
        let account = state.account(&transfer.sender());
        transfer.nonce >= account.nonce
            && (from == context.me() || !replica.mempool.read().is_closed_to(transfer, account))
    };
    let fresh: Vec<_> = transfers.iter().filter(may_enter).cloned().collect();
    add(&replica, from, &fresh, context);
    let pooled = |transfer: &Transfer| replica.mempool.read().get(&transfer.short_id()).cloned();
    let transfers: Arc<[Transfer]> = fresh.iter().filter_map(pooled).collect();
    if let Some(audience) = context.host().audience(&replica).filter(|_| !transfers.is_empty()) {
        context.event(Event::Pooled { shard, transfers: transfers.clone() });
        context.send_all(audience.of_transfers, Message::Spread { shard, transfers });
    }
}

pub(super) fn keep(
    from: NodeId,
    shard: ShardId,
    transfers: &[Transfer],
    context: &mut RouterContext,
) {
    // What a node of this host spreads is in the shared mempool already.
    if let Some(replica) = context.host().replica(shard).filter(|_| !context.host().runs(from)) {
        add(&replica, from, transfers, context);
    }
}

fn add(replica: &Replica, from: NodeId, transfers: &[Transfer], context: &mut RouterContext) {
    let (shard, shards) = (replica.shard, context.verifier().shards());
    let (mut mempool, mut refusal) = (replica.mempool.write(context), None);
    for verdict in context.verifier().transfers(transfers) {
        match verdict.map(|transfer| (transfer.sender().shard(shards), transfer)) {
            Ok((home, transfer)) if home == shard => mempool.insert(transfer, context.now),
            Ok((home, _)) => refusal = Some(Invalid::ForeignSender(home)),
            Err(reason) => refusal = Some(reason),
        }
    }
    if let Some(reason) = refusal {
        context.refuse("transfer", from, reason);
    }
    if replica.assemblies.read().is_any_filled(&mempool) {
        context.wake(replica.members());
    }
}
