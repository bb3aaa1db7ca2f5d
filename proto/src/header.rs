//! Headers. A format only appends to them, since clients read the first fields by their place.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::section::SectionHash;
use crate::{Certificate, Epoch, Genesis, Hash, Height, NodeId, ShardId, Signature, Signers, Slot};

/// The version of new headers and of a new genesis. A chain of an earlier one moves to it with its
/// next block.
pub const FORMAT_VERSION: u16 = 3;

const MAX_SECTIONS: usize = 16;

/// The four hashes come first, so that a client finds them at fixed offsets of the encoding.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub chain: Hash,
    pub parent: Hash,
    /// The Merkle root over one subtree of receipts per destination.
    pub receipts_root: Hash,
    pub body_hash: Hash,
    pub version: u16,
    pub shard: ShardId,
    pub epoch: Epoch,
    pub height: Height,
    /// The slot in which the block was first proposed.
    pub slot: Slot,
    pub leader: NodeId,
    /// The leader's signature on chain, shard, epoch and slot.
    pub seed: Signature,
    /// The height of this epoch's first block.
    pub epoch_start: Height,
    /// By destination: the number of the last batch sent, this block's included.
    pub sent: Vec<u64>,
    /// `sent` as it stood when this epoch began, in the first `sent.len()` entries. Any others are
    /// not part of this field: keep them, and do not read them.
    pub sent_before_epoch: Vec<u64>,
    /// By source: the number of the last batch credited.
    pub credited: Vec<u64>,
    /// On the beacon, by shard: the height of the last header recorded.
    pub recorded: Vec<Height>,
    /// On a checkpoint: the root of the state after this block.
    pub state_root: Option<Hash>,
    /// On the beacon's block that decides the next epoch: that decision's hash.
    pub decision: Option<Hash>,
    /// On a state block.
    pub epoch_end: Option<EpochEnd>,
}

/// The fields that format 3 appends to a header.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub(crate) struct Appendix {
    /// The root over all of the shard's accounts after this block.
    pub accounts_root: Hash,
    /// The root over the earlier headers whose batches are not acknowledged yet.
    pub outbox_root: Option<Hash>,
    /// Who leads the first round of the next height.
    pub next_leader: NodeId,
    /// Null on a chain that draws its leaders from all members alike.
    pub candidates: Option<Candidates>,
    /// One for each section of the block, in order of kind.
    pub sections: Vec<SectionHash>,
}

impl Appendix {
    /// It is read often, and before any signature is checked.
    pub fn is_bounded(&self) -> bool {
        let mut sets =
            self.candidates.iter().flat_map(|all| [&all.active, &all.heard, &all.recent_leaders]);
        self.sections.len() <= MAX_SECTIONS && sets.all(|set| set.fits(Genesis::MAX_SHARD_MEMBERS))
    }
}

/// Who may lead. Bit `i % 8` of byte `i / 8` stands for member `i` of the next block's committee.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub(crate) struct Candidates {
    /// Those whose votes the last window of heights recorded.
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Hex))]
    pub active: Signers,
    /// Those whose votes this window has recorded so far.
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Hex))]
    pub heard: Signers,
    /// Those who have had their turn, and sit out.
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Hex))]
    pub recent_leaders: Signers,
}

/// What a state block hands to the next committee, besides its state root and batch numbers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct EpochEnd {
    /// The hash of the next member table of all shards.
    pub table: Hash,
    pub delta_ms: u32,
}

impl Header {
    pub fn hash(&self) -> Hash {
        Hash::of("header", self)
    }

    /// The root over all of the shard's accounts after this block. None before format 3.
    pub fn accounts_root(&self) -> Option<Hash> {
        self.appendix().map(|appendix| appendix.accounts_root)
    }

    /// The root over earlier headers whose batches are not acknowledged yet.
    pub fn pin(&self) -> Option<Hash> {
        self.appendix().map_or_else(|| crate::legacy::pin(self), |appendix| appendix.outbox_root)
    }

    /// The first epoch that may still send to `destination`, and the last batch of those before.
    pub fn closed(&self, destination: ShardId) -> (Epoch, u64) {
        let (epoch, sent) = match self.epoch_end {
            Some(_) => (self.epoch.next(), &self.sent),
            None => (self.epoch, &self.sent_before_epoch),
        };
        (epoch, sent.get(destination.index()).copied().unwrap_or(0))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct CertifiedHeader {
    pub header: Header,
    pub certificate: Arc<Certificate>,
}
