//! CrossShardRouter: builds, routes, verifies and re-requests batches, and routes clients' transfers.
//!
//! A body carries its batches whole, so only a destination's leaders need them beforehand. A
//! source's leader pushes each batch along its route, and every coming leader of the destination
//! pulls what it lacks. The push makes it fast, the pull makes it certain.

mod batches;
mod leaders;
mod pull;
mod push;
mod route;
mod transfers;

use actix::{Actor, Handler};
use spchain_proto::{Block, ShardId};

use crate::actor::{Life, NodeActor, Step, Stepped};
use crate::context::RouterContext;
use crate::messages::{PullTimer, RouterMessage};

/// It keeps nothing of its own. It writes the host's mempools and inboxes.
pub struct CrossShardRouter {
    life: Life,
}

impl Actor for CrossShardRouter {
    type Context = actix::Context<Self>;
}

impl Handler<Step<RouterMessage>> for CrossShardRouter {
    type Result = Stepped;

    fn handle(&mut self, step: Step<RouterMessage>, context: &mut Self::Context) -> Stepped {
        self.run(step, context)
    }
}

impl NodeActor for CrossShardRouter {
    type Message = RouterMessage;

    fn new(life: Life) -> Self {
        Self { life }
    }

    fn life(&mut self) -> &mut Life {
        &mut self.life
    }

    fn receive(&mut self, message: RouterMessage, context: &mut RouterContext) {
        match message {
            RouterMessage::Submit(submitted) => transfers::submit(submitted, context),
            RouterMessage::Forward { from, shard, transfers } => {
                transfers::route(from, shard, transfers, context)
            }
            RouterMessage::Spread { from, shard, transfers } => {
                transfers::keep(from, shard, &transfers, context)
            }
            RouterMessage::CrossShard { from, message } => {
                batches::receive(from, &message, context)
            }
            RouterMessage::Pull { from, pull } => pull::answer(from, pull, context),
            RouterMessage::Advanced { shard, block } => prune(shard, block.as_deref(), context),
            RouterMessage::Gather(shard) => pull::gather(shard, context),
            RouterMessage::Led(done) => push::push(&done, context),
            RouterMessage::Timer(PullTimer { source, destination }) => {
                pull::pull(source, destination, context)
            }
        }
    }
}

/// Drops what the ledger has taken or can no longer take. A leader checks all that it packs, so
/// what stays a while longer only takes room.
fn prune(shard: ShardId, block: Option<&Block>, context: &RouterContext) {
    let Some(replica) = context.host().replica(shard) else { return };
    let (state, now) = (replica.state(), context.now);
    replica.inbox.write(context).prune(&state);
    let full = context.verifier().params().block_transfers as usize;
    replica.mempool.write(context).prune(block, full, &state, now);
}
