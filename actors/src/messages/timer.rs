//! The timers that actors set for themselves.

use std::time::Duration;

use spchain_proto::{Epoch, Position, ShardId};

use crate::voter::Wait;

/// Opaque to runtimes.
#[derive(Clone, Copy, Debug)]
pub struct Timer(pub(super) Alarm);

#[derive(Clone, Copy, Debug)]
pub(super) enum Alarm {
    Member(MemberTimer),
    Leader(LeaderTimer),
    Router(PullTimer),
    Beacon(PollTimer),
    Outside(u64),
}

impl Timer {
    /// For code that wraps an actor and needs timers of its own. Actors ignore these.
    pub fn outside(token: u64) -> Self {
        Self(Alarm::Outside(token))
    }

    pub fn as_outside(&self) -> Option<u64> {
        match self.0 {
            Alarm::Outside(token) => Some(token),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum MemberTimer {
    /// A membership's heartbeat; the time tells it from that of an earlier one in the same shard.
    Tick(ShardId, Duration),
    Round(Position, RoundTimer),
    /// So long has passed since this resync began.
    Resync(ShardId, ResyncName, Duration),
    /// The member may answer those who ask for a resync again.
    Rested(ShardId),
}

impl MemberTimer {
    pub fn shard(&self) -> ShardId {
        let (Self::Tick(shard, _)
        | Self::Round(Position { shard, .. }, _)
        | Self::Resync(shard, ..)
        | Self::Rested(shard)) = self;
        *shard
    }
}

/// Tells a resync's timers from another's: when it began, and from which epoch on.
pub type ResyncName = (Duration, Epoch);

#[derive(Clone, Copy, Debug)]
pub enum RoundTimer {
    /// The voter's. Safety rests on these.
    Wait(Wait),
    /// The pacemaker's. Only progress rests on these.
    Deadline(Deadline),
    /// A leader's 4Δv, before it chooses a block in a later round.
    BeforeChoosing,
    /// For transfers that are on their way anyway, before a peer is asked for them.
    Transfers,
}

#[derive(Clone, Copy, Debug)]
pub enum Deadline {
    /// For a digest, before the next round's leader gets ready.
    StandBy,
    /// The one for a leader that need not wait before it chooses, and the one for any.
    Digest,
    LastDigest,
    Body,
    Round,
}

/// Look again at the proposal that waits for the block interval.
#[derive(Clone, Copy, Debug)]
pub struct LeaderTimer(pub Position);

/// It is time to ask this source.
#[derive(Clone, Copy, Debug)]
pub struct PullTimer {
    pub source: ShardId,
    pub destination: ShardId,
}

/// The node waits to be admitted, and asks again.
#[derive(Clone, Copy, Debug)]
pub struct PollTimer;
