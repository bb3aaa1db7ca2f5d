//! Blocks, and the transfers of one, that a peer was asked for.

use std::sync::Arc;

use spchain_proto::{Block, FinalBlock, NodeId, Transfer};

use super::ask;
use crate::context::MemberContext;
use crate::services::{Replica, StateSync};
use crate::shard_member::ledger;

pub(super) fn on_transfers(replica: &Replica, transfers: &[Transfer], context: &mut MemberContext) {
    let (mut assemblies, mempool) = (replica.assemblies.write(context), replica.mempool.read());
    let lacking = assemblies.lacking(transfers, &mempool);
    if !lacking.is_empty() {
        assemblies.add_transfers(&Vec::from_iter(context.verifier().transfers(&lacking).flatten()));
    }
    if assemblies.is_any_filled(&mempool) {
        context.wake(replica.members());
    }
}

/// A block that is not final yet, or whose certificate the host holds already.
pub(super) fn on_block(
    replica: &Replica,
    sync: &mut StateSync,
    (from, block): (NodeId, &Arc<Block>),
    context: &mut MemberContext,
) {
    sync.holders.remove(&from);
    let state = replica.state();
    let wanted = block.header().parent == state.hash() && !context.host().is_stranded(&state);
    if wanted && replica.blocks.read().get(block.hash()).is_none() {
        match context.host().accept_child(replica, block) {
            Ok(_) => context.wake(replica.members()),
            Err(reason) => context.refuse("block", from, reason),
        }
    }
}

pub(super) fn on_final_blocks(
    replica: &Replica,
    sync: &mut StateSync,
    (from, blocks): (NodeId, &[FinalBlock]),
    context: &mut MemberContext,
) {
    let before = replica.state().height();
    if apply(replica, sync, (from, blocks), context) && replica.state().height() > before {
        ask::next(replica, sync, Some(from), context);
    }
}

/// Returns false if the peer has been dropped for them.
pub(super) fn apply(
    replica: &Replica,
    sync: &mut StateSync,
    (from, blocks): (NodeId, &[FinalBlock]),
    context: &mut MemberContext,
) -> bool {
    for block in blocks {
        if context.host().is_stranded(&replica.state()) {
            break;
        } else if block.block.header().height != replica.state().height().next() {
            ledger::look_for_fork(replica, from, &block.certificate, context);
        } else if let Err(reason) = ledger::apply(replica, block, context) {
            ask::blame(replica, sync, (from, reason), context);
            return false;
        } else {
            sync.progressed();
        }
    }
    true
}
