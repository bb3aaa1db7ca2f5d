//! Final headers and batches between shards.

use std::collections::{BTreeSet, btree_set};
use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{
    Batch, CrossShardMessage, Epoch, Final, Header, Height, Invalid, Ledger, NodeId, Pull, Round,
    ShardId, State,
};

use super::route::{gateways, is_gateway, next_shard, own_shard};
use crate::context::RouterContext;
use crate::messages::PullTimer;
use crate::services::{Replica, Topic};
use crate::trust::{ANSWER_BATCHES, ANSWER_HEADERS};

/// The gateways that a message is pushed to, if none is known to be up.
const UNSURE_GATEWAYS: usize = 2;
/// About the most batches that all answers to a pull carry together. Each costs the leader a
/// certificate check. One that took in a whole backlog would miss its slot, and so add to it.
const PULL_BATCHES: usize = 160;
/// So that a destination gains on a source that adds one with each block.
const LEAST_ANSWER_BATCHES: usize = 2;

/// What Δ leaves room for on a leader's link: so many receipts from all sources, or for each member.
const LEAST_RECEIPTS: usize = 2000;
const RECEIPTS_PER_MEMBER: usize = 50;

/// The receipts of one source that may be on their way to a leader.
fn room(context: &RouterContext) -> usize {
    let sources = (context.verifier().shards() as usize - 1).max(1);
    LEAST_RECEIPTS.max(RECEIPTS_PER_MEMBER * context.host().largest_shard()) / sources
}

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

/// A long batch is only pulled. Pushed, it could meet its own copy on a leader's link.
fn is_short(batch: &Batch, context: &RouterContext) -> bool {
    batch.receipts.len() <= room(context) / 2
}

