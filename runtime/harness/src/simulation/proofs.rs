//! What proving receipts to other shards takes, against one Merkle path for each.

use serde::{Deserialize, Serialize};
use spchain_proto::{Final, Hash, wire};

/// Sums over all final blocks' batches. Both counts hold each batch's header and certificate once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Proofs {
    pub receipts: u64,
    /// As sent: with the subtree roots.
    pub batched_bytes: u64,
    /// Computed: with a path for every receipt, through one tree over the block's transfers.
    pub single_bytes: u64,
}

impl Proofs {
    pub(super) fn count(&mut self, done: &Final) {
        let depth = done.block.body().transfers.len().next_power_of_two().ilog2() as usize;
        for batch in &done.batches {
            let header = wire::encoded_len(&batch.source);
            self.receipts += batch.receipts.len() as u64;
            self.batched_bytes += (header + wire::encoded_len(&batch.subtree_roots)) as u64;
            self.single_bytes += (header + batch.receipts.len() * depth * size_of::<Hash>()) as u64;
        }
    }
}
