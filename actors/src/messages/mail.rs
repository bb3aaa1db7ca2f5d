//! A message's type is its address.

use std::any::Any;
use std::convert::Infallible;
use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{Kind, NodeId};

use super::timer::{Alarm, LeaderTimer, MemberTimer, PollTimer, PullTimer, Timer};
use super::types::{
    BeaconMessage, CollectorMessage, LeaderMessage, MemberMessage, Piece, Question, Reply,
    RoundMessage, RouterMessage,
};
use crate::role::Role;

/// The message type of one actor.
pub trait Addressed: Into<Mail> + Send + 'static {
    const ROLE: Role;

    /// What that actor may set for itself.
    type Timer;

    fn timer(timer: Self::Timer) -> Timer;

    fn from_mail(mail: Mail) -> Option<Self>;
}

/// A message for any one of a node's actors.
#[derive(Clone, Debug)]
pub enum Mail {
    ShardMember(MemberMessage),
    Leader(LeaderMessage),
    VoteCollector(CollectorMessage),
    CrossShardRouter(RouterMessage),
    BeaconCommittee(BeaconMessage),
    /// What one actor of a Byzantine node tells another, and no honest one would read.
    StandIn(Role, Arc<dyn Any + Send + Sync>),
}

macro_rules! addressed {
    ($message:ty => $role:ident, |$name:ident: $timer:ty| $made:expr) => {
        impl From<$message> for Mail {
            #[inline]
            fn from(message: $message) -> Self {
                Self::$role(message)
            }
        }

        impl Addressed for $message {
            const ROLE: Role = Role::$role;

            type Timer = $timer;

            fn timer($name: $timer) -> Timer {
                $made
            }

            #[inline]
            fn from_mail(mail: Mail) -> Option<Self> {
                if let Mail::$role(message) = mail { Some(message) } else { None }
            }
        }
    };
}

addressed!(MemberMessage => ShardMember, |one: MemberTimer| Timer(Alarm::Member(one)));
addressed!(LeaderMessage => Leader, |one: LeaderTimer| Timer(Alarm::Leader(one)));
addressed!(CollectorMessage => VoteCollector, |never: Infallible| match never {});
addressed!(RouterMessage => CrossShardRouter, |one: PullTimer| Timer(Alarm::Router(one)));
addressed!(BeaconMessage => BeaconCommittee, |one: PollTimer| Timer(Alarm::Beacon(one)));

impl Mail {
    pub fn role(&self) -> Role {
        match self {
            Self::ShardMember(_) => Role::ShardMember,
            Self::Leader(_) => Role::Leader,
            Self::VoteCollector(_) => Role::VoteCollector,
            Self::CrossShardRouter(_) => Role::CrossShardRouter,
            Self::BeaconCommittee(_) => Role::BeaconCommittee,
            Self::StandIn(role, _) => *role,
        }
    }

    pub(crate) fn of_timer(Timer(alarm): Timer) -> Option<Self> {
        Some(match alarm {
            Alarm::Member(timer) => MemberMessage::Timer(timer).into(),
            Alarm::Leader(timer) => LeaderMessage::Timer(timer).into(),
            Alarm::Router(timer) => RouterMessage::Timer(timer).into(),
            Alarm::Beacon(timer) => BeaconMessage::Timer(timer).into(),
            Alarm::Outside(_) => return None,
        })
    }

