//! State sync: fetching final blocks and snapshots from peers. One member asks for all of its host.

mod ask;
mod blocks;
mod compact;
mod download;
mod parts;
mod peers;
mod snapshot;

use spchain_proto::NodeId;

use crate::context::MemberContext;
use crate::messages::Reply;
use crate::services::Replica;

/// So that a member soon gets a turn even if all the others of a large host are down.
const MOST_RIVALS: usize = 8;

/// Asks a peer for what follows the ledger's head, unless a question is open. `hint` claims to be ahead.
pub(super) fn ask(replica: &Replica, hint: Option<NodeId>, context: &mut MemberContext) {
    // A question may have timed out because its asker is cut off. If the first to come always asked
    // again, that one would hold up all of its host.
    let rivals = || replica.members().len().min(MOST_RIVALS) as u32;
    if !replica.sync.read().is_unheard || rivals() < 2 || context.host().chance(1, rivals()) {
        ask::next(replica, &mut replica.sync.write(context), hint, context);
    }
}

pub(super) fn close_broken_answers(replica: &Replica, context: &MemberContext) {
    let mut all = context.host().link.broken_off.borrow_mut();
    for (peer, (_, subject)) in all.extract_if(.., |(_, (shard, _))| *shard == replica.shard) {
        replica.sync.write(context).await_no_more(peer, subject);
    }
}

pub(super) fn on_reply(replica: &Replica, from: NodeId, reply: Reply, context: &mut MemberContext) {
    let sync = &mut *replica.sync.write(context);
    match reply {
        Reply::Transfers(transfers) => {
            sync.fillers.remove(&from);
            blocks::on_transfers(replica, &transfers, context);
            compact::on_transfers(replica, sync, (from, &transfers), context);
        }
        Reply::CompactBlock(block) => compact::on_block(replica, sync, (from, block), context),
        Reply::CompactBlocks(blocks) => {
            compact::on_final_blocks(replica, sync, (from, &blocks), context)
        }
        Reply::Block(block) => blocks::on_block(replica, sync, (from, &block), context),
        Reply::Blocks(blocks) => {
            sync.answered(from);
            match sync.unvouched.take_if(|(peer, _)| *peer == from) {
                Some(asked) => snapshot::on_child(replica, sync, asked, blocks.first(), context),
                None => blocks::on_final_blocks(replica, sync, (from, &blocks), context),
            }
        }
        Reply::Manifest(manifest) => {
            snapshot::on_manifest(replica, sync, (from, manifest), context)
        }
        Reply::Part { height, index, piece } => {
            parts::on_piece(replica, sync, (from, height, index), piece, context);
        }
    }
}
