//! State sync: fetching final blocks and snapshots from peers. One member asks for all of its host.

mod ask;
mod blocks;
mod download;
mod peers;
mod snapshot;

use spchain_proto::{Invalid, NodeId};

use crate::context::MemberContext;
use crate::messages::Reply;
use crate::services::Replica;

/// Asks a peer for what follows the ledger's head, unless a question is open. `hint` claims to be ahead.
pub(super) fn ask(replica: &Replica, hint: Option<NodeId>, context: &mut MemberContext) {
    ask::next(replica, &mut replica.sync.write(context), hint, context);
}

/// Drops a peer whose data was false.
pub(super) fn blame(replica: &Replica, peer: NodeId, reason: Invalid, context: &mut MemberContext) {
    ask::blame(replica, &mut replica.sync.write(context), (peer, reason), context);
}

pub(super) fn on_reply(replica: &Replica, from: NodeId, reply: Reply, context: &mut MemberContext) {
    let sync = &mut *replica.sync.write(context);
    match reply {
        Reply::Transfers(transfers) => blocks::on_transfers(replica, &transfers, context),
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
        Reply::Part { height, index, part } => {
            snapshot::on_part(replica, sync, (from, height, index), part, context);
        }
    }
}
