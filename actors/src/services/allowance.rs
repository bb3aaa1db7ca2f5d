//! How much a host answers to another.

use std::collections::BTreeMap;
use std::time::Duration;

use spchain_proto::{HostId, ShardId};

/// For each topic and shard, in one request time-out. A peer that has asked for nothing lately may
/// have as much at once.
const BYTES_PER_PERIOD: u32 = 8 << 20;
/// What a question costs, whatever its answer.
pub(crate) const QUESTION_BYTES: usize = 4096;

/// Each has its own allowance, so that a host that syncs is still served what it needs to vote.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Topic {
    Bodies,
    History,
    CrossShard,
    Decisions,
}

/// Nodes that are in no member table share one allowance.
pub(crate) type Account = (Option<HostId>, Topic, ShardId);

pub(crate) struct Allowances {
    period: Duration,
    /// When all that each has been given is paid for.
    paid: BTreeMap<Account, Duration>,
}

impl Allowances {
    pub fn new(period: Duration) -> Self {
        Self { period, paid: BTreeMap::new() }
    }

    pub fn has_room(&self, account: Account, now: Duration) -> bool {
        self.paid.get(&account).is_none_or(|paid| *paid < now + self.period)
    }

    pub fn charge(&mut self, account: Account, bytes: usize, now: Duration) {
        let paid = self.paid.entry(account).or_default();
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        *paid = now.max(*paid) + self.period.saturating_mul(bytes) / BYTES_PER_PERIOD;
    }
}
