//! Points at even steps. When there are too many, neighbours merge and the step doubles.

use std::time::Duration;

use serde::Serialize;

use super::{Completion, ShardView};
use crate::figures::BlockReport;

const MOST_POINTS: usize = 512;
/// Points times shards: a cluster with very many shards gets fewer points.
const MOST_CELLS: usize = 32_768;
const RECENT_SECONDS: u64 = 10;

/// One step. Counts are of that step; the rest is as it stood at the step's end.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Point {
    pub at_seconds: u64,
    pub offered: u64,
    pub held_back: u64,
    pub completed: u64,
    pub cross_shard: u64,
    pub pending: u64,
    /// Of the transfers completed in this step.
    pub latency_mean_ms: Option<f64>,
    pub latency_max_ms: Option<f64>,
    pub epoch: u64,
    pub nodes_moved: u64,
    pub faults: u64,
    pub restarts: u64,
    /// The highest samples of this step.
    pub memory_bytes: Option<u64>,
    pub disk_bytes: Option<u64>,
    pub shards: Vec<ShardPoint>,
    #[serde(skip)]
    latency_sum: Duration,
    #[serde(skip)]
    latency_max: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct ShardPoint {
    pub height: u64,
    pub epoch: u64,
    pub leader: Option<u32>,
    pub blocks: u64,
    pub skipped: u64,
}

impl Point {
    fn successor(&self, at_seconds: u64) -> Self {
        let shards = self.shards.iter().map(|shard| ShardPoint { blocks: 0, skipped: 0, ..*shard });
        let (pending, epoch) = (self.pending, self.epoch);
        Self { at_seconds, pending, epoch, shards: shards.collect(), ..Self::default() }
    }

    fn absorb(&mut self, later: &Self) {
        self.offered += later.offered;
        self.held_back += later.held_back;
        self.completed += later.completed;
        self.cross_shard += later.cross_shard;
        self.nodes_moved += later.nodes_moved;
        self.faults += later.faults;
        self.restarts += later.restarts;
        self.latency_sum += later.latency_sum;
        self.latency_max = self.latency_max.max(later.latency_max);
        self.memory_bytes = self.memory_bytes.max(later.memory_bytes);
        self.disk_bytes = self.disk_bytes.max(later.disk_bytes);
        (self.pending, self.epoch) = (later.pending, later.epoch);
        for (shard, later) in self.shards.iter_mut().zip(&later.shards) {
            let skipped = shard.skipped.saturating_add(later.skipped);
            *shard = ShardPoint { blocks: shard.blocks + later.blocks, skipped, ..*later };
        }
    }
}

pub(super) struct Series {
    pub step_seconds: u64,
    /// Never empty; point `n` starts at `n` steps.
    points: Vec<Point>,
    limit: usize,
}

impl Series {
    pub fn new(shards: usize) -> Self {
        let first = Point { shards: vec![ShardPoint::default(); shards], ..Point::default() };
        let limit = (MOST_CELLS / shards).clamp(32, MOST_POINTS);
        Self { step_seconds: 1, points: vec![first], limit }
    }

    pub fn last(&mut self) -> &mut Point {
        self.points.last_mut().expect("a series starts with a point")
    }

    pub fn advance(&mut self, now: Duration) {
        while now.as_secs() / self.step_seconds >= self.limit as u64 {
            let merged = self.points.chunks(2).map(|pair| {
                let mut point = pair[0].clone();
                pair[1..].iter().for_each(|later| point.absorb(later));
                point
            });
            self.points = merged.collect();
            self.step_seconds *= 2;
        }
        for index in self.points.len() as u64..=now.as_secs() / self.step_seconds {
            let at_seconds = index * self.step_seconds;
            let next = self.last().successor(at_seconds);
            self.points.push(next);
        }
    }

    pub fn block(
        &mut self,
        block: &BlockReport,
        head: &ShardView,
        skipped: u64,
        completions: &[Completion],
    ) {
        let point = self.last();
        let shard = &mut point.shards[block.shard.index()];
        (shard.height, shard.epoch, shard.leader) = (head.height, head.epoch, head.leader);
        shard.blocks += 1;
        shard.skipped = shard.skipped.saturating_add(skipped);
        point.epoch = point.epoch.max(head.epoch);
        for Completion { source, latency } in completions {
            point.completed += 1;
            point.cross_shard += u64::from(*source != block.shard);
            point.latency_sum += *latency;
            point.latency_max = point.latency_max.max(*latency);
        }
    }

    pub fn recent_tps(&self, now: Duration) -> f64 {
        let first = now.as_secs().saturating_sub(RECENT_SECONDS) / self.step_seconds;
        let completed: u64 = self.points.iter().skip(first as usize).map(|one| one.completed).sum();
        completed as f64 / (now.as_secs_f64() - (first * self.step_seconds) as f64).max(1.0)
    }

    pub fn points(&self) -> Vec<Point> {
        let finished = self.points.iter().map(|point| {
            let millis = |time: Duration, count: u64| {
                (!time.is_zero()).then(|| (time.as_secs_f64() * 1e4 / count as f64).round() / 10.0)
            };
            Point {
                latency_mean_ms: millis(point.latency_sum, point.completed),
                latency_max_ms: millis(point.latency_max, 1),
                ..point.clone()
            }
        });
        finished.collect()
    }
}
