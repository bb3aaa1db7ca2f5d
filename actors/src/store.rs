//! What a host keeps durably.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spchain_proto::{
    Block, Certificate, CertifiedDecision, Digest, Epoch, Evidence, Final, FinalBlock, Hash,
    Height, Ledger, Manifest, NodeId, Part, Round, ShardId, Snapshot,
};

/// One host's store. A write is seen by reads at once, and is durable before the runtime carries
/// out any later effect; a store that cannot write holds those effects back until it can.
pub trait Store {
    fn write(&self, write: Write);

    fn record(&self, key: RecordKey) -> Option<Arc<Record>>;

    /// The ledger after some recent [`Write::Final`] or [`Write::Install`]. It may lag behind the
    /// final blocks: the host then runs those again, and repeats their writes.
    fn ledger(&self, shard: ShardId) -> Option<Arc<Ledger>>;

    /// A block of [`Write::Block`], at least until its height is final.
    fn block(&self, shard: ShardId, hash: Hash) -> Option<Arc<Block>>;

    /// A store may prune the blocks up to a snapshot that it keeps.
    fn final_block(&self, shard: ShardId, height: Height) -> Option<FinalBlock>;

    /// That of the newest whole snapshot.
    fn manifest(&self, shard: ShardId) -> Option<Arc<Manifest>>;

    /// A store keeps the parts of at least its three newest snapshots, and loose ones after those.
    fn part(&self, shard: ShardId, height: Height, index: u32) -> Option<Arc<Part>>;

    /// Those of [`Write::Part`] that it still has, of whatever snapshot.
    fn loose_parts(&self, _shard: ShardId) -> Vec<Arc<Part>> {
        Vec::new()
    }

    /// All, oldest first. They are never pruned.
    fn decisions(&self) -> Vec<Arc<CertifiedDecision>>;

    /// The shard has been final at least this far. A damaged store may lack the blocks that lead there.
    fn reached(&self, _shard: ShardId) -> Height {
        Height(0)
    }
}

#[derive(Clone, Debug)]
pub enum Write {
    /// Replaces the record under this key.
    Record(RecordKey, Arc<Record>),
    /// A valid block that is not final yet, whole.
    Block(Arc<Block>),
    /// The child of the ledger's head, atomically, with its snapshot if it has one.
    Final(Arc<Final>),
    /// One verified part of a snapshot that is being fetched.
    Part {
        shard: ShardId,
        height: Height,
        index: u32,
        part: Arc<Part>,
    },
    /// Replaces the shard's ledger with a later one from this snapshot, atomically.
    Install(Arc<Snapshot>, Arc<Ledger>),
    /// The decision on the epoch after the last.
    Decision(Arc<CertifiedDecision>),
    Evidence(Arc<Evidence>),
    /// A valid commit certificate for another block than the ledger's at that height.
    Fork(Arc<Certificate>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RecordKey {
    Votes(NodeId, ShardId),
    Proposals(NodeId),
    Amnesia(NodeId),
}

impl RecordKey {
    /// Distinct for distinct keys, and part of the store's format.
    pub fn number(self) -> u64 {
        let (node, slot) = match self {
            Self::Amnesia(node) => (node, 0),
            Self::Proposals(node) => (node, 1),
            Self::Votes(node, shard) => (node, 2 + shard.0),
        };
        u64::from(node.0) << 32 | u64::from(slot)
    }
}

/// What one node must remember so that it never signs twice.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Record {
    Votes(VoteRecord),
    /// The digests that it signed for heights that are not final: the last for each parent.
    Proposals(Vec<Arc<Digest>>),
    Amnesia(Amnesia),
}

/// Marks a node whose other records were lost. A runtime that sets damaged records aside writes
/// `Unbounded` for each of the host's nodes, and makes that durable with the new, empty records.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Amnesia {
    Unbounded,
    /// It signed nothing in later epochs.
    Through(Epoch),
}

/// A member's part in one height.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct VoteRecord {
    /// It never signs below this height, nor below this round at this height.
    pub height: Height,
    pub round: Round,
    /// The certificate that let it into the round.
    pub opened_by: Option<Arc<Certificate>>,
    /// Its best yes certificate of an earlier round, as of the end of its wait on closing.
    pub lock: Option<Arc<Certificate>>,
    /// The yes certificate of the highest round.
    pub best: Option<Arc<Certificate>>,
    /// The skip certificate whose wait is not over.
    pub closing: Option<Arc<Certificate>>,
    pub echoed: Option<Arc<Digest>>,
    /// The proposal is invalid or one of two, so there will be no yes in this round.
    pub refused: bool,
    pub yes: Option<Hash>,
    pub skip: bool,
    pub commit: Option<Hash>,
}
