//! What happened when, in bounded memory: the source of the dashboard, the report and the CSV.
//!
//! Times count from the start of the load.

mod chain;
mod loads;
mod observed;
mod series;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use chain::ShardView;
use chain::{Chain, Gaps};
pub use loads::ShardLoad;
use serde::Serialize;
use series::Series;
pub use series::{Point, ShardPoint};
use spchain_proto::{Epoch, Height, ShardId};
use spchain_runtime_core::fault::Strike;

pub use super::figures::BoundaryGap;
use super::figures::{
    BlockReport, Counts, Histogram, Observations, Quantiles, Rate, Setup, Summary, grouped,
};

/// The latest marks of each kind that are kept, so that a storm of restarts hides no fault.
const MARKS_PER_KIND: usize = 256;
const MARK_CHARACTERS: usize = 200;
/// With more shards, neighbours share a row and a column of the flow matrix.
const FLOW_SIDE: usize = 64;

/// A handle: all clones share one record.
#[derive(Clone)]
pub struct Timeline(Arc<Mutex<Record>>);

struct Record {
    setup: Setup,
    watching: bool,
    now: Duration,
    load_ended_at: Option<Duration>,
    counts: Counts,
    latency: Histogram,
    series: Series,
    chains: Vec<Chain>,
    loads: Vec<ShardLoad>,
    queued_at: Duration,
    gaps: Gaps,
    flow: Flow,
    marks: [VecDeque<Mark>; 3],
    strikes: Vec<Strike>,
    observations: Observations,
    totals: Totals,
    /// The last member table announced, and the nodes that it moves.
    table: (Epoch, u64),
    summary: Option<Summary>,
}

pub(crate) struct Completion {
    pub source: ShardId,
    pub latency: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Restart {
    Actor,
    Node,
    Host,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum MarkKind {
    Fault,
    Restart,
    Epoch,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Mark {
    pub kind: MarkKind,
    pub at_seconds: f64,
    pub lasts_seconds: Option<f64>,
    pub text: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Totals {
    pub faults: u64,
    pub actor_restarts: u64,
    pub node_restarts: u64,
    pub host_restarts: u64,
    pub nodes_moved: u64,
}

/// Completed transfers, by source and then by destination.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Flow {
    pub shards_per_cell: usize,
    pub cells: Vec<Vec<u64>>,
}

/// All of a timeline at one moment.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct View {
    pub setup: Setup,
    /// There is no workload, so no offered load, pending transfer or latency is known.
    pub watching: bool,
    pub now_seconds: f64,
    pub load_ended_seconds: Option<f64>,
    pub transfers: Counts,
    pub latency_ms: Quantiles,
    pub step_seconds: u64,
    pub points: Vec<Point>,
    pub shards: Vec<ShardView>,
    pub flow: Flow,
    pub marks: Vec<Mark>,
    pub totals: Totals,
    pub boundary_gap: Option<BoundaryGap>,
    pub summary: Option<Summary>,
}

/// One line for a progress display.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub now: Duration,
    pub transfers: Counts,
    /// Over the last ten seconds or so.
    pub recent_tps: f64,
    pub lowest_height: u64,
    pub highest_height: u64,
    pub epoch: u64,
    pub skipped_slots: u64,
}

impl fmt::Display for Progress {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { lowest_height, highest_height, epoch, skipped_slots, .. } = self;
        write!(
            formatter,
            "{:>4}s  height {lowest_height}..{highest_height}  epoch {epoch}  {} completed  \
             {} pending  {} tx/s  {skipped_slots} skipped",
            self.now.as_secs(),
            grouped(self.transfers.completed),
            grouped(self.transfers.pending),
            grouped(self.recent_tps.round() as u64),
        )
    }
}

impl Timeline {
    /// For [`Self::watched`] blocks. Of `setup`, the load's part is not shown.
    pub fn watching(setup: Setup) -> Self {
        let timeline = Self::new(setup);
        timeline.record().watching = true;
        timeline
    }

    /// Lets time pass with nothing in it.
    pub fn tick(&self, now: Duration) {
        drop(self.at(now));
    }