/// To a gateway of the next shard on the route; if possible, one that is known to be up.
fn send_on(own: ShardId, message: CrossShardMessage, context: &mut RouterContext) {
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
fn relayed(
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

/// Those who signed another shard's newest header, unless their committee is long gone.
fn signers(replica: &Replica, shard: ShardId, context: &RouterContext) -> Option<Vec<NodeId>> {
    let inbox = replica.inbox.read();
    let (newest, tables) = (inbox.newest(shard)?, context.host().tables());
    let committee = (newest.header.epoch.next() >= tables.latest().epoch)
        .then(|| tables.committee(newest.header.epoch, shard).ok())??;
    Some(committee.signers(&newest.certificate.signers))
}

/// Gives the batches of earlier epochs their paths, and adds the header that they lead to.
fn with_pins(mut message: CrossShardMessage, ledger: &Ledger) -> Message {
    for batch in &mut message.batches {
        if let (Some(pinned), Some(head)) = (ledger.state().pinned(batch), ledger.head()) {
            *batch = pinned;
            if !message.headers.contains(head) {
                message.headers.push(head.clone());
            }
        }
    }
    Message::Parcel(Arc::new(message))
}

pub(super) fn receive(from: NodeId, message: &Arc<CrossShardMessage>, context: &mut RouterContext) {
    let destination = message.destination;
    let outcome = match context.host().replica(destination) {
        Some(replica) => take_in(&replica, message, context).map(|mut news| {
            if message.relay {
                tell_leaders(&replica, relayed(news, destination, context), context);
            } else if let Some(last) = news.batches.last() {
                pull_the_rest(&replica, (from, last), context);
                // They came too late for its own block, and nobody else would bring them to the next.
                if has_just_led(&replica, context) {
                    let mut receipts = 0;
                    news.batches.retain(|batch| {
                        receipts += batch.receipts.len();
                        receipts <= room(context) / 2
                    });
                    if !news.batches.is_empty() {
                        tell_leaders(&replica, news, context);
                    }
                }
            }
        }),
        None if message.relay => pass_along(message, context),
        None => Ok(()),
    };
    match outcome {
        Ok(()) => {}
        // It waits at its source, and is pulled once the table is here.
        Err(Invalid::UnknownEpoch(_)) => {
            let after = context.host().tables().latest().epoch;
            context.send(from, Message::GetDecisions { after });
        }
        Err(reason) => context.refuse("batch", from, reason),
    }
}

/// An answer is short, so that no vote waits long behind it. A leader that has time asks for the next.
fn pull_the_rest(replica: &Replica, (from, last): (NodeId, &Batch), context: &mut RouterContext) {
    let (source, mut inbox) = (last.source_shard(), replica.inbox.write(context));
    if !inbox.close_pull(source, from) {
        return;
    }
    let sent = inbox.newest(source).map_or(0, |newest| newest.header.sent[replica.shard.index()]);
    let held = last.number() + inbox.batches(source, last.number()).count() as u64;
    drop(inbox);
    if sent > held && coming_leaders(replica, context).any(|leader| leader == context.me()) {
        pull(source, replica.shard, context);
    }
}

/// Verifies what is new in a message, and puts it into the inbox. Returns that, and nothing unverified.
fn take_in(
    replica: &Replica,
    message: &CrossShardMessage,
    context: &RouterContext,
) -> Result<CrossShardMessage, Invalid> {
    let (verifier, tables) = (context.verifier(), context.host().tables());
    let (state, inbox) = (&replica.state(), &mut *replica.inbox.write(context));
    let mut news =
        CrossShardMessage { relay: false, headers: Vec::new(), batches: Vec::new(), ..*message };
    for batch in &message.batches {
        if batch.destination != state.shard() {
            return Err(Invalid::Body("the batch is for another shard"));
        }
        match inbox.wants_batch(state.metadata(), batch) {
            Ok(true) => {
                // A source that lags, or has just ended its epoch, cannot pin its batch yet.
                let Ok(voucher) = state.voucher(batch, &message.headers) else { continue };
                let voucher = voucher.map(|one| verifier.header(&tables, one)).transpose()?;
                let batch = verifier.batch(&tables, batch)?;
                inbox.add_header(
                    state.metadata(),
                    voucher.clone().unwrap_or(batch.checked_source()),
                );
                let voucher = voucher.map(|one| one.shared());
                news.headers.extend(voucher.clone().filter(|one| !news.headers.contains(one)));
                news.batches.push(batch.shared());
                inbox.add_batch(batch, voucher);
            }
            // Honest members send again what they cannot know to be credited.
            Ok(false) | Err(Invalid::BatchNumber { .. }) => {}
            Err(reason) => return Err(reason),
        }
    }
    for certified in message.headers.iter().chain(message.batches.iter().map(|batch| &batch.source))
    {
        if inbox.wants_header(state, &certified.header) {
            inbox.add_header(state.metadata(), verifier.header(&tables, certified)?);
            news.headers.push(certified.clone());
        }
    }
    Ok(news)
}

fn tell_leaders(replica: &Replica, news: CrossShardMessage, context: &mut RouterContext) {
    if news.headers.len() + news.batches.len() > 0 {
        let leaders = coming_leaders(replica, context).filter(|one| !context.host().runs(*one));
        context.send_all(leaders.collect(), Message::Parcel(news.into()));
    }
}

/// The states after the valid blocks that are not final yet, oldest first.
fn pending(replica: &Replica) -> Vec<Arc<State>> {
    let blocks = replica.blocks.read();
    let child = |parent: &Arc<State>| Some(blocks.child_of(parent.hash())?.state().clone());
    std::iter::successors(child(&replica.state()), child).collect()
}

fn has_just_led(replica: &Replica, context: &RouterContext) -> bool {
    pending(replica).iter().any(|state| state.head().leader == context.me())
}

/// The leaders of the two heights after the newest valid block, unless the first has proposed.
fn coming_leaders(replica: &Replica, context: &RouterContext) -> btree_set::IntoIter<NodeId> {
    let (state, round) = match pending(replica).pop() {
        Some(newest) => (newest, Round(0)),
        None => (replica.state(), replica.chain.read().round),
    };
    let (params, tables) = (context.verifier().params(), context.host().tables());
    let Ok(committee) = tables.committee(state.metadata().epoch, replica.shard) else {
        return Default::default();
    };
    let first = state.leader(params, &committee, round);
    let leaders = [
        (!replica.has_proposal(state.hash())).then_some(first),
        Some(state.likely_successor(params, &committee, round)),
    ];
    BTreeSet::from_iter(leaders.into_iter().flatten()).into_iter()
}

/// A shard on the route passes on only what verifies.
fn pass_along(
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

/// Pulls from one source after another, over Δ. Answers that came together would fill the link
/// and hold up the votes behind them.
pub(super) fn gather(destination: ShardId, context: &mut RouterContext) {
    let (shards, delta) = (context.verifier().shards(), context.host().genesis_timing().delta);
    let height = context.host().ledger(destination).map_or(0, |one| one.state().height().0);
    let sources =
        (0..shards).map(|step| ShardId(((height + u64::from(step)) % u64::from(shards)) as u32));
    for (turn, source) in (0..).zip(sources.filter(|one| *one != destination)) {
        match turn {
            0 => pull(source, destination, context),
            _ => context.after(delta * turn / shards, PullTimer { source, destination }),
        }
    }
}

/// Tells a member of the source what this one holds of theirs, or expects in the block being voted on.
pub(super) fn pull(source: ShardId, destination: ShardId, context: &mut RouterContext) {
    let Some(replica) = context.host().replica(destination) else { return };
    // It must not claim to hold what a block of this very step has made useless.
    replica.inbox.write(context).prune(&replica.state());
    let patience = context.host().genesis_timing().delta / 2;
    let Some(peer) = holder(&replica, source, context) else { return };
    if !replica.inbox.write(context).open_pull((source, peer), context.now, patience) {
        return;
    }
    let (blocks, inbox) = (replica.blocks.read(), replica.inbox.read());
    let (head, params) = (&replica.state(), context.verifier().params());
    let leads_if_it_fails = context.host().committee(&replica).is_some_and(|committee| {
        head.leader(params, &committee, replica.chain.read().round.next()) == context.me()
    });
    let voted_on = blocks.child_of(head.hash()).filter(|_| !leads_if_it_fails);
    let metadata = voted_on.map_or(head, |child| child.state()).metadata();
    let credited = metadata.links[source.index()].credited;
    let held = inbox.batches(source, credited).count() as u64;
    // More than its block can credit would only queue up before the votes on its link.
    let has_enough = held > 0 && inbox.receipts_after(metadata) >= params.block_receipts();
    let after_batch = if has_enough { u64::MAX } else { credited + held };
    let after_header = match metadata.beacon.as_ref().map(|beacon| beacon.recorded[source.index()])
    {
        Some(recorded) => recorded.plus(inbox.headers(source, recorded).count() as u64),
        None => inbox.newest(source).map_or(Height(0), |newest| newest.header.height),
    };
    let after_epoch = context.host().tables().latest().epoch;
    let pull = Pull { source, destination, after_batch, after_header, after_epoch };
    context.send(peer, Message::Pull(pull));
}

/// Mostly a member that signed the source's newest header, since it was up then.
fn holder(replica: &Replica, source: ShardId, context: &RouterContext) -> Option<NodeId> {
    let (host, tables) = (context.host(), context.host().tables());
    let latest = tables.latest().epoch.0;
    match signers(replica, source, context).filter(|_| host.chance(7, 8)) {
        Some(signers) => host.pick(&signers),
        None => {
            let epoch = Epoch(latest.saturating_sub(host.chance(1, 4).into()));
            host.pick(tables.committee(epoch, source).ok()?.ids())
        }
    }
}

fn answer_batches(shards: u32) -> usize {
    (PULL_BATCHES / (shards as usize - 1).max(1)).clamp(LEAST_ANSWER_BATCHES, ANSWER_BATCHES)
}

pub(super) fn answer(from: NodeId, pull: Pull, context: &mut RouterContext) {
    context.send_decisions(from, pull.after_epoch);
    let Some(ledger) = context.host().ledger(pull.source) else { return };
    let destination = pull.destination;
    // All answers together hold about what one block can credit.
    let (shards, mut receipts) = (context.verifier().shards(), 0);
    let sources = (shards as usize - 1).max(1);
    let share = context.verifier().params().block_receipts() / sources;
    let room = room(context);
    let batches = ledger.outbox(destination, pull.after_batch).take(answer_batches(shards));
    let batches = batches.enumerate().take_while(|(place, batch)| {
        receipts += batch.receipts.len();
        *place == 0 || (receipts <= room && (*place < LEAST_ANSWER_BATCHES || receipts <= share))
    });
    let batches: Vec<_> = batches.map(|(_, batch)| batch.clone()).collect();
    let mut headers: Vec<_> = match destination {
        ShardId::BEACON => {
            ledger.unrecorded(pull.after_header).take(ANSWER_HEADERS).cloned().collect()
        }
        _ => Vec::from_iter(
            ledger.head().filter(|head| head.header.height > pull.after_header).cloned(),
        ),
    };
    headers
        .retain(|one| batches.iter().all(|batch| batch.source.header.height != one.header.height));
    if !batches.is_empty() || !headers.is_empty() {
        let message =
            with_pins(CrossShardMessage { destination, relay: false, headers, batches }, &ledger);
        context.answer(from, (Topic::CrossShard, pull.source), message);
    }
}
