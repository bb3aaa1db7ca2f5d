//! CrossShardRouter: builds, routes, verifies and re-requests batches, and routes clients' transfers.
//!
//! A body carries its batches whole, so only a destination's leaders need them beforehand. A
//! source's leader pushes each batch along its route, and every coming leader of the destination
//! pulls what it lacks. The push makes it fast, the pull makes it certain.

mod parcels;
mod transfers;

use spchain_proto::{Message, NodeId, ShardId, routing};

use crate::context::{Actor, Context};
use crate::machine::Alarm;
use crate::{Input, Note, Timer};

/// It keeps nothing of its own: all that it works on is in the host's replicas.
pub(crate) struct CrossShardRouter;

impl Actor for CrossShardRouter {
    fn start(_: &mut Context) -> Self {
        Self
    }

    fn handle(&mut self, input: Input, context: &mut Context) {
        match input {
            Input::Submit(submitted) => transfers::submit(submitted, context),
            Input::Note(Note::Led(done)) => parcels::push(&done, context),
            Input::Note(Note::Gather(shard)) => parcels::gather(shard, context),
            Input::Timer(Timer(Alarm::Pull { source, destination })) => {
                parcels::pull(source, destination, context)
            }
            Input::Message { from, message } => match message {
                Message::Forward { shard, transfers } => {
                    transfers::route(from, shard, transfers, context)
                }
                Message::Spread { shard, transfers } => {
                    transfers::pool(from, shard, &transfers, context)
                }
                Message::Parcel(cross_shard) => parcels::receive(from, &cross_shard, context),
                Message::Pull(pull) => parcels::answer(from, pull, context),
                _ => {}
            },
            _ => {}
        }
    }
}

/// Some members of the next shard on the route from `own` to `destination`.
fn next_hop(
    own: ShardId,
    destination: ShardId,
    count: usize,
    context: &Context,
) -> std::sync::Arc<[NodeId]> {
    let (verifier, tables) = (context.verifier(), context.host().tables());
    let hop = routing::next_hop(own, destination, verifier.shards(), verifier.params().bucket_size);
    let members = tables.latest().committee(hop).map_or(&[][..], |committee| committee.ids());
    context.host().sample(members, count)
}

/// The node's shard in the newest table. A node that is in none sends straight to `destination`.
fn own_shard(destination: ShardId, context: &Context) -> ShardId {
    context.host().tables().latest().shard_of(context.me()).unwrap_or(destination)
}