    pub fn new(setup: Setup) -> Self {
        let shards = setup.shards.max(1) as usize;
        let shards_per_cell = shards.div_ceil(FLOW_SIDE);
        let side = shards.div_ceil(shards_per_cell);
        Self(Arc::new(Mutex::new(Record {
            setup,
            watching: false,
            now: Duration::ZERO,
            load_ended_at: None,
            counts: Counts::default(),
            latency: Histogram::default(),
            series: Series::new(shards),
            loads: vec![ShardLoad::default(); shards],
            queued_at: Duration::ZERO,
            chains: vec![Chain::default(); shards],
            gaps: Gaps::default(),
            flow: Flow { shards_per_cell, cells: vec![vec![0; side]; side] },
            marks: Default::default(),
            strikes: Vec::new(),
            observations: Observations::default(),
            totals: Totals::default(),
            table: (Epoch(0), 0),
            summary: None,
        })))
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn at(&self, now: Duration) -> MutexGuard<'_, Record> {
        let mut record = self.record();
        record.now = record.now.max(now);
        record.series.advance(now);
        record
    }

    pub fn fault(&self, now: Duration, text: impl fmt::Display, lasts: Option<Duration>) {
        let mut record = self.at(now);
        record.totals.faults += 1;
        record.series.last().faults += 1;
        record.mark(MarkKind::Fault, now, lasts, text);
    }

    pub fn restart(&self, now: Duration, what: Restart, text: impl fmt::Display) {
        let mut record = self.at(now);
        match what {
            Restart::Actor => record.totals.actor_restarts += 1,
            Restart::Node => record.totals.node_restarts += 1,
            Restart::Host => record.totals.host_restarts += 1,
        }
        record.series.last().restarts += 1;
        record.mark(MarkKind::Restart, now, None, text);
    }

    /// The member table of `epoch` is known, and moves so many nodes. Every host may say so.
    pub fn epoch(&self, now: Duration, epoch: Epoch, moved: usize) {
        let (mut record, moved) = (self.at(now), moved as u64);
        if epoch > record.table.0 {
            record.table = (epoch, moved);
            record.totals.nodes_moved += moved;
            record.series.last().nodes_moved += moved;
            let verb = if moved == 1 { "node moves" } else { "nodes move" };
            let text = format!("epoch {epoch} decided: {moved} {verb}");
            record.mark(MarkKind::Epoch, now, None, text);
        }
    }

    /// Over all processes.
    pub fn resources(&self, now: Duration, memory_bytes: u64, disk_bytes: u64) {
        let mut record = self.at(now);
        let point = record.series.last();
        point.memory_bytes = point.memory_bytes.max(Some(memory_bytes));
        point.disk_bytes = point.disk_bytes.max(Some(disk_bytes));
    }

    pub fn finish(&self, summary: &Summary) {
        self.record().summary = Some(summary.clone());
    }

    pub(crate) fn amend_notes(&self, amend: impl FnOnce(&mut Vec<String>)) {
        amend(&mut self.record().setup.notes);
    }

    /// The chains do not start at their genesis.
    pub fn resume(&self, heights: &[Height]) {
        let record = &mut *self.record();
        let points = &mut record.series.last().shards;
        for ((chain, point), height) in record.chains.iter_mut().zip(points).zip(heights) {
            (chain.view.height, point.height) = (height.0, height.0);
        }
    }

    pub(crate) fn set_rate(&self, rate: Rate) {
        self.record().setup.rate = rate;
    }

    pub(crate) fn load(&self, now: Duration, counts: Counts, ended_at: Option<Duration>) {
        let mut record = self.at(now);
        let before = std::mem::replace(&mut record.counts, counts);
        record.load_ended_at = ended_at;
        let point = record.series.last();
        point.offered += counts.offered - before.offered;
        point.held_back += counts.held_back - before.held_back;
        point.pending = counts.pending;
    }

