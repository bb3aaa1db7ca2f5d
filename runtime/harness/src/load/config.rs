//! How much load is offered, and for how long.

use std::time::Duration;

use spchain_proto::{Hash, Params, Transfer};
use spchain_runtime_core::testnet;

use super::Rate;

#[derive(Clone, Debug)]
pub struct LoadConfig {
    pub chain: Hash,
    pub seed: u64,
    pub rate: Rate,
    /// None: until the trace ends or the load is stopped.
    pub duration: Option<Duration>,
    /// The size on the wire that transfers are padded to, as far as a payload's limit allows.
    pub transfer_bytes: usize,
    /// At [`Rate::Max`] a shard's window grows while transfers are debited within this time.
    pub debit_target: Duration,
    /// Or within so many times the quickest debit, if that is longer.
    pub(super) over_quickest: f64,
    /// That window at the start. A large one can swamp a machine that all nodes share.
    pub(crate) first_window: usize,
    /// It changes by this power of the ratio of that time to the measured one.
    pub(super) steepness: i32,
    /// That window never grows past this. Simulated clients know no other congestion control.
    pub(crate) largest_window: usize,
    /// The shortest wait before an accepted transfer is sent again.
    pub least_timeout: Duration,
    /// The least time between a shard's blocks.
    pub(super) block_interval: Duration,
    pub(super) block_transfers: usize,
    pub(super) pool_transfers: usize,
}

impl LoadConfig {
    /// The paper's transfer size.
    pub const TRANSFER_BYTES: usize = testnet::TRANSFER_BYTES;
    pub const MAX_TRANSFER_BYTES: usize = Transfer::OVERHEAD_BYTES + Transfer::MAX_PAYLOAD_BYTES;

    pub fn new(
        chain: Hash,
        params: &Params,
        seed: u64,
        rate: Rate,
        duration: Option<Duration>,
    ) -> Self {
        let timing = params.timing(params.delta_ms());
        let slot = (timing.delta * 4 + timing.pack).max(timing.interval);
        Self {
            chain,
            seed,
            rate,
            duration,
            transfer_bytes: Self::TRANSFER_BYTES,
            debit_target: slot * 2 + Duration::from_secs(1),
            over_quickest: 2.0,
            first_window: params.block_transfers as usize / 16,
            steepness: 1,
            largest_window: usize::MAX,
            least_timeout: (slot * 2).max(Duration::from_secs(1)),
            block_interval: timing.interval,
            block_transfers: params.block_transfers.max(1) as usize,
            pool_transfers: params.pool_transfers as usize,
        }
    }

    /// For a live cluster. Where its blocks are far apart, a queue for a second block adds latency
    /// and no throughput: the cores are busy already. A run also holds few round trips to find the
    /// window in.
    #[doc(hidden)]
    pub fn paced_by_blocks(mut self, params: &Params) -> Self {
        let interval = params.timing(params.delta_ms()).interval;
        if interval >= Duration::from_secs(1) {
            (self.debit_target, self.over_quickest) =
                (self.debit_target.min(interval.mul_f64(1.3)), 1.1);
            (self.first_window, self.steepness) = (self.block_transfers / 4, 2);
        }
        self
    }

    /// The most of one sender: hosts take no nonce that is further ahead.
    pub(super) fn sender_limit(&self) -> usize {
        (self.pool_transfers / 4).max(1)
    }

    /// The most transfers of one shard that wait for their debit.
    pub(super) fn window_limit(&self) -> usize {
        let busy_at = (self.pool_transfers / 2).max(1);
        match self.rate {
            // One block in the vote, one being packed, and one spreading to the pools.
            Rate::Max => busy_at.min(3 * self.block_transfers).min(self.largest_window),
            // Past the point where hosts push back, so that it is they who set the limit.
            Rate::PerSecond(_) => busy_at + self.block_transfers,
        }
    }
}
