//! Throughput and latency.

use std::time::Duration;

use spchain_proto::ShardId;

use super::Profile;
use crate::figures::{Histogram, Span};

const BUCKETS: usize = 4096;
/// A fifth of the load is warm-up, but no more than this.
const LONGEST_WARM_UP_SECONDS: f64 = 30.0;
/// Without a queue a shard's transfers are in the vote, being packed, or spreading to the pools.
/// That is three blocks, and some more where blocks are quick or a transfer is unlucky.
const BLOCKS_UNDER_WAY: u32 = 5;

pub(crate) struct Meter {
    pub debited: Histogram,
    pub completed: Histogram,
    /// The least time to a debit. Unlike the median, it does not grow with a queue.
    pub quickest: Duration,
    /// The transfers that were debited after the load's end.
    pub drained: usize,
    /// The sum of their times to the debit.
    pub drained_wait: Duration,
    /// Whether transfers waited for room in some shard's blocks when the load ended.
    pub left_a_queue: bool,
    /// By shard: its blocks with debits since then.
    draining_blocks: Vec<u32>,
    /// Completions by time. A block's are spread evenly over the time since its shard's last
    /// block, so that it does not matter on which side of a span's edge a large block falls.
    buckets: Vec<f64>,
    bucket_seconds: f64,
    last_block_seconds: Vec<f64>,
    first_and_last_seconds: Option<(f64, f64)>,
    total: u64,
}

impl Meter {
    pub fn new(shards: u32) -> Self {
        Self {
            debited: Histogram::default(),
            completed: Histogram::default(),
            quickest: Duration::MAX,
            drained: 0,
            drained_wait: Duration::ZERO,
            left_a_queue: false,
            draining_blocks: vec![0; shards as usize],
            buckets: vec![0.0; BUCKETS],
            bucket_seconds: 0.01,
            last_block_seconds: vec![0.0; shards as usize],
            first_and_last_seconds: None,
            total: 0,
        }
    }

    pub fn block(&mut self, now: Duration, shard: ShardId, completed: u64) {
        let to = now.as_secs_f64();
        let from = std::mem::replace(&mut self.last_block_seconds[shard.index()], to);
        if completed == 0 {
            return;
        }
        self.total += completed;
        self.first_and_last_seconds.get_or_insert((to, to)).1 = to;
        let from = from.min(to - 1e-3).max(0.0);
        let to = to.max(from + 1e-3);
        while to >= self.bucket_seconds * BUCKETS as f64 {
            self.buckets = self.buckets.chunks(2).map(|pair| pair.iter().sum()).collect();
            self.buckets.resize(BUCKETS, 0.0);
            self.bucket_seconds *= 2.0;
        }
        for (bucket, seconds) in overlaps(self.bucket_seconds, from, to) {
            self.buckets[bucket] += completed as f64 * seconds / (to - from);
        }
    }

    /// A block has debited some of the load after its end.
    pub fn draining(&mut self, shard: ShardId, is_full: bool) {
        let blocks = &mut self.draining_blocks[shard.index()];
        *blocks += 1;
        self.left_a_queue |= is_full || *blocks > BLOCKS_UNDER_WAY;
    }

    pub fn debit(&mut self, latency: Duration, is_draining: bool) {
        self.debited.record(latency);
        self.quickest = self.quickest.min(latency);
        if is_draining {
            self.drained += 1;
            self.drained_wait += latency;
        }
    }

    /// Completed transfers a second in the steady part. If there is none, or it is shorter than a
    /// transfer usually takes, over the whole load and up to the last completion.
    pub fn throughput(&self, load_ended_at: Duration, profile: Profile) -> (f64, Span) {
        let end = load_ended_at.as_secs_f64();
        let (first, last) = self.first_and_last_seconds.unwrap_or((end, end));
        // Same-shard transfers complete first. The flow is full only once the others arrive too.
        let usual = self.completed.quantiles().p50 / 1e3;
        let warm = first.max(1.5 * usual).max((end / 5.0).min(LONGEST_WARM_UP_SECONDS));
        let part = profile.steady_part(warm, load_ended_at, 2.0 * usual);
        let Some((start, end)) =
            part.filter(|(start, end)| self.total > 0 && end - start >= usual.max(1.0))
        else {
            let span = Span { from_seconds: 0.0, to_seconds: last.max(end), steady: false };
            return (self.total as f64 / span.to_seconds.max(1e-3), span);
        };
        let parts = overlaps(self.bucket_seconds, start, end);
        let count: f64 = parts.map(|(bucket, seconds)| self.buckets[bucket] * seconds).sum();
        let span = Span { from_seconds: start, to_seconds: end, steady: true };
        (count.max(0.0) / self.bucket_seconds / (end - start), span)
    }
}

/// The buckets that `from..to` touches, each with the seconds that it covers.
fn overlaps(width: f64, from: f64, to: f64) -> impl Iterator<Item = (usize, f64)> {
    ((from / width) as usize..=((to / width) as usize).min(BUCKETS - 1)).map(move |bucket| {
        let start = bucket as f64 * width;
        (bucket, (to.min(start + width) - from.max(start)).max(0.0))
    })
}
