//! The settings that all nodes of a chain share, fixed at genesis.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Round;
use crate::drift::outlast;

/// The protocol's waits and limits, which the genesis fixes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Params {
    /// Δd: the longest that a digest takes.
    pub delta_digest_ms: u32,
    /// Δb: the longest that a body takes.
    pub delta_body_ms: u32,
    /// Δv: the longest that a vote or a certificate takes.
    pub delta_vote_ms: u32,
    /// The bounds of a later epoch's Δ, in percent of the Δ at genesis.
    pub delta_floor_percent: u32,
    pub delta_cap_percent: u32,
    /// The time that a leader is allowed for packing.
    pub pack_ms: u32,
    /// The least time between blocks that are not full.
    pub block_interval_ms: u32,
    /// A leader packs a transfer once it has held it this long, so that the others hold it too.
    pub settle_ms: u32,
    pub block_transfers: u32,
    /// A pool's bound. Clients are told to slow down at half of it.
    pub pool_transfers: u32,
    /// About so many blocks of each shard make an epoch, if that is more than its tail; 0 for no epochs.
    pub epoch_blocks: u64,
    /// The blocks from taking in the next member table to the state block, in which movers sync.
    pub handover_blocks: u64,
    /// Every so many heights is a checkpoint, besides those of the handover.
    pub checkpoint_blocks: u64,
    /// The leading zero bits of a newcomer's proof of work.
    pub work_bits: u32,
    /// The most joins, and the most leaves, in one epoch.
    pub joins_per_epoch: u32,
    /// The members that a newcomer evicts from its shard.
    pub evictions: u32,
    /// The share of members that change shards in every epoch, in thousandths.
    pub rejoin_permille: u32,
    /// The shards that each Kademlia bucket holds.
    pub bucket_size: u32,
    /// Off: the next leader starts only when the parent is final.
    pub concurrent_voting: bool,
    /// Off: a leader stays until it fails.
    pub rotate_leaders: bool,
    /// On: the paper's waits, Δb before every vote and Δd + Δv after it.
    pub fixed_waits: bool,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            delta_digest_ms: 100,
            delta_body_ms: 500,
            delta_vote_ms: 100,
            delta_floor_percent: 100,
            delta_cap_percent: 400,
            pack_ms: 50,
            block_interval_ms: 0,
            settle_ms: 0,
            block_transfers: 4096,
            pool_transfers: 32_768,
            epoch_blocks: 17,
            handover_blocks: 3,
            checkpoint_blocks: 256,
            work_bits: 16,
            joins_per_epoch: 16,
            evictions: 16,
            rejoin_permille: 50,
            bucket_size: 20,
            concurrent_voting: true,
            rotate_leaders: true,
            fixed_waits: false,
        }
    }
}

impl Params {
    /// A block of so many largest transfers still fits one frame.
    pub const MAX_BLOCK_TRANSFERS: u32 = 8192;
    /// Unacknowledged batches for one destination, past which transfers to it must wait.
    pub const OUTBOX_BATCHES: u64 = 4096;
    pub const BLOCK_BATCHES: usize = 256;
    pub const BLOCK_HEADERS: usize = 256;
    pub const BLOCK_REQUESTS: usize = 16;

    /// The most receipts that a block credits; more than it can send, so that a backlog shrinks.
    pub fn block_receipts(&self) -> usize {
        2 * self.block_transfers as usize
    }

    /// The blocks of an epoch after its closing height: four until the beacon has recorded that
    /// header and the shard has taken in its decision, and then the handover.
    pub fn epoch_tail(&self) -> u64 {
        self.handover_blocks + 4
    }

    /// The first blocks of each shard's epoch, whose seeds make the next one's randomness.
    pub fn seed_blocks(&self) -> u64 {
        self.epoch_blocks.saturating_sub(self.epoch_tail()).max(1)
    }

    /// Δ at genesis.
    pub fn delta_ms(&self) -> u32 {
        self.delta_digest_ms.max(self.delta_vote_ms)
    }

    /// A reported delay, held between the floor and the cap.
    pub fn bound_delta(&self, delay_ms: u32) -> u32 {
        let share = |percent| (u64::from(self.delta_ms()) * u64::from(percent) / 100).max(1) as u32;
        delay_ms.clamp(share(self.delta_floor_percent), share(self.delta_cap_percent))
    }

