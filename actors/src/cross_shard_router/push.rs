//! A final block's batches on their way to the leaders of other shards, unasked.

use std::collections::BTreeSet;
use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{Batch, CrossShardMessage, Final, Header, Invalid, ShardId};

use super::leaders::{coming_leaders, room, whole_room};
use super::route::{GATEWAYS, gateways, is_gateway, next_shard, own_shard, signers};
use crate::context::RouterContext;
use crate::services::Replica;

/// The gateways that a message is pushed to, if none is known to be up.
const UNSURE_GATEWAYS: usize = 2;

/// After leading a final block: its batches to their shards, and its header to the beacon. What is lost
/// on the way is pulled.
pub(super) fn push(done: &Final, context: &mut RouterContext) {
    let header = &done.head.header;
    if let Some(decision) = done.decision.as_ref().filter(|_| header.shard == ShardId::BEACON) {
        // Movers hear first, since they have a ledger to fetch.
        let tables = context.host().tables();
        if let (Ok(before), Ok(after)) = (tables.get(header.epoch), tables.get(header.epoch.next()))
        {
            let movers: BTreeSet<_> = after.arrivals(&before).into_iter().collect();
            context.send_all(
                movers.into_iter().collect(),
                Message::Decisions([decision.clone()].into()),
            );
        }
    }
    for destination in ShardId::all(context.verifier().shards()).filter(|one| *one != header.shard)
    {
        let new = done.batches.iter().find(|batch| batch.destination == destination);
        let batches = Vec::from_iter(new.filter(|batch| is_short(batch, context)).cloned());
        let is_recorded = batches.is_empty() && destination == ShardId::BEACON;
        let headers = Vec::from_iter(is_recorded.then(|| done.head.clone()));
        let message = CrossShardMessage { destination, relay: true, headers, batches };
        send_on(header.shard, message, context);
    }
}

/// A long batch is only pulled. Pushed, it could meet its own copies on a leader's link: the one that
/// is pulled, or one from each gateway of two epochs. This bounds each batch, and not their sum.
fn is_short(batch: &Batch, context: &RouterContext) -> bool {
    batch.receipts.len() <= (room(context) / 2).min(whole_room(context) / (2 * GATEWAYS as usize))
}

/// To a gateway of the next shard on the route; if possible, one that is known to be up.
pub(super) fn send_on(own: ShardId, message: CrossShardMessage, context: &mut RouterContext) {
    let (host, hop) = (context.host(), next_shard(own, message.destination, context));
    let sources = message.batches.iter().map(|batch| &batch.source);
    let Some(first) = sources.chain(&message.headers).next() else { return };
    let replica = host.replica(own);
    let newest = replica.as_ref().and_then(|one| Some(one.inbox.read().newest(hop)?.header.epoch));
    let latest = host.tables().latest().epoch;
    let epoch = newest.filter(|epoch| epoch.next() >= latest).unwrap_or(latest);
    let all = gateways(&first.header, (epoch, hop), context);
    let up = replica.and_then(|replica| signers(&replica, hop, context)).unwrap_or_default();
    let to = match all.iter().find(|gateway| up.contains(gateway)) {
        Some(gateway) => [*gateway].into(),
        None => BTreeSet::from_iter(all.into_iter().take(UNSURE_GATEWAYS)),
    };
    context.send_all(to.into_iter().collect(), Message::Parcel(message.into()));
}

/// What of a pushed message this host may pass on in a shard.
pub(super) fn relayed(
    mut message: CrossShardMessage,
    shard: ShardId,
    context: &RouterContext,
) -> CrossShardMessage {
    let destination = message.destination;
    let is_own = |header: &Header| is_gateway(header, (shard, destination), context);
    message.batches.retain(|batch| is_short(batch, context) && is_own(&batch.source.header));
    if message.batches.is_empty() {
        let ledger = context.host().ledger(destination);
        let beacon = ledger.as_ref().and_then(|ledger| ledger.state().metadata().beacon.as_ref());
        let is_due = |header: &Header| {
            beacon.is_none_or(|all| all.recorded.get(header.shard.index()) < Some(&header.height))
        };
        message.headers.retain(|one| {
            destination == ShardId::BEACON && is_due(&one.header) && is_own(&one.header)
        });
    }
    message
}

pub(super) fn tell_leaders(
    replica: &Replica,
    news: CrossShardMessage,
    context: &mut RouterContext,
) {
    if news.headers.len() + news.batches.len() > 0 {
        let leaders = coming_leaders(replica, context).filter(|one| !context.host().runs(*one));
        context.send_all(leaders.collect(), Message::Parcel(news.into()));
    }
}

/// A shard on the route passes on only what verifies.
pub(super) fn pass_along(
    message: &Arc<CrossShardMessage>,
    context: &mut RouterContext,
) -> Result<(), Invalid> {
    let (verifier, destination) = (context.verifier(), message.destination);
    if destination.0 >= verifier.shards() {
        return Err(Invalid::Shard(destination));
    }
    // What retired committees signed is pulled: only its destination can tell whether it is pinned.
    let (tables, oldest) = (context.host().tables(), context.host().oldest_epoch());
    let own = own_shard(destination, context);
    let mut message = relayed(CrossShardMessage::clone(message), own, context);
    message.headers.retain(|one| one.header.epoch >= oldest);
    message.batches.retain(|one| one.source.header.epoch >= oldest);
    message.headers.iter().try_for_each(|one| verifier.header(&tables, one).map(drop))?;
    message.batches.iter().try_for_each(|one| verifier.batch(&tables, one).map(drop))?;
    if own != destination {
        send_on(own, message, context);
    }
    Ok(())
}
