//! What passes between the workload and whoever drives it.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spchain_proto::{Block, Epoch, Hash, Height, NodeId, ShardId, ShortId, Slot, Transfer};

use super::source::Draft;
use crate::api::BlockEvent;
use crate::testnet::Accounts;

/// Transfers of one shard that are due, not yet signed. Each order must be signed and sent.
#[must_use]
pub struct Order {
    pub(super) shard: ShardId,
    pub(super) content: Content,
}

pub(super) enum Content {
    New { signer: Arc<Signer>, drafts: Vec<Draft> },
    Again { attempt: u32, transfers: Vec<Transfer> },
}

pub(super) struct Signer {
    pub accounts: Arc<Accounts>,
    pub chain: Hash,
    pub payload: Bytes,
}

impl Signer {
    pub fn sign(&self, draft: &Draft) -> Transfer {
        let (key, to) = (self.accounts.key(draft.sender), self.accounts.address(draft.recipient));
        Transfer::sign(key, self.chain, to, draft.amount, draft.nonce, self.payload.clone())
    }
}

impl Order {
    /// The costly step, which any thread may take.
    pub fn sign(self) -> Submission {
        let (attempt, transfers) = match self.content {
            Content::New { signer, drafts } => {
                (0, drafts.iter().map(|draft| signer.sign(draft)).collect())
            }
            Content::Again { attempt, transfers } => (attempt, transfers),
        };
        Submission { shard: self.shard, attempt, transfers }
    }
}

/// Transfers whose senders are all in `shard`, each sender's in nonce order.
#[derive(Clone, Debug)]
pub struct Submission {
    pub shard: ShardId,
    /// 0 for new transfers. Higher ones are best sent to another host.
    pub attempt: u32,
    pub transfers: Vec<Transfer>,
}

/// What became of one submitted transfer.
#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Accepted,
    Busy,
    NonceUsed,
    Invalid(String),
    /// No answer came. The host may still have taken it.
    Unreachable,
}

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
