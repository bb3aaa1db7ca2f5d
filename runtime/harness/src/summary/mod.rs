//! Sums a run up, and gives its verdict.

mod breach;
mod limit;
mod shard;
mod stall;
#[cfg(test)]
mod tests;
mod verdict;
mod wires;
mod words;

use std::time::Duration;

use spchain_proto::{Height, ShardId, sizing};
pub(crate) use wires::Wires;

pub use super::figures::{
    Audit, Condition, Epochs, Faults, Fork, Latencies, Limit, Majority, Mode, Observations,
    Resources, Rival, Setup, Slots, Summary, Verdict,
};
use crate::load::{Span, Workload};
use crate::timeline::seconds;

/// What only the driver knows when a run ends.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub ended_at: Duration,
    pub faults: Faults,
    pub audit: Audit,
    pub resources: Option<Resources>,
    /// The first finding of the audit or the checker, also one that [`Audit`] has no count for.
    pub violation: Option<String>,
    /// A cause of `no-progress` that the workload cannot see.
    pub problem: Option<String>,
    /// When the last fault began or, if it was healed, ended.
    pub last_fault_at: Option<Duration>,
    /// For a driver that does not say what each member can do.
    pub quorums: Vec<Quorum>,
    /// The audit's heights, in place of the last ones reported.
    pub heights: Option<Vec<Height>>,
}

/// How many of a shard's members were up and voting at the end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quorum {
    pub shard: ShardId,
    pub voting: usize,
    pub members: usize,
}

impl Summary {
    pub fn new(workload: &Workload, outcome: Outcome) -> Self {
        let (view, meter) = (workload.timeline.view(), &workload.meter);
        let load_ended_at = workload.load_ended_at().unwrap_or(outcome.ended_at);
        let (throughput, span) = limit::throughput(workload, view.setup.rate, load_ended_at);
        let (verdict, reason) = verdict::judge(workload, &view, &outcome);
        let (limit, limit_reason) = limit::limit(workload, view.setup.rate, throughput, span);
        let heights = outcome.heights.unwrap_or_else(|| workload.timeline.heights());
        let shards = || view.shards.iter();
        let millis = |seconds: f64| (seconds * 1e3).round() / 1e3;
        let scale = if throughput < 1.0 { 1e6 } else { 100.0 };
        Self {
            verdict,
            reason,
            failure_probability: sizing::failure_probability(view.setup.nodes, view.setup.shards),
            load_seconds: seconds(load_ended_at),
            run_seconds: seconds(outcome.ended_at),
            transfers: workload.counts(),
            throughput_tps: (throughput * scale).round() / scale,
            throughput_span: Span {
                from_seconds: millis(span.from_seconds),
                to_seconds: millis(span.to_seconds),
                ..span
            },
            limit,
            limit_reason,
            latency_ms: Latencies {
                debited: meter.debited.quantiles(),
                completed: meter.completed.quantiles(),
            },
            heights: heights.into_iter().map(|height| height.0).collect(),
            slots: Slots {
                finalised: shards().map(|shard| shard.blocks).sum(),
                skipped: shards().map(|shard| shard.skipped).sum(),
            },
            epochs: Epochs {
                completed: shards().map(|shard| shard.epochs_completed).min().unwrap_or(0),
                nodes_moved: workload.timeline.nodes_moved(),
                boundary_gap: view.boundary_gap,
            },
            faults: outcome.faults,
            audit: outcome.audit,
            resources: outcome.resources,
            sim: None,
            setup: view.setup,
        }
    }
}
