//! The five actors of a node, by name.

use spchain_proto::Kind;
use spchain_proto::internal::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    ShardMember,
    Leader,
    VoteCollector,
    CrossShardRouter,
    BeaconCommittee,
}

impl Role {
    pub const ALL: [Self; 5] = [
        Self::ShardMember,
        Self::Leader,
        Self::VoteCollector,
        Self::CrossShardRouter,
        Self::BeaconCommittee,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::ShardMember => "ShardMember",
            Self::Leader => "Leader",
            Self::VoteCollector => "VoteCollector",
            Self::CrossShardRouter => "CrossShardRouter",
            Self::BeaconCommittee => "BeaconCommittee",
        }
    }

    /// The actor that handles a message.
    pub fn of(message: &spchain_proto::Message) -> Self {
        Self::from(&message.current())
    }
}

impl From<&Message> for Role {
    fn from(message: &Message) -> Self {
        use Message::*;
        match message {
            Votes(votes) if matches!(votes.statement.kind, Kind::Delay(_)) => Self::BeaconCommittee,
            Votes(_) => Self::VoteCollector,
            Forward { .. } | Spread { .. } | Parcel(_) | Pull(_) => Self::CrossShardRouter,
            GetDecisions { .. } | Decisions(_) | Request(_) | Ping { .. } | Pong { .. } => {
                Self::BeaconCommittee
            }
            _ => Self::ShardMember,
        }
    }
}
