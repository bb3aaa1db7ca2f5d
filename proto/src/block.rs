//! Headers, bodies, and the compact block by which a body travels.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::{
    ActiveSet, Batch, Certificate, CertifiedDecision, Epoch, Hash, Height, NodeId, Request,
    ShardId, ShortId, Signature, Slot, Transfer,
};

/// The four hashes come first, so that a client finds them at fixed offsets of the encoding.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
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
    /// `sent` as it stood when this epoch began. Earlier committees signed no batch past it.
    /// While batches of theirs are in flight, four more words follow: [`Header::pin`]. Then may
    /// come the active set of those who lead, in an even number of words, and last that number.
    pub sent_before_epoch: Vec<u64>,
    /// By source: the number of the last batch credited.
    pub credited: Vec<u64>,
    /// On the beacon, by shard: the height of the last header recorded.
    pub recorded: Vec<Height>,
    /// On a checkpoint: the root of the state after this block.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub state_root: Option<Hash>,
    /// On the beacon's block that decides the next epoch: that decision's hash.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub decision: Option<Hash>,
    /// On a state block.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub epoch_end: Option<EpochEnd>,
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

    /// The root over the headers of earlier committees whose batches are not acknowledged yet.
    pub fn pin(&self) -> Option<Hash> {
        let words: &[u64; 4] = self.appendix()?.0.try_into().ok()?;
        Some(Hash(std::array::from_fn(|byte| words[byte / 8].to_be_bytes()[byte % 8])))
    }

    /// The words of the pin and of the active set, if the list is laid out as it must be.
    pub(crate) fn appendix(&self) -> Option<(&[u64], &[u64])> {
        let words = self.sent_before_epoch.get(self.sent.len()..)?;
        let (pin, active_set) = match words.split_last().filter(|_| words.len() % 2 == 1) {
            Some((count, rest)) => {
                rest.split_at(rest.len().checked_sub((*count).try_into().ok()?)?)
            }
            None => (words, &[][..]),
        };
        [0, 4].contains(&pin.len()).then_some((pin, active_set))
    }

    pub(crate) fn active_set_words(&self) -> &[u64] {
        self.appendix().map_or(&[], |(_, active_set)| active_set)
    }

    /// After the pin, if there is one.
    pub(crate) fn add_active_set(&mut self, active_set: &ActiveSet) {
        let words = active_set.words();
        let count = (!words.is_empty()).then_some(words.len() as u64);
        self.sent_before_epoch.extend(words.into_iter().chain(count));
    }

    pub(crate) fn add_pin(&mut self, root: Hash) {
        let words = root.0.as_chunks().0.iter().copied().map(u64::from_be_bytes);
        self.sent_before_epoch.extend(words);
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

/// Everything in a body but the transfers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Extras {
    /// The beacon's decision on the next epoch, when this block takes it in.
    pub decision: Option<Arc<CertifiedDecision>>,
    /// Other shards' headers: acknowledgements, and on the beacon the record of all shards.
    pub headers: Vec<Arc<CertifiedHeader>>,
    pub batches: Vec<Arc<Batch>>,
    /// On the beacon: joins and leaves.
    pub requests: Vec<Arc<Request>>,
    /// On a state block: a quorum's delay reports, one aggregate per value. On any block, last,
    /// there may be the sum of a recent height's yes or commit votes, for the active set.
    pub reports: Vec<Arc<Certificate>>,
}

impl Extras {
    /// The delay reports, and the votes for the active set.
    pub fn split_reports(&self) -> (&[Arc<Certificate>], Option<&Arc<Certificate>>) {
        match self.reports.split_last() {
            Some((last, delays)) if last.approves().or(last.commits()).is_some() => {
                (delays, Some(last))
            }
            _ => (&self.reports, None),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Body {
    /// In the order in which they apply.
    pub transfers: Vec<Transfer>,
    pub extras: Extras,
}

impl Body {
    pub fn hash(&self) -> Hash {
        let ids: Vec<_> = self.transfers.iter().map(Transfer::id).collect();
        Hash::of("body", &(ids, &self.extras))
    }
}

/// A header and a body that may or may not belong together; [`crate::Rules::execute`] tells.
#[derive(Debug, Serialize, Deserialize)]
pub struct Block {
    header: Header,
    body: Body,
    #[serde(skip)]
    hashes: OnceLock<(Hash, Hash)>,
}

impl Block {
    pub fn new(header: Header, body: Body) -> Self {
        Self { header, body, hashes: OnceLock::new() }
    }

    /// For a header whose body hash was just computed from this body.
    pub(crate) fn sealed(header: Header, body: Body) -> Self {
        Self { hashes: (header.hash(), header.body_hash).into(), header, body }
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    fn hashes(&self) -> &(Hash, Hash) {
        self.hashes.get_or_init(|| (self.header.hash(), self.body.hash()))
    }

    pub fn hash(&self) -> Hash {
        self.hashes().0
    }

    pub fn body_matches_header(&self) -> bool {
        self.hashes().1 == self.header.body_hash
    }

    pub fn compact_block(&self) -> CompactBlock {
        CompactBlock {
            header: self.header.clone(),
            transfers: self.body.transfers.iter().map(Transfer::short_id).collect(),
            extras: self.body.extras.clone(),
            filled: OnceLock::new(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FinalBlock {
    pub block: Arc<Block>,
    pub certificate: Arc<Certificate>,
}

/// A block that names its transfers, since members hold most of them already.
#[derive(Debug, Serialize, Deserialize)]
pub struct CompactBlock {
    header: Header,
    transfers: Vec<ShortId>,
    extras: Extras,
    #[serde(skip)]
    filled: OnceLock<Arc<Block>>,
}

impl CompactBlock {
    pub fn transfers(&self) -> &[ShortId] {
        &self.transfers
    }

    /// The block, or the places of the transfers that `find` lacks.
    pub fn fill<'a>(
        &self,
        find: impl Fn(&ShortId) -> Option<&'a Transfer>,
    ) -> Result<Arc<Block>, Vec<u32>> {
        let places = (0..).zip(&self.transfers);
        let missing: Vec<u32> =
            places.filter(|(_, id)| find(id).is_none()).map(|(place, _)| place).collect();
        if !missing.is_empty() {
            return Err(missing);
        }
        let block = self.filled.get_or_init(|| {
            let transfers = self.transfers.iter().filter_map(&find).cloned().collect();
            let body = Body { transfers, extras: self.extras.clone() };
            Arc::new(Block::new(self.header.clone(), body))
        });
        Ok(block.clone())
    }
}
