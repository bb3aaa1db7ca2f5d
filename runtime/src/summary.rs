//! The result of a run, live or simulated: `summary.json` and its readable form.

#[cfg(test)]
mod tests;
mod text;
mod verdict;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::{Height, ShardId, sizing};

pub(crate) use text::grouped;

use crate::load::{Counts, Quantiles, Rate, Span, Workload};
use crate::timeline::{BoundaryGap, seconds};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Live,
    Sim,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Pass,
    NoProgress,
    Violation,
}

/// What kept the throughput from being higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Limit {
    Load,
    Cluster,
}

/// What is known when a run starts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub mode: Mode,
    pub nodes: u32,
    pub shards: u32,
    pub processes: u32,
    pub seed: u64,
    /// Δ at genesis.
    pub delta_ms: u32,
    pub rate: Rate,
    /// `synthetic`, or the trace's name.
    pub workload: String,
    /// What was shared or modelled, a sentence each.
    pub notes: Vec<String>,
}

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

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Faults {
    pub injected: u64,
    pub byzantine_nodes: u64,
    pub byzantine_acts: u64,
    pub actor_restarts: u64,
    pub host_restarts: u64,
    /// False if a reshuffle or the flags took it from some shard.
    pub honest_majority: bool,
}

impl Default for Faults {
    fn default() -> Self {
        Self {
            injected: 0,
            byzantine_nodes: 0,
            byzantine_acts: 0,
            actor_restarts: 0,
            host_restarts: 0,
            honest_majority: true,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Audit {
    pub forks: u64,
    /// Balances and credits on their way, less the supply at genesis.
    #[serde(with = "decimal")]
    pub supply_delta: i128,
    pub double_credits: u64,
    pub bad_certificates: u64,
}

mod decimal {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(amount: &i128, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(amount)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(source: D) -> Result<i128, D::Error> {
        String::deserialize(source)?.parse().map_err(serde::de::Error::custom)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Resources {
    pub cpu_seconds: f64,
    pub peak_memory_bytes: u64,
}

/// From the first attempt to submit.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Latencies {
    pub debited: Quantiles,
    pub completed: Quantiles,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slots {
    #[serde(rename = "final")]
    pub finalised: u64,
    pub skipped: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Epochs {
    /// Those that every shard has left behind.
    pub completed: u64,
    pub nodes_moved: u64,
    pub boundary_gap: Option<BoundaryGap>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub verdict: Verdict,
    pub reason: String,
    #[serde(flatten)]
    pub setup: Setup,
    pub failure_probability: f64,
    pub load_seconds: f64,
    pub run_seconds: f64,
    pub transfers: Counts,
    pub throughput_tps: f64,
    pub throughput_span: Span,
    pub limit: Limit,
    pub limit_reason: String,
    pub latency_ms: Latencies,
    pub heights: Vec<u64>,
    pub slots: Slots,
    pub epochs: Epochs,
    pub faults: Faults,
    pub audit: Audit,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
    /// What only the simulator measures. It fills this in itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sim: Option<serde_json::Value>,
}

impl Summary {
    pub fn new(workload: &Workload, outcome: Outcome) -> Self {
        let (view, meter) = (workload.timeline.view(), &workload.meter);
        let load_ended_at = workload.load_ended_at().unwrap_or(outcome.ended_at);
        let (throughput, span) = meter.throughput(load_ended_at);
        let (verdict, reason) = verdict::judge(workload, &view.shards, &outcome);
        let (limit, limit_reason) = verdict::limit(workload, view.setup.rate, throughput, span);
        let heights = outcome.heights.unwrap_or_else(|| workload.timeline.heights());
        let shards = || view.shards.iter();
        let millis = |seconds: f64| (seconds * 1e3).round() / 1e3;
        Self {
            verdict,
            reason,
            failure_probability: sizing::failure_probability(view.setup.nodes, view.setup.shards),
            load_seconds: seconds(load_ended_at),
            run_seconds: seconds(outcome.ended_at),
            transfers: workload.counts(),
            throughput_tps: (throughput * 100.0).round() / 100.0,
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

    pub fn exit_code(&self) -> u8 {
        u8::from(self.verdict != Verdict::Pass)
    }
}
