//! Everything that one node sends another.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Batch, Block, Certificate, CertifiedDecision, CertifiedHeader, Chunk, CompactBlock, Digest,
    Epoch, FinalBlock, Hash, Height, Manifest, NodeId, Part, Position, Request, ShardId, Transfer,
    Votes,
};

/// Cheap to clone. The order of the variants is part of the wire format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// A leader's proposal, or a member's echo of it.
    Digest(Arc<Digest>),
    Votes(#[serde(with = "crate::joint::named")] Arc<Votes>),
    Certificate(Arc<Certificate>),
    Chunks(Arc<Chunks>),
    /// Asks for the transfers at these places of a block.
    GetTransfers {
        shard: ShardId,
        block: Hash,
        places: Arc<[u32]>,
    },
    /// The answer to `GetTransfers`.
    Fill {
        shard: ShardId,
        transfers: Arc<[Transfer]>,
    },
    /// Asks for a stored block that need not be final.
    GetBlock {
        shard: ShardId,
        block: Hash,
    },
    Block(Arc<Block>),

    /// Asks for the final blocks from a height on. The answer is `Blocks`, or a `Manifest` if
    /// they are pruned or many, or if the asker prefers one and there is a later checkpoint.
    GetBlocks {
        shard: ShardId,
        from: Height,
        prefer_snapshot: bool,
    },
    Blocks {
        shard: ShardId,
        blocks: Arc<[FinalBlock]>,
    },
    Manifest(Arc<Manifest>),
    GetPart {
        shard: ShardId,
        height: Height,
        index: u32,
    },
    /// `None` if the sender does not hold that snapshot.
    Part {
        shard: ShardId,
        height: Height,
        index: u32,
        part: Option<Arc<Part>>,
    },
    /// From a member that may have missed messages. The answer is the head's certificate, and all
    /// that the other has passed on and signed in its present round.
    Resync {
        #[serde(with = "padded")]
        shard: ShardId,
    },
    /// Clients' transfers on their way to their senders' shard, whose member then spreads them.
    Forward {
        shard: ShardId,
        transfers: Arc<[Transfer]>,
    },
    /// Transfers for the pool.
    Spread {
        shard: ShardId,
        transfers: Arc<[Transfer]>,
    },
    Parcel(Arc<CrossShardMessage>),
    Pull(Pull),

    /// Asks for the beacon's decisions on the epochs after this one.
    GetDecisions {
        after: Epoch,
    },
    Decisions(Arc<[Arc<CertifiedDecision>]>),
    Request(Arc<Request>),
    /// Measures the delay; the token comes back in a `Pong`.
    Ping {
        token: u64,
    },
    Pong {
        token: u64,
    },
    /// From a member that arrives, lags or waits for its nonce, to its shard.
    Status(Status),
    /// Like `GetBlock`, for an asker that holds most of the transfers.
    GetCompactBlock {
        shard: ShardId,
        block: Hash,
    },
    CompactBlock(Arc<CompactBlock>),
    /// Like `GetBlocks`, for such an asker. The answer may be a `Manifest` too.
    GetCompactBlocks {
        shard: ShardId,
        from: Height,
    },
    CompactBlocks {
        shard: ShardId,
        blocks: Arc<[(Arc<CompactBlock>, Arc<Certificate>)]>,
    },
    /// Asks for the newest manifest. If there is none, the answer is `Blocks` with none.
    GetManifest {
        shard: ShardId,
    },
    /// Like `GetTransfers`, for a block that may have become final long ago.
    GetMissing {
        shard: ShardId,
        height: Height,
        block: Hash,
        places: Arc<[u32]>,
    },
    /// Asks for the pages at these places of a snapshot's part. With none, it asks for the hashes of
    /// all. The answer may also be `Part`, if that is one page or lacking.
    GetPages {
        shard: ShardId,
        height: Height,
        index: u32,
        places: Arc<[u16]>,
    },
    /// Either the hashes, or the pages that were asked for.
    Pages {
        shard: ShardId,
        height: Height,
        index: u32,
        hashes: Arc<[Hash]>,
        pages: Arc<[Bytes]>,
    },
    /// Some bytes of a long answer's encoding. The first slice comes unasked, as an offer.
    Slice {
        answer: LongAnswer,
        offset: u32,
        bytes: Bytes,
    },
    GetSlice {
        answer: LongAnswer,
        offset: u32,
        length: u32,
    },
}

/// A node that has left the shard answers each `Resync` at once, with a certificate. The question is as
/// long, so that nobody can fill that node's uplink with less than its downlink.
mod padded {
    use super::*;

    type Padding = [[u8; 32]; 6];

    pub fn serialize<S: serde::Serializer>(shard: &ShardId, to: S) -> Result<S::Ok, S::Error> {
        (shard, Padding::default()).serialize(to)
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(source: D) -> Result<ShardId, D::Error> {
        Ok(<(ShardId, Padding)>::deserialize(source)?.0)
    }
}

/// How far a member is, and so what is worth sending to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub shard: ShardId,
    pub stage: Stage,
    /// For a leader to put into a block.
    pub nonce: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    /// It moves to the shard, and lacks its accounts. The state block should wait.
    Fetching,
    /// Its link has no room for the shard's transfers.
    Waiting,
    /// It catches up, and takes transfers for that, but no chunks.
    Behind,
    Following,
}

