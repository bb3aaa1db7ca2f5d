//! What was asked of each shard, and how much of it had to wait.

use std::time::Duration;

use serde::Serialize;
use spchain_proto::ShardId;

use super::Timeline;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ShardLoad {
    /// Transfers whose sender is in the shard.
    pub offered: u64,
    /// Those that were due and not debited yet, while load was offered.
    pub queue_mean: f64,
    pub queue_most: u64,
}

impl Timeline {
    /// By shard.
    pub fn loads(&self) -> Vec<ShardLoad> {
        self.record().loads.clone()
    }

    pub(crate) fn offered(&self, shard: ShardId, count: u64) {
        self.record().loads[shard.index()].offered += count;
    }

    /// Each queue counts as it is now for the time since the last call.
    pub(crate) fn queues(&self, now: Duration, queues: impl Iterator<Item = u64>) {
        let record = &mut *self.record();
        let since = now.saturating_sub(record.queued_at);
        record.queued_at += since;
        let weight = if since.is_zero() { 0.0 } else { since.div_duration_f64(now) };
        for (load, queue) in record.loads.iter_mut().zip(queues) {
            load.queue_mean += (queue as f64 - load.queue_mean) * weight;
            load.queue_most = load.queue_most.max(queue);
        }
    }
}
