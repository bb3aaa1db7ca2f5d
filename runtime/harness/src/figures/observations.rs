//! What a driver saw of a cluster, from which a failure is explained.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::{Epoch, Hash, Height, NodeId, Round, ShardId};
use spchain_runtime_core::fault::Strike;
use spchain_runtime_core::live::Backlog;
use spchain_runtime_core::units::Bandwidth;

/// A driver leaves empty what it cannot see.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Observations {
    /// Those that are still on.
    pub faults: Vec<Strike>,
    pub backlogs: Vec<Backlog>,
    /// By shard: the members who are to decide its next block.
    pub members: Vec<Vec<(NodeId, Condition)>>,
    /// For each shard that ever had one, its first.
    pub majorities: BTreeMap<ShardId, Majority>,
    /// How long a block or a batch may take before it is overdue.
    pub patience: Duration,
    /// The longest that the settings give a message.
    pub latency: Option<Duration>,
    /// The lesser of Δd and Δv at genesis.
    pub delta: Duration,
    /// The limit of the drain, unless the user cut it short.
    pub drain: Option<Duration>,
    /// What a host whose disk takes no writes says of it.
    pub disk_error: Option<String>,
    /// What else had not recovered. Any of these fails the run.
    pub symptoms: Vec<String>,
    /// By shard: its honest members whose messages took longer than Δ at the last heights.
    pub(crate) late: Vec<BTreeMap<NodeId, Duration>>,
    pub(crate) has_epochs: bool,
    /// That of the links, if only their queues, the latency and faults can have delayed a message.
    pub(crate) bandwidth: Option<Bandwidth>,
    /// The most that faults can have added to a message's way.
    pub(crate) delayed_by: Duration,
    /// The shards that finalised no block after the load, which fails the run.
    pub(crate) stalled: Vec<ShardId>,
    /// If that was the first violation.
    pub(crate) fork: Option<Fork>,
}

/// What a member can do for its shard. All but the first two cannot vote.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Condition {
    Voting,
    /// It votes as it pleases.
    Byzantine,
    Down,
    Paused,
    /// Its host gives no status.
    Unreachable,
    Isolated,
    DiskFails,
    Silent,
    /// It does not hold the ledger of this epoch yet.
    Syncing,
    LostVotes,
}

/// A committee of which half or more are Byzantine.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Majority {
    pub epoch: Epoch,
    pub byzantine: usize,
    pub members: usize,
}

impl Majority {
    pub fn of(epoch: Epoch, byzantine: usize, members: usize) -> Option<Self> {
        (2 * byzantine >= members).then_some(Self { epoch, byzantine, members })
    }
}

/// Blocks that were all decided at one height.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fork {
    pub shard: ShardId,
    pub height: Height,
    pub epoch: Epoch,
    pub at_ms: Option<u64>,
    pub blocks: Vec<Rival>,
    pub members: Vec<NodeId>,
    /// This and the next three are of the members.
    pub byzantine: Vec<NodeId>,
    /// Each with the milliseconds that its slowest message of this height took. `None` where that
    /// is not measured.
    pub late: Option<Vec<(NodeId, u64)>>,
    /// The honest ones whose messages to or from another honest one a fault could drop.
    pub cut_off: Vec<NodeId>,
    pub lost_votes: Vec<NodeId>,
    /// Those of the network that were on between members at this height, in words.
    pub faults: Vec<String>,
}

/// One of a fork's blocks.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rival {
    pub hash: Hash,
    pub round: Option<Round>,
    /// These two are known if somebody stored the block.
    pub leader: Option<NodeId>,
    pub transfers: Option<usize>,
    /// Those who are known to have signed its commit.
    pub signers: Vec<NodeId>,
    /// False: nobody was seen to hold a certificate, though the Byzantine members could make one.
    pub certified: bool,
    /// The hosts that took it as final. A simulation counts only honest ones.
    pub final_on: usize,
}

impl Rival {
    /// A block of which nothing else is known yet.
    pub fn new(hash: Hash) -> Self {
        let (round, leader, transfers, signers, certified, final_on) = Default::default();
        Self { hash, round, leader, transfers, signers, certified, final_on }
    }
}
