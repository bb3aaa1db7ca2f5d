//! What passes between the workload and whoever drives it.

use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use spchain_proto::{Hash, ShardId, Transfer};
use spchain_runtime_core::testnet::Accounts;

use super::source::Draft;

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
    pub fn sign(&self, drafts: &[Draft]) -> Vec<Transfer> {
        let mut keys = FxHashMap::default();
        let sign = |draft: &Draft| {
            let key = keys.entry(draft.sender).or_insert_with(|| self.accounts.key(draft.sender));
            let to = self.accounts.address(draft.recipient);
            Transfer::sign(key, self.chain, to, draft.amount, draft.nonce, self.payload.clone())
        };
        drafts.iter().map(sign).collect()
    }
}

impl Order {
    /// The costly step, which any thread may take.
    pub fn sign(self) -> Submission {
        let (attempt, transfers) = match self.content {
            Content::New { signer, drafts } => (0, signer.sign(&drafts)),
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