    /// The waits of an epoch whose Δ is `delta_ms`. Δd, Δb and Δv keep their proportions.
    pub fn timing(&self, delta_ms: u32) -> Timing {
        let plain = |millis: u32| Duration::from_millis(millis.into());
        let scaled = |millis: u32| plain(millis) * delta_ms / self.delta_ms();
        let [digest, body, vote] =
            [self.delta_digest_ms, self.delta_body_ms, self.delta_vote_ms].map(scaled);
        let (before_vote, interval) = match self.fixed_waits {
            true => (body.max(digest), body + digest + vote),
            false => (digest, plain(self.block_interval_ms)),
        };
        let (delta, pack) = (digest.max(vote), plain(self.pack_ms));
        Timing { delta, body, vote, before_vote, interval, pack }
    }

    /// Names the first setting that is out of range.
    pub fn check(&self) -> Result<(), String> {
        const HOUR_MS: u64 = 3_600_000;
        let ranges: [(&str, u64, u64, u64); 16] = [
            ("delta_digest_ms", self.delta_digest_ms.into(), 1, HOUR_MS),
            ("delta_body_ms", self.delta_body_ms.into(), 1, HOUR_MS),
            ("delta_vote_ms", self.delta_vote_ms.into(), 1, HOUR_MS),
            ("delta_floor_percent", self.delta_floor_percent.into(), 1, 100),
            ("delta_cap_percent", self.delta_cap_percent.into(), 100, 10_000),
            ("pack_ms", self.pack_ms.into(), 0, HOUR_MS),
            ("block_interval_ms", self.block_interval_ms.into(), 0, HOUR_MS),
            ("settle_ms", self.settle_ms.into(), 0, 10_000),
            ("block_transfers", self.block_transfers.into(), 1, Self::MAX_BLOCK_TRANSFERS.into()),
            ("pool_transfers", self.pool_transfers.into(), 2, 1 << 22),
            ("handover_blocks", self.handover_blocks, 1, 1 << 20),
            ("checkpoint_blocks", self.checkpoint_blocks, 1, u64::MAX),
            ("work_bits", self.work_bits.into(), 0, 48),
            ("joins_per_epoch", self.joins_per_epoch.into(), 0, 256),
            ("rejoin_permille", self.rejoin_permille.into(), 0, 1000),
            ("bucket_size", self.bucket_size.into(), 1, 1 << 16),
        ];
        match ranges.iter().find(|(_, value, least, most)| !(least..=most).contains(&value)) {
            Some((name, value, least, most)) => {
                Err(format!("{name} is {value}, and must be from {least} to {most}"))
            }
            None => Ok(()),
        }
    }
}

/// The waits and deadlines of one epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timing {
    /// Δ, the larger of Δd and Δv.
    pub delta: Duration,
    /// Δb.
    pub body: Duration,
    /// Δv.
    pub vote: Duration,
    /// From a member's echo to its vote.
    pub before_vote: Duration,
    /// From one block's digest to the next.
    pub interval: Duration,
    pub pack: Duration,
}

impl Timing {
    /// Deadlines grow by a quarter with each failed round, to 18 times, so that a shard whose Δ
    /// is too small still decides. The waits on which safety rests do not grow.
    fn grown(deadline: Duration, failures: u32) -> Duration {
        (0..failures.min(Self::MOST_GROWTH)).fold(deadline, |deadline, _| deadline + deadline / 4)
    }

    /// The failed rounds after which deadlines grow no further.
    pub const MOST_GROWTH: u32 = 13;

    /// From entering a round to its digest.
    pub fn digest_deadline(&self, round: Round, failures: u32) -> Duration {
        Self::grown(self.delta * if round.0 == 0 { 2 } else { 4 } + self.pack, failures)
    }

    /// From the digest to the body.
    pub fn body_deadline(&self, failures: u32) -> Duration {
        Self::grown(self.body, failures)
    }

    /// From entering a round to its commit certificate.
    pub fn round_deadline(&self, round: Round, failures: u32) -> Duration {
        let voting = self.body.max(outlast(self.before_vote)) + self.delta * 4;
        self.digest_deadline(round, failures) + Self::grown(voting, failures)
    }

    /// How long an answer that may carry blocks is waited for.
    pub fn request_timeout(&self) -> Duration {
        self.delta * 2 + self.body
    }
}
