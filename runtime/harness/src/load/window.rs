//! How many of one shard's transfers may wait for their debit.

use std::time::Duration;

use super::{BlockReport, LoadConfig, Rate};

/// A window that grows by less has about found its size.
const CLIMB: f64 = 1.25;

/// Steered once a round trip: in a closed loop by how that trip compares with the target, and at a
/// fixed rate slowly back up to its limit.
pub(super) struct Window {
    size: usize,
    least: usize,
    was_full: bool,
    steered_at: Duration,
    quickest: Duration,
    /// The last block's time, and the slots skipped before it since genesis.
    head: Option<(Duration, u64)>,
    /// Lost to skipped slots since the last steering. A smaller window would not have saved it.
    stalled: Duration,
    /// When it last grew steeply. None once it has found its size.
    pub climbed_at: Option<Duration>,
}

impl Window {
    pub fn new(config: &LoadConfig) -> Self {
        let limit = config.window_limit();
        let (least, size) = match config.rate {
            Rate::Max => (config.block_transfers / 32, config.first_window),
            Rate::PerSecond(_) => (config.pool_transfers * 3 / 8, limit),
        };
        Self {
            size: size.clamp(1, limit),
            least: least.clamp(1, limit),
            was_full: false,
            steered_at: Duration::ZERO,
            quickest: Duration::MAX,
            head: None,
            stalled: Duration::ZERO,
            climbed_at: Some(Duration::ZERO),
        }
    }

    pub fn room(&mut self, waiting: usize) -> usize {
        self.was_full |= waiting >= self.size;
        self.size.saturating_sub(waiting)
    }

    pub fn cut_to(&mut self, size: usize) {
        self.size = self.size.min(size).max(self.least);
    }

    pub fn block(&mut self, now: Duration, block: &BlockReport) {
        let skipped = block.slot.0.saturating_sub(block.height.0);
        if let Some((then, before)) = self.head.replace((now, skipped))
            && skipped > before
        {
            self.stalled += now.saturating_sub(then);
        }
    }

    /// A block's transfers took `latency` on average, and the last of them left at `sent_at`.
    pub fn steer(
        &mut self,
        config: &LoadConfig,
        now: Duration,
        sent_at: Duration,
        latency: Duration,
    ) {
        if sent_at < self.steered_at {
            return;
        }
        // Where even a light load is slower than the target, some queue is still worth having.
        self.quickest = self.quickest.min(latency);
        let target = config.debit_target.max(self.quickest.mul_f64(config.over_quickest));
        let queued = latency.saturating_sub(self.stalled).max(Duration::from_micros(1));
        // Skipped slots may also be a sign of overload, so growth after them is wary.
        let most = if self.stalled.is_zero() { 2.0 } else { 1.5 };
        let factor = match config.rate {
            Rate::Max => target.div_duration_f64(queued).powi(config.steepness).clamp(0.5, most),
            Rate::PerSecond(_) => 1.05,
        };
        let factor = if self.was_full { factor } else { factor.min(1.0) };
        let size = (self.size as f64 * factor).ceil() as usize;
        let size = size.clamp(self.least, config.window_limit());
        if self.was_full || size < self.size {
            let climbs = size as f64 >= CLIMB * self.size as f64;
            self.climbed_at = self.climbed_at.and(climbs.then_some(now));
        }
        self.size = size;
        (self.steered_at, self.was_full, self.stalled) = (now, false, Duration::ZERO);
    }
}
