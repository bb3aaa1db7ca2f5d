//! The result of a run, live or simulated: the content of `summary.json`.

use serde::{Deserialize, Serialize};

use super::{Quantiles, Rate};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Live,
    Sim,
}

/// Whether a run was safe, and made progress.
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

/// Each transfer counts once, however often it was sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    pub offered: u64,
    pub accepted: u64,
    pub completed: u64,
    /// Of the completed.
    pub cross_shard: u64,
    /// Accepted, and not completed.
    pub pending: u64,
    /// Called for by the rate, but never offered: the window was full, or the driver too slow.
    pub held_back: u64,
    /// Attempts after the first.
    pub resubmitted: u64,
    /// Answers that said to slow down.
    pub busy: u64,
    /// Offered, but an earlier run had used the nonce. These are not among the accepted.
    pub superseded: u64,
}

/// The part of a run over which its throughput is taken, counted from the start of the load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Span {
    pub from_seconds: f64,
    pub to_seconds: f64,
    /// False: the load was too short for a steady part, and this runs to the last completion.
    pub steady: bool,
}

/// What a change of committee costs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BoundaryGap {
    /// From an epoch's last final block to the next epoch's first, at its worst over all shards.
    pub longest_ms: f64,
    /// The median gap between final blocks within an epoch.
    pub usual_ms: f64,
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

/// A run's verdict, with its reason and its figures.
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
    /// False if, in some shard with a Byzantine member, those and the late ones were ever half. None
    /// for a live run, which does not know who was late.
    pub fn premise_held(&self) -> Option<bool> {
        self.sim.as_ref()?["premise_held"].as_bool()
    }

    pub fn exit_code(&self) -> u8 {
        u8::from(self.verdict != Verdict::Pass)
    }
}
