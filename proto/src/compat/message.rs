//! The released list of messages, which cannot grow, and how it maps to the one that nodes use.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::message::Message as Current;
use crate::{
    Block, Certificate, CertifiedDecision, CertifiedHeader, Chunk, Chunks, CrossShardMessage,
    Digest, Epoch, FinalBlock, Hash, Height, Lane, Manifest, NodeId, Part, Pull, Request, ShardId,
    Statement, Transfer, Votes, wire,
};

/// What one node sends another. Cheap to clone.
///
/// It has no variants for the messages that format 3 added. A `Conduct` does not see those. Code
/// that carries messages sees each as `Chunks` at height 0, and must pass it on as it is.
#[derive(Clone, Debug)]
pub enum Message {
    /// A leader's proposal, or a member's echo of it.
    Digest(Arc<Digest>),
    Votes(Arc<Votes>),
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
    GetHead {
        shard: ShardId,
    },
    /// Never sent, and ignored.
    Head {
        shard: ShardId,
        head: Option<Arc<CertifiedHeader>>,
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
}

/// No round is at height 0, so chunks of that height are free to wrap other bytes.
fn wrap(bytes: Vec<u8>) -> Message {
    let at = Statement::delay(ShardId(0), Epoch(0), 0).at;
    Message::Chunks(Arc::new(Chunks { at, chunks: vec![Arc::new(Chunk::wrapping(bytes))] }))
}

macro_rules! alike {
    ($($tuple:ident)*; $($named:ident { $($field:ident)* })*) => {
        impl From<Current> for Message {
            fn from(message: Current) -> Self {
                match message {
                    $(Current::$tuple(one) => Self::$tuple(one),)*
                    $(Current::$named { $($field),* } => Self::$named { $($field),* },)*
                    Current::Resync { shard } => Self::GetHead { shard },
                    added => wrap(wire::encode(&added)),
                }
            }
        }

        impl From<Message> for Current {
            fn from(message: Message) -> Self {
                let unwrapped = message.wrapped().and_then(|bytes| wire::decode(bytes).ok());
                unwrapped.unwrap_or_else(|| match message {
                    $(Message::$tuple(one) => Self::$tuple(one),)*
                    $(Message::$named { $($field),* } => Self::$named { $($field),* },)*
                    Message::GetHead { shard } => Self::Resync { shard },
                    Message::Head { shard, .. } => Self::Fill { shard, transfers: Arc::default() },
                })
            }
        }
    };
}

alike! {
    Digest Votes Certificate Chunks Block Manifest Parcel Pull Decisions Request;
    GetTransfers { shard block places }
    Fill { shard transfers }
    GetBlock { shard block }
    GetBlocks { shard from prefer_snapshot }
    Blocks { shard blocks }
    GetPart { shard height index }
    Part { shard height index part }
    Forward { shard transfers }
    Spread { shard transfers }
    GetDecisions { after }
    Ping { token }
    Pong { token }
}

impl Serialize for Message {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.current().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Message {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        Current::deserialize(source).map(Self::from)
    }
}

impl Message {
    /// The bytes of a message that this list lacks.
    #[doc(hidden)]
    pub fn wrapped(&self) -> Option<&[u8]> {
        let Self::Chunks(chunks) = self else { return None };
        chunks.chunks.first().filter(|_| chunks.at.height.0 == 0)?.wrapped()
    }

    #[doc(hidden)]
    pub fn current(&self) -> Current {
        self.clone().into()
    }

    pub fn lane(&self) -> Lane {
        self.current().lane()
    }

    /// Whether the message only adds to what a host's nodes share, so that one of its recipients
    /// on each host is enough.
    pub fn once_per_host(&self) -> bool {
        self.current().once_per_host()
    }

    /// The nodes, besides the sender, in whose name this message speaks. A runtime drops it unless
    /// all of them are on the host that sent it.
    pub fn speaks_for(&self) -> impl Iterator<Item = NodeId> {
        let votes = if let Self::Votes(votes) = self { Some(votes) } else { None };
        votes.into_iter().flat_map(|votes| &votes.signatures).map(|(voter, _)| *voter)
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
        let mut own = Current::from(std::mem::replace(self, Self::Ping { token: 0 }));
        let is_absorbed = own.absorb(&other.current());
        *self = own.into();
        is_absorbed
    }
}