    /// Gives a peer's message its type, once the rules of trust have let it through.
    #[inline]
    pub(crate) fn of_peer(from: NodeId, message: Message) -> Option<Self> {
        let round = |message| MemberMessage::Round { from, message }.into();
        let asks = |shard, question| MemberMessage::Question { from, shard, question }.into();
        let replies = |shard, reply| MemberMessage::Reply { from, shard, reply }.into();
        Some(match message {
            Message::Digest(digest) => round(RoundMessage::Digest(digest)),
            Message::Certificate(one) => round(RoundMessage::Certificate(one)),
            Message::Chunks(chunks) => round(RoundMessage::Chunks(chunks)),
            Message::Votes(votes) => match votes.statement.kind {
                Kind::Delay(_) => BeaconMessage::DelayReports(votes).into(),
                _ => CollectorMessage::Votes(votes).into(),
            },

            Message::Resync { shard } => MemberMessage::GetResync { from, shard }.into(),
            Message::Status(status) => MemberMessage::Status { from, status }.into(),
            // The host takes these in and answers them.
            Message::Slice { .. } | Message::GetSlice { .. } => return None,
            Message::GetMissing { shard, height, block, places } => {
                asks(shard, Question::Transfers { block, height: Some(height), places })
            }
            Message::GetCompactBlock { shard, block } => asks(shard, Question::CompactBlock(block)),
            Message::GetCompactBlocks { shard, from } => asks(shard, Question::CompactBlocks(from)),
            Message::GetManifest { shard } => asks(shard, Question::Manifest),
            Message::GetPages { shard, height, index, places } => {
                asks(shard, Question::Pages { height, index, places })
            }
            Message::CompactBlock(block) => {
                replies(block.header().shard, Reply::CompactBlock(block))
            }
            Message::CompactBlocks { shard, blocks } => {
                replies(shard, Reply::CompactBlocks(blocks))
            }
            Message::Pages { shard, height, index, hashes, pages } => {
                replies(shard, Reply::Part { height, index, piece: Piece::Pages { hashes, pages } })
            }
            Message::GetTransfers { shard, block, places } => {
                asks(shard, Question::Transfers { block, height: None, places })
            }
            Message::GetBlock { shard, block } => asks(shard, Question::Block(block)),
            Message::GetBlocks { shard, from: first, prefer_snapshot } => {
                asks(shard, Question::Blocks { first, prefer_snapshot })
            }
            Message::GetPart { shard, height, index } => {
                asks(shard, Question::Part { height, index })
            }
            Message::Fill { shard, transfers } => replies(shard, Reply::Transfers(transfers)),
            Message::Block(block) => replies(block.header().shard, Reply::Block(block)),
            Message::Blocks { shard, blocks } => replies(shard, Reply::Blocks(blocks)),
            Message::Manifest(manifest) => replies(manifest.shard(), Reply::Manifest(manifest)),
            Message::Part { shard, height, index, part } => replies(
                shard,
                Reply::Part { height, index, piece: part.map_or(Piece::Lacking, Piece::Whole) },
            ),

            Message::Forward { shard, transfers } => {
                RouterMessage::Forward { from, shard, transfers }.into()
            }
            Message::Spread { shard, transfers } => {
                RouterMessage::Spread { from, shard, transfers }.into()
            }
            Message::Parcel(message) => RouterMessage::CrossShard { from, message }.into(),
            Message::Pull(pull) => RouterMessage::Pull { from, pull }.into(),

            Message::GetDecisions { after } => BeaconMessage::GetDecisions { from, after }.into(),
            Message::Decisions(decisions) => BeaconMessage::Decisions { from, decisions }.into(),
            Message::Request(request) => BeaconMessage::Request { from, request }.into(),
            Message::Ping { token } => BeaconMessage::Ping { from, token }.into(),
            Message::Pong { token } => BeaconMessage::Pong { from, token }.into(),
        })
    }
}

/// One item of a mailbox.
#[derive(Clone, Debug)]
pub enum Delivery<M> {
    /// As it came over the wire: nothing has screened it yet.
    Peer {
        from: NodeId,
        message: Message,
    },
    /// From another actor of the node, from a client, or from the host.
    Local(M),
    Timer(Timer),
}

impl Delivery<Mail> {
    /// `None` if it is for another actor.
    #[inline]
    pub(crate) fn narrow<M: Addressed>(self) -> Option<Delivery<M>> {
        Some(match self {
            Self::Peer { from, message } => Delivery::Peer { from, message },
            Self::Local(mail) => Delivery::Local(M::from_mail(mail)?),
            Self::Timer(timer) => Delivery::Timer(timer),
        })
    }
}
