//! A client's transfer on its way into every pool of its sender's shard.

use std::collections::BTreeMap;
use std::sync::Arc;

use spchain_proto::{Invalid, Message, NodeId, ShardId, Transfer};

use super::{next_hop, own_shard};
use crate::Event;
use crate::context::Context;
use crate::host::Replica;
use crate::trust::BUNDLE_TRANSFERS;

pub(super) fn submit(transfers: Vec<Transfer>, context: &mut Context) {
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

/// Spreads transfers if the node is a member in their shard, and else sends them one hop nearer.
/// What is lost on the way, the client sends again.
pub(super) fn route(
    from: NodeId,
    shard: ShardId,
    transfers: Arc<[Transfer]>,
    context: &mut Context,
) {
    if shard.0 >= context.verifier().shards() {
        return context.refuse("transfers", from, Invalid::Shard(shard));
    }
    let seated =
        context.host().replica(shard).filter(|one| one.read().users().contains(&context.me()));
    let Some(replica) = seated else {
        let mut hop = next_hop(own_shard(shard, context), shard, 2, context).to_vec();
        hop.retain(|node| *node != context.me());
        if let Some(node) = context.host().pick(&hop) {
            context.send(node, Message::Forward { shard, transfers });
        }
        return;
    };
    let replica = &mut *replica.change();
    let state = replica.state().clone();
    // A host outside the shard has screened nothing but signatures.
    let may_enter = |transfer: &&Transfer| {
        let account = state.account(&transfer.sender());
        transfer.nonce >= account.nonce
            && (from == context.me() || !replica.pool.is_closed_to(transfer, account))
    };
    let fresh: Vec<_> = transfers.iter().filter(may_enter).cloned().collect();
    add(replica, from, &fresh, context);
    let pooled = |transfer: &Transfer| replica.pool.get(&transfer.short_id()).cloned();
    let transfers: Arc<[Transfer]> = fresh.iter().filter_map(pooled).collect();
    if let Some(present) = replica.present(context.host()).filter(|_| !transfers.is_empty()) {
        context.event(Event::Pooled { shard, transfers: transfers.clone() });
        context.send_all(present.members.clone(), Message::Spread { shard, transfers });
    }
}

pub(super) fn pool(from: NodeId, shard: ShardId, transfers: &[Transfer], context: &mut Context) {
    // What a node of this host spreads is in the shared pool already.
    if let Some(replica) = context.host().replica(shard).filter(|_| !context.host().runs(from)) {
        add(&mut replica.change(), from, transfers, context);
    }
}

fn add(replica: &mut Replica, from: NodeId, transfers: &[Transfer], context: &mut Context) {
    let (shard, shards) = (replica.state().shard(), context.verifier().shards());
    let mut refusal = None;
    for verdict in context.verifier().transfers(transfers) {
        match verdict.map(|transfer| (transfer.sender().shard(shards), transfer)) {
            Ok((home, transfer)) if home == shard => replica.pool.insert(transfer, context.now),
            Ok((home, _)) => refusal = Some(Invalid::ForeignSender(home)),
            Err(reason) => refusal = Some(reason),
        }
    }
    if let Some(reason) = refusal {
        context.refuse("transfer", from, reason);
    }
    replica.wake_if_filled(context);
}