/// Names an answer that its asker pulls in slices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LongAnswer {
    /// Tells it from others of the same host.
    pub number: u32,
    pub length: u32,
    pub shard: ShardId,
    pub subject: Subject,
}

/// What an answer is about. Those that a vote may wait for come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    Transfers,
    Block(Hash),
    /// Final blocks, or a manifest.
    History,
    Part(Height, u32),
}

/// Chunks of the compact block that a round's digest names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Chunks {
    pub at: Position,
    pub chunks: Vec<Arc<Chunk>>,
}

/// What one shard has for another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CrossShardMessage {
    pub destination: ShardId,
    /// Set on the way in: the receiver passes it on, along its route or to its shard's next leaders.
    pub relay: bool,
    pub headers: Vec<Arc<CertifiedHeader>>,
    pub batches: Vec<Arc<Batch>>,
}

/// A destination's coming leader tells a source what it holds, and is sent the rest.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pull {
    pub source: ShardId,
    pub destination: ShardId,
    pub after_batch: u64,
    pub after_header: Height,
    pub after_epoch: Epoch,
}

/// On a link, each lane outranks those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Control,
    Block,
    Bulk,
}

impl Message {
    pub fn lane(&self) -> Lane {
        use Message::*;
        match self {
            Chunks(_) | Fill { .. } | Block(_) | Parcel(_) | Decisions(_) | Request(_) => {
                Lane::Block
            }
            GetTransfers { .. } | Blocks { .. } | Manifest(_) | Part { .. } => Lane::Block,
            Forward { .. } | Spread { .. } => Lane::Bulk,
            Digest(_) | Votes(_) | Certificate(_) | Pull(_) | Ping { .. } | Pong { .. } => {
                Lane::Control
            }
            GetBlock { .. } | GetBlocks { .. } | GetPart { .. } | GetDecisions { .. } => {
                Lane::Control
            }
            Resync { .. } | Status(_) | GetCompactBlock { .. } | GetSlice { .. } => Lane::Control,
            GetCompactBlocks { .. } | GetManifest { .. } => Lane::Control,
            CompactBlock(_)
            | CompactBlocks { .. }
            | GetMissing { .. }
            | GetPages { .. }
            | Pages { .. }
            | Slice { .. } => Lane::Block,
        }
    }

    /// For an answer that can be long.
    pub fn subject(&self) -> Option<(ShardId, Subject)> {
        let of_block = |header: &crate::Header| (header.shard, Subject::Block(header.hash()));
        Some(match self {
            Self::Fill { shard, .. } => (*shard, Subject::Transfers),
            Self::Block(block) => of_block(block.header()),
            Self::CompactBlock(block) => of_block(block.header()),
            Self::Blocks { shard, .. } | Self::CompactBlocks { shard, .. } => {
                (*shard, Subject::History)
            }
            Self::Manifest(manifest) => (manifest.shard(), Subject::History),
            Self::Part { shard, height, index, .. } | Self::Pages { shard, height, index, .. } => {
                (*shard, Subject::Part(*height, *index))
            }
            _ => return None,
        })
    }

    /// Whether the message only adds to what a host's nodes share, so that one of its recipients
    /// on each host is enough.
    pub fn once_per_host(&self) -> bool {
        match self {
            Self::Spread { .. } | Self::Parcel(_) | Self::Decisions(_) | Self::Request(_) => true,
            Self::GetDecisions { .. } | Self::Status(_) => true,
            Self::Votes(votes) => matches!(votes.statement.kind, crate::Kind::Delay(_)),
            _ => false,
        }
    }

    /// The nodes, besides the sender, in whose name this message speaks. A runtime drops it unless
    /// all of them are on the host that sent it: else a wrong signature could displace the real
    /// one and get its voter ignored.
    pub fn speaks_for(&self) -> impl Iterator<Item = NodeId> {
        let signatures = match self {
            Self::Votes(votes) => &votes.signatures[..],
            _ => &[],
        };
        signatures.iter().map(|(voter, _)| *voter)
    }

    /// The transfers whose signatures the receiver will check.
    pub fn transfers(&self) -> &[Transfer] {
        match self {
            Self::Fill { transfers, .. }
            | Self::Forward { transfers, .. }
            | Self::Spread { transfers, .. } => transfers,
            _ => &[],
        }
    }

    /// Folds in a message that an honest node of the same host sends to the same recipients.
    /// Returns whether `other` need not be sent any more.
    pub fn absorb(&mut self, other: &Self) -> bool {
        match (self, other) {
            (Self::Digest(one), Self::Digest(two)) => Arc::ptr_eq(one, two) || one == two,
            (Self::Certificate(one), Self::Certificate(two)) => one.statement == two.statement,
            (Self::Votes(one), Self::Votes(two)) if one.statement == two.statement => {
                Arc::make_mut(one).signatures.extend_from_slice(&two.signatures);
                true
            }
            (Self::Chunks(one), Self::Chunks(two)) if one.at == two.at => {
                Arc::make_mut(one).chunks.extend_from_slice(&two.chunks);
                true
            }
            _ => false,
        }
    }
}
