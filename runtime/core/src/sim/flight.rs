//! One send, which all its copies share, and what it weighs on a link.

use spchain_actors::Admission;
use spchain_proto::internal::{Message, Subject};
use spchain_proto::{Height, HostId, Kind, Lane, NodeId, ShardId, Transfer, wire};

use super::calendar::Nanos;

/// The transport's length prefix.
const FRAME_HEADER_BYTES: u64 = 4;
/// What a UDP datagram of 1,452 bytes holds of a stream.
const PACKET_PAYLOAD_BYTES: u64 = 1414;
/// IPv4 20, UDP 8, QUIC's short header 11, a STREAM frame's header 11 and the AEAD tag 16; and
/// half of a 60-byte acknowledgement, charged in the packet's own direction.
const PACKET_OVERHEAD_BYTES: u64 = 96;
/// The HTTP head of a client's request or of its answer.
const HTTP_HEAD_BYTES: usize = 120;
/// A transfer's id as hex text in a list.
const LISTED_ID_BYTES: usize = 67;

/// The bytes a second, each way, that keep a host's connections to all other hosts alive.
pub(super) fn keep_alive_bytes(hosts: usize) -> u64 {
    let (interval, _) = crate::net::limits::keep_alive(hosts);
    (hosts as u64 - 1) * PACKET_OVERHEAD_BYTES * 1000 / interval.as_millis() as u64
}

pub struct Flight {
    pub lane: Lane,
    /// Of one copy, framing included.
    pub bytes: u64,
    /// On its sender's link.
    pub link_time: Nanos,
    pub sent: Nanos,
    /// For an honest node's digest, vote or certificate.
    pub bound: Option<Bound>,
    pub payload: Payload,
}

#[derive(Clone, Copy)]
pub struct Bound {
    pub of: Timed,
    pub delta: Nanos,
    /// When it left its node.
    pub since: Nanos,
}

/// The messages whose delay the protocol bounds.
#[derive(Clone, Copy, Debug)]
pub enum Timed {
    Digest,
    Body,
    Vote,
}

pub enum Payload {
    Message {
        host: HostId,
        from: NodeId,
        /// None: for the one node of each host that gets it.
        to: Option<Vec<NodeId>>,
        message: Message,
    },
    /// A client hands transfers over, or with `asks_only` asks by their ids how far they are.
    Call {
        call: u64,
        transfers: Vec<Transfer>,
        asks_only: bool,
    },
    Answer {
        call: u64,
        answer: Answer,
    },
    /// An honest host tells its share of the clients of a final block.
    Finality {
        shard: ShardId,
        height: Height,
        transfers: usize,
    },
}

pub enum Answer {
    Admissions(Vec<Admission>),
    /// Whether the node has every one of the transfers, in its pool or in its ledger.
    Known(bool),
}

impl Payload {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Message { message, .. } => message.lane(),
            Self::Call { .. } => Lane::Bulk,
            // An answer has a connection of its own, and does not queue behind the node's spreading.
            Self::Answer { .. } | Self::Finality { .. } => Lane::Block,
        }
    }

    /// Each copy is a frame of one envelope, in packets of its own. `to` is one of the recipients.
    pub fn wire_bytes(&self, to: NodeId) -> u64 {
        let bytes = match self {
            Self::Message { from, to: all, message, .. } => {
                let to = all.clone().unwrap_or_else(|| vec![to]);
                wire::encoded_len(&[(from, to, message)][..])
            }
            Self::Call { transfers, asks_only: true, .. } => HTTP_HEAD_BYTES + 32 * transfers.len(),
            Self::Call { transfers, .. } => HTTP_HEAD_BYTES + wire::encoded_len(transfers),
            Self::Answer { answer: Answer::Admissions(all), .. } => HTTP_HEAD_BYTES + all.len(),
            Self::Answer { .. } => HTTP_HEAD_BYTES + 1,
            Self::Finality { transfers, .. } => HTTP_HEAD_BYTES + transfers * LISTED_ID_BYTES,
        };
        let framed = FRAME_HEADER_BYTES + bytes as u64;
        framed + framed.div_ceil(PACKET_PAYLOAD_BYTES) * PACKET_OVERHEAD_BYTES
    }

    /// The heading under which its bytes are counted.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Message { message, .. } => kind_of(message),
            Self::Call { asks_only: false, .. } => "client_transfers",
            Self::Call { .. } | Self::Answer { .. } | Self::Finality { .. } => {
                "client_questions_and_answers"
            }
        }
    }
}

pub fn kind_of(message: &Message) -> &'static str {
    use Message::*;
    match message {
        Digest(_) => "digests",
        Votes(votes) if matches!(votes.statement.kind, Kind::Delay(_)) => "delay_reports",
        Votes(_) => "votes",
        Certificate(_) => "certificates",
        Chunks(_) => "chunks",
        GetTransfers { .. } | GetMissing { .. } | Fill { .. } => "missing_transfers",
        GetBlock { .. } | Block(_) | GetBlocks { .. } | Blocks { .. } => "blocks",
        GetCompactBlock { .. }
        | CompactBlock(_)
        | GetCompactBlocks { .. }
        | CompactBlocks { .. } => "blocks",
        Resync { .. } | Status(_) => "heads",
        GetManifest { .. } | Manifest(_) | GetPart { .. } | Part { .. } => "snapshots",
        GetPages { .. } | Pages { .. } => "snapshots",
        Slice { answer, .. } | GetSlice { answer, .. } => match answer.subject {
            Subject::Transfers => "missing_transfers",
            Subject::Block(_) | Subject::History => "blocks",
            Subject::Part(..) => "snapshots",
        },
        Forward { .. } | Spread { .. } => "transfers",
        Parcel(_) | Pull(_) => "cross_shard",
        GetDecisions { .. } | Decisions(_) | Request(_) => "epochs",
        Ping { .. } | Pong { .. } => "pings",
    }
}
