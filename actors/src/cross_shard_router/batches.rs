//! Final headers and batches that have come from other shards.

use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{CrossShardMessage, Invalid, NodeId};

use super::leaders::{has_just_led, room};
use super::pull::pull_the_rest;
use super::push::{pass_along, relayed, tell_leaders};
use crate::context::RouterContext;
use crate::services::Replica;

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
