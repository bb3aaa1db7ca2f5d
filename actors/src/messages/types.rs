//! Each actor's message type. A variant with `from` is a peer's, and has passed the rules of trust.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spchain_proto::internal::Status;
use spchain_proto::{
    Block, Certificate, CertifiedDecision, Checked, Chunks, CompactBlock, CrossShardMessage,
    Digest, Epoch, Executed, Final, FinalBlock, Hash, Height, Manifest, NodeId, Part, Position,
    Pull, Request, Round, ShardId, Transfer, Votes,
};

use super::timer::{LeaderTimer, MemberTimer, PollTimer, PullTimer};

#[derive(Clone, Debug)]
pub enum MemberMessage {
    Round {
        from: NodeId,
        message: RoundMessage,
    },
    /// The host's store answers these, whether or not the node is in that shard.
    Question {
        from: NodeId,
        shard: ShardId,
        question: Question,
    },
    Reply {
        from: NodeId,
        shard: ShardId,
        reply: Reply,
    },
    /// The peer may have missed messages, and asks for them again.
    GetResync {
        from: NodeId,
        shard: ShardId,
    },
    Status {
        from: NodeId,
        status: Status,
    },
    /// The collector has a quorum.
    Certified(Checked<Certificate>),
    /// What the host's nodes share has changed.
    Wake,
    Timer(MemberTimer),
}

#[derive(Clone, Debug)]
pub enum RoundMessage {
    Digest(Arc<Digest>),
    Certificate(Arc<Certificate>),
    Chunks(Arc<Chunks>),
}

impl RoundMessage {
    pub fn at(&self) -> &Position {
        match self {
            Self::Digest(digest) => &digest.at,
            Self::Certificate(certificate) => &certificate.statement.at,
            Self::Chunks(chunks) => &chunks.at,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Question {
    /// With a height, the block may be an old one.
    Transfers {
        block: Hash,
        height: Option<Height>,
        places: Arc<[u32]>,
    },
    Block(Hash),
    CompactBlock(Hash),
    CompactBlocks(Height),
    Manifest,
    Pages {
        height: Height,
        index: u32,
        places: Arc<[u16]>,
    },
    Blocks {
        first: Height,
        prefer_snapshot: bool,
    },
    Part {
        height: Height,
        index: u32,
    },
    /// The certificate of the newest checkpoint.
    Checkpoint,
}

#[derive(Clone, Debug)]
pub enum Reply {
    Transfers(Arc<[Transfer]>),
    Block(Arc<Block>),
    Blocks(Arc<[FinalBlock]>),
    Manifest(Arc<Manifest>),
    CompactBlock(Arc<CompactBlock>),
    CompactBlocks(Arc<[(Arc<CompactBlock>, Arc<Certificate>)]>),
    Part { height: Height, index: u32, piece: Piece },
}

/// What a peer gives of a snapshot's part.
#[derive(Clone, Debug)]
pub enum Piece {
    Lacking,
    Whole(Arc<Part>),
    Pages { hashes: Arc<[Hash]>, pages: Arc<[Bytes]> },
}

#[derive(Clone, Debug)]
pub enum LeaderMessage {
    /// The node leads the next height if this block wins.
    Prepare(Arc<Executed>),
    Propose(Turn),
    /// Propose the block of this yes certificate again.
    ProposeAgain {
        at: Position,
        justification: Checked<Certificate>,
    },
    Timer(LeaderTimer),
}

/// A round in which to propose a new block.
#[derive(Clone, Debug)]
pub struct Turn {
    pub at: Position,
    /// The block to build on while that is being committed; else the ledger's head is.
    pub parent: Option<Arc<Executed>>,
    /// A block that is not full waits until then.
    pub not_before: Duration,
}

impl Turn {
    pub const LAST_SPARE_ROUND: u32 = 16;

    /// Whether a round's leader may propose for it ahead of time.
    pub fn is_spare(round: Round) -> bool {
        round.0.is_multiple_of(2) && (2..=Self::LAST_SPARE_ROUND).contains(&round.0)
    }
}

#[derive(Clone, Debug)]
pub enum CollectorMessage {
    /// The sender's host vouches for who the voters are.
    Votes(Arc<Votes>),
    Progress(Progress),
}

/// The round that the node's member is in, and whether it is past that round's deadline.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub at: Position,
    pub overdue: bool,
}

#[derive(Clone, Debug)]
pub enum RouterMessage {
    /// A client's transfers, from senders of any shard.
    Submit(Vec<Transfer>),
    Forward {
        from: NodeId,
        shard: ShardId,
        transfers: Arc<[Transfer]>,
    },
    Spread {
        from: NodeId,
        shard: ShardId,
        transfers: Arc<[Transfer]>,
    },
    CrossShard {
        from: NodeId,
        message: Arc<CrossShardMessage>,
    },
    Pull {
        from: NodeId,
        pull: Pull,
    },
    /// The host's ledger has taken this block, or else a snapshot.
    Advanced {
        shard: ShardId,
        block: Option<Arc<Block>>,
    },
    /// The node leads soon: fetch what other shards have for this one.
    Gather(ShardId),
    /// The node led this final block, and tells the other shards.
    Led(Arc<Final>),
    Timer(PullTimer),
}

#[derive(Clone, Debug)]
pub enum BeaconMessage {
    /// A client's join or leave.
    Submit(Arc<Request>),
    Request {
        from: NodeId,
        request: Arc<Request>,
    },
    GetDecisions {
        from: NodeId,
        after: Epoch,
    },
    Decisions {
        from: NodeId,
        decisions: Arc<[Arc<CertifiedDecision>]>,
    },
    DelayReports(Arc<Votes>),
    Ping {
        from: NodeId,
        token: u64,
    },
    Pong {
        from: NodeId,
        token: u64,
    },
    Progress(Progress),
    /// The member has voted yes, so its link is at its busiest.
    Voted(Position),
    Timer(PollTimer),
}
