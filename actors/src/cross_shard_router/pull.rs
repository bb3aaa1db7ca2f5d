//! A coming leader asks the other shards for the batches and headers that it lacks.

use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{Batch, CrossShardMessage, Epoch, Height, Ledger, NodeId, Pull, ShardId};

use super::leaders::{coming_leaders, room};
use super::route::signers;
use crate::context::RouterContext;
use crate::messages::PullTimer;
use crate::services::{Replica, Topic};
use crate::trust::{ANSWER_BATCHES, ANSWER_HEADERS};

/// About the most batches that all answers to a pull carry together. Each costs the leader a
/// certificate check. One that took in a whole backlog would miss its slot, and so add to it.
const PULL_BATCHES: usize = 160;
/// So that a destination gains on a source that adds one with each block.
const LEAST_ANSWER_BATCHES: usize = 2;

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

/// An answer is short, so that no vote waits long behind it. A leader that has time asks for the next.
pub(super) fn pull_the_rest(
    replica: &Replica,
    (from, last): (NodeId, &Batch),
    context: &mut RouterContext,
) {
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
