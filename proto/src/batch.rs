//! Receipts, and the batches that carry them to another shard under one pruned Merkle proof.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::bytes::amount;
use crate::error::require;

use crate::ledger::MAX_OUTBOX_PATH;
use crate::merkle::{self, Tree};
use crate::{Address, Block, CertifiedHeader, Hash, Invalid, ShardId, Transfer};

/// What a debited transfer owes to its recipient.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Receipt {
    pub transfer: Hash,
    pub recipient: Address,
    #[serde(with = "amount")]
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Amount))]
    pub amount: u128,
}

impl Receipt {
    fn leaf(&self) -> Hash {
        merkle::leaf(&[&self.transfer.0, &self.recipient.0, &self.amount.to_be_bytes()])
    }
}

/// A block's receipts by destination, each list in order of transfer id.
pub(crate) fn receipts_by_destination(transfers: &[Transfer], shards: u32) -> Vec<Vec<Receipt>> {
    by_destination(transfers.iter().map(Transfer::receipt), shards)
}

fn by_destination(receipts: impl Iterator<Item = Receipt>, shards: u32) -> Vec<Vec<Receipt>> {
    let mut lists = vec![Vec::new(); shards as usize];
    receipts.for_each(|receipt| lists[receipt.recipient.shard(shards).index()].push(receipt));
    lists.iter_mut().for_each(|list| list.sort_unstable_by_key(|receipt| receipt.transfer));
    lists
}

pub(crate) fn subtree(receipts: &[Receipt]) -> Tree {
    Tree::new(receipts.iter().map(Receipt::leaf).collect())
}

pub(crate) fn receipts_root(subtree_roots: &[Hash]) -> Hash {
    Tree::new(subtree_roots.iter().map(|root| merkle::leaf(&[&root.0])).collect()).root()
}

/// All receipts of one final block for one destination.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    pub source: Arc<CertifiedHeader>,
    pub destination: ShardId,
    /// One for each shard: see [`Self::roots`]. Keep any further entries, and do not read them.
    pub subtree_roots: Arc<[Hash]>,
    pub receipts: Vec<Receipt>,
}

impl Batch {
    pub fn source_shard(&self) -> ShardId {
        self.source.header.shard
    }

    /// Its place among the batches between this pair of shards, from 1.
    pub fn number(&self) -> u64 {
        self.source.header.sent.get(self.destination.index()).copied().unwrap_or(0)
    }

    /// The root of each shard's receipts.
    pub fn roots(&self) -> &[Hash] {
        &self.subtree_roots[..self.subtree_roots.len().min(self.source.header.sent.len())]
    }

    /// Whether the receipts are those that the header commits to. Says nothing of the header.
    /// `has_true_roots` tells whether [`Self::roots`] lead to its `receipts_root`.
    pub(crate) fn check_receipts(
        &self,
        has_true_roots: impl FnOnce() -> bool,
    ) -> Result<(), Invalid> {
        let root = self.roots().get(self.destination.index());

        require(
            !self.receipts.is_empty()
                && self.destination != self.source_shard()
                && self.roots().len() == self.source.header.sent.len()
                && self.outbox_path().len() <= MAX_OUTBOX_PATH
                && root == Some(&subtree(&self.receipts).root())
                && has_true_roots(),
            Invalid::Receipts,
        )
    }
}

/// Shows a client that one receipt is under a header's `receipts_root`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ReceiptProof {
    pub receipt: Receipt,
    pub destination: ShardId,
    /// The receipt's place in its subtree, and that subtree's number of leaves.
    pub index: usize,
    pub count: usize,
    pub path: Vec<Hash>,
    pub subtree_roots: Vec<Hash>,
}

impl ReceiptProof {
    /// From the block that debited the transfer.
    pub fn from_block(block: &Block, transfer: Hash) -> Option<Self> {
        let shards = block.header().sent.len() as u32;
        Self::among(block.body().transfers.iter().map(Transfer::receipt), shards, transfer)
    }

    /// From all receipts of that block.
    #[doc(hidden)]
    pub fn among(
        receipts: impl Iterator<Item = Receipt>,
        shards: u32,
        transfer: Hash,
    ) -> Option<Self> {
        let lists = by_destination(receipts, shards);
        let roots: Vec<_> = lists.iter().map(|list| subtree(list).root()).collect();
        ShardId::all(shards)
            .find_map(|shard| Self::within(&lists[shard.index()], shard, &roots, transfer))
    }

    /// From the batch that carried its receipt.
    pub fn from_batch(batch: &Batch, transfer: Hash) -> Option<Self> {
        Self::within(&batch.receipts, batch.destination, batch.roots(), transfer)
    }

    fn within(list: &[Receipt], destination: ShardId, roots: &[Hash], id: Hash) -> Option<Self> {
        let index = list.iter().position(|receipt| receipt.transfer == id)?;
        let (path, subtree_roots) = (subtree(list).path(index), roots.to_vec());
        let (receipt, count) = (list[index], list.len());
        Some(Self { receipt, destination, index, count, path, subtree_roots })
    }

    /// The `receipts_root` that this proof leads to.
    pub fn root(&self) -> Option<Hash> {
        let subtree = merkle::climb(self.receipt.leaf(), self.index, self.count, &self.path)?;
        (self.subtree_roots.get(self.destination.index()) == Some(&subtree))
            .then(|| receipts_root(&self.subtree_roots))
    }
}