    /// Each block once, but in any order.
    pub(crate) fn block(&self, now: Duration, block: &BlockReport, completions: &[Completion]) {
        let record = &mut *self.at(now);
        let (shard, per_cell) = (block.shard.index(), record.flow.shards_per_cell);
        let Some(chain) = record.chains.get_mut(shard) else { return };
        let skipped = chain.extend(now, block, &mut record.gaps);
        record.series.block(block, &chain.view, skipped, completions);
        for completion in completions {
            record.latency.record(completion.latency);
            record.flow.cells[completion.source.index() / per_cell][shard / per_cell] += 1;
        }
    }

    /// For whoever watches a cluster without being its client, and so knows no latency. Each block
    /// once; `destinations` counts its debits by destination.
    pub fn watched(&self, now: Duration, block: &BlockReport, destinations: &[u32]) {
        self.block(now, block, &[]);
        let record = &mut *self.record();
        let (shard, shards) = (block.shard.index(), record.chains.len());
        if shard >= shards {
            return;
        }
        let local = destinations.get(shard).copied().unwrap_or(0);
        let completed = block.credited.len() as u64;
        let cross_shard = completed.saturating_sub(local.into());
        let point = record.series.last();
        point.completed += completed;
        point.cross_shard += cross_shard;
        record.counts.completed += completed;
        record.counts.cross_shard += cross_shard;
        let Flow { shards_per_cell, cells } = &mut record.flow;
        for (destination, count) in destinations.iter().take(shards).enumerate() {
            cells[shard / *shards_per_cell][destination / *shards_per_cell] += u64::from(*count);
        }
    }

    pub fn heights(&self) -> Vec<Height> {
        self.record().chains.iter().map(|chain| Height(chain.view.height)).collect()
    }

    /// Whether every shard has had a final block at or after that time.
    pub fn all_final_since(&self, time: Duration) -> bool {
        self.record().chains.iter().all(|chain| chain.view.is_final_since(time))
    }

    /// The nodes that changed shards in the epochs that some shard has entered.
    pub(crate) fn nodes_moved(&self) -> u64 {
        let record = self.record();
        let (epoch, moved) = record.table;
        let entered = record.chains.iter().any(|chain| chain.view.epoch >= epoch.0);
        record.totals.nodes_moved - if entered { 0 } else { moved }
    }

    pub fn progress(&self) -> Progress {
        let record = self.record();
        let shards = || record.chains.iter().map(|chain| &chain.view);
        Progress {
            now: record.now,
            transfers: record.counts,
            recent_tps: record.series.recent_tps(record.now),
            lowest_height: shards().map(|shard| shard.height).min().unwrap_or(0),
            highest_height: shards().map(|shard| shard.height).max().unwrap_or(0),
            epoch: shards().map(|shard| shard.epoch).max().unwrap_or(0),
            skipped_slots: shards().map(|shard| shard.skipped).sum(),
        }
    }

    pub fn view(&self) -> View {
        let record = self.record();
        let mut marks: Vec<_> = record.marks.iter().flatten().cloned().collect();
        marks.sort_by(|one, other| one.at_seconds.total_cmp(&other.at_seconds));
        View {
            setup: record.setup.clone(),
            watching: record.watching,
            now_seconds: seconds(record.now),
            load_ended_seconds: record.load_ended_at.map(seconds),
            transfers: record.counts,
            latency_ms: record.latency.quantiles(),
            step_seconds: record.series.step_seconds,
            points: record.series.points(),
            shards: record.chains.iter().map(|chain| chain.view).collect(),
            flow: record.flow.clone(),
            marks,
            totals: record.totals,
            boundary_gap: record.gaps.boundary(),
            summary: record.summary.clone(),
        }
    }
}

impl Record {
    fn mark(
        &mut self,
        kind: MarkKind,
        now: Duration,
        lasts: Option<Duration>,
        text: impl fmt::Display,
    ) {
        let marks = &mut self.marks[kind as usize];
        if marks.len() == MARKS_PER_KIND {
            marks.pop_front();
        }
        let text = text.to_string().chars().take(MARK_CHARACTERS).collect();
        let (at_seconds, lasts_seconds) = (seconds(now), lasts.map(seconds));
        marks.push_back(Mark { kind, at_seconds, lasts_seconds, text });
    }
}

/// To the millisecond.
pub(crate) fn seconds(time: Duration) -> f64 {
    time.as_millis() as f64 / 1e3
}
