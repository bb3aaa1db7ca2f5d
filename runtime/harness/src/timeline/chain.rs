//! One shard's head, and the gaps between final blocks.

use std::time::Duration;

use serde::Serialize;

use super::seconds;
use crate::figures::{BlockReport, BoundaryGap, Histogram};

/// A shard as of its last final block. The counts are of this run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct ShardView {
    pub height: u64,
    pub slot: u64,
    pub epoch: u64,
    pub leader: Option<u32>,
    pub last_final_seconds: Option<f64>,
    pub blocks: u64,
    pub skipped: u64,
    pub debited: u64,
    pub epochs_completed: u64,
}

impl ShardView {
    pub(crate) fn is_final_since(&self, time: Duration) -> bool {
        self.last_final_seconds.is_some_and(|last| last >= seconds(time))
    }
}

#[derive(Default)]
pub(super) struct Gaps {
    within_epochs: Histogram,
    longest_at_boundary: Option<Duration>,
}

impl Gaps {
    pub fn boundary(&self) -> Option<BoundaryGap> {
        let longest_ms = self.longest_at_boundary?.as_millis() as f64;
        Some(BoundaryGap { longest_ms, usual_ms: self.within_epochs.quantiles().p50 })
    }
}

#[derive(Clone, Default)]
pub(super) struct Chain {
    pub view: ShardView,
    last_final_at: Option<Duration>,
}

impl Chain {
    /// Returns the slots that the block shows to have been skipped.
    pub fn extend(&mut self, now: Duration, block: &BlockReport, gaps: &mut Gaps) -> u64 {
        let before = self.view;
        self.view.blocks += 1;
        self.view.debited += block.debited.len() as u64;
        if block.height.0 <= before.height {
            return 0;
        }
        let heights = block.height.0 - before.height;
        // Blocks from before the load all carry the time zero.
        if let Some(last) = self.last_final_at.filter(|last| heights == 1 && !last.is_zero()) {
            let gap = now.saturating_sub(last);
            match block.epoch.0 == before.epoch {
                true => gaps.within_epochs.record(gap),
                false => gaps.longest_at_boundary = gaps.longest_at_boundary.max(Some(gap)),
            }
        }
        // Of a resumed chain's head only the height is known.
        let known = before.height == 0 || self.last_final_at.is_some();
        let since = |new: u64, old: u64| if known { new.saturating_sub(old) } else { 0 };
        let skipped = since(block.slot.0, before.slot).saturating_sub(heights);
        self.last_final_at = Some(now);
        self.view = ShardView {
            height: block.height.0,
            slot: block.slot.0,
            epoch: block.epoch.0,
            leader: Some(block.leader.0),
            last_final_seconds: Some(seconds(now)),
            skipped: before.skipped.saturating_add(skipped),
            epochs_completed: before
                .epochs_completed
                .saturating_add(since(block.epoch.0, before.epoch)),
            ..self.view
        };
        skipped
    }
}
