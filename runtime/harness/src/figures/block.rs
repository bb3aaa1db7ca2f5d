//! What is counted of a block.

use serde::{Deserialize, Serialize};
use spchain_proto::{Block, Epoch, Hash, Height, NodeId, ShardId, ShortId, Slot, Transfer};
use spchain_runtime_core::api::BlockEvent;

/// A final block, as far as a client cares. A same-shard transfer is in both lists.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BlockReport {
    pub shard: ShardId,
    pub height: Height,
    pub slot: Slot,
    pub epoch: Epoch,
    pub leader: NodeId,
    pub debited: Vec<ShortId>,
    pub credited: Vec<ShortId>,
}

impl BlockReport {
    pub fn of(block: &Block, shards: u32) -> Self {
        let (header, body) = (block.header(), block.body());
        let local = body.transfers.iter().filter(|one| one.recipient.shard(shards) == header.shard);
        let receipts = body.extras.batches.iter().flat_map(|batch| &batch.receipts);
        let arrived = receipts.map(|receipt| ShortId::of(&receipt.transfer));
        Self {
            shard: header.shard,
            height: header.height,
            slot: header.slot,
            epoch: header.epoch,
            leader: header.leader,
            debited: body.transfers.iter().map(Transfer::short_id).collect(),
            credited: local.map(Transfer::short_id).chain(arrived).collect(),
        }
    }
}

impl From<&BlockEvent> for BlockReport {
    fn from(block: &BlockEvent) -> Self {
        let BlockEvent { shard, height, slot, epoch, leader, .. } = *block;
        let short = |ids: &[Hash]| ids.iter().map(ShortId::of).collect();
        let (debited, credited) = (short(&block.debited), short(&block.credited));
        Self { shard, height, slot, epoch, leader, debited, credited }
    }
}
