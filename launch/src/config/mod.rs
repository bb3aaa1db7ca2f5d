//! What a run is asked to do: flags over the config file over defaults, for live and simulated runs.

mod defaults;
mod flags;
mod layers;
pub(crate) mod plan;
mod resolve;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::{Result, anyhow};
use spchain_proto::{Genesis, GenesisAccount, Params, PublicKey, sizing};
use spchain_runtime::api::Origin;
use spchain_runtime::byzantine::Byzantine;
use spchain_runtime::load::{Pattern, RateShape};
use spchain_runtime::scenario::Schedule;
use spchain_runtime::topology::Topology;
use spchain_runtime::units::{Bandwidth, HumanDuration, Latency};
use spchain_traces::{Began, Paths, Reading};

pub(crate) use defaults::LEDGER_MEMORY_MB;
pub(crate) use flags::RunFlags;
pub(crate) use layers::Layers;
pub(crate) use spchain_runtime::load::Rate;

use crate::settings::places;
pub(crate) use crate::settings::{Funding, Length, LogLevel, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Live { cores: u32 },
    Sim,
}

impl Mode {
    pub(crate) fn live_on_this_machine() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
        Self::Live { cores }
    }
}

/// A run with every default filled in and every value checked.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Config {
    pub(crate) nodes: u32,
    pub(crate) shards: u32,
    pub(crate) processes: u32,
    /// The processes, or in a simulation that shares none, the nodes.
    hosts: u32,
    /// Whether a simulation runs on so many hosts, as a live run always does.
    pub(crate) share_hosts: bool,
    pub(crate) seed: u64,
    pub(crate) length: Length,
    pub(crate) rate: Rate,
    /// How long the run waits for open transfers after the load and the last fault.
    pub(crate) drain: Duration,
    /// The funded accounts of the synthetic load.
    pub(crate) accounts: u32,
    /// The size on the wire that transfers are padded to.
    pub(crate) transfer_bytes: u32,
    pub(crate) pattern: Pattern,
    pub(crate) trace: Option<Paths>,
    pub(crate) reading: Reading,
    pub(crate) began: Began,
    pub(crate) byzantine: Option<Byzantine>,
    /// Read from its file, or drawn from the seed if `chaos` is set. Empty for a quiet run.
    pub(crate) scenario: Schedule,
    scenario_name: Option<std::path::PathBuf>,
    pub(crate) chaos: bool,
    pub(crate) latency: Option<Latency>,
    pub(crate) bandwidth: Option<Bandwidth>,
    /// Its delays and bandwidths count in place of those two.
    pub(crate) topology: Topology,
    bandwidth_classes: Option<places::Classes>,
    pub(crate) log_level: LogLevel,
    pub(crate) log_transfers: bool,
    /// For the blocks that each host keeps.
    pub(crate) store_budget_bytes: u64,
    /// For the accounts that each host keeps in memory.
    pub(crate) ledger_memory_mb: u32,
    /// Whether leaders are drawn from all members, as in the paper.
    pub(crate) uniform_leaders: bool,
    /// Whether each epoch's moves come from its own randomness, as in the paper.
    redraw_every_epoch: bool,
    /// Whether a join needs the operator's signature.
    pub(crate) closed: bool,
    pub(crate) attack_after_slots: u32,
    /// The most transfers that a simulation records for `cluster export`.
    pub(crate) export_transfers: u64,
    /// The dashboard's, with the hosts' above it.
    pub(crate) port: Option<u16>,
    pub(crate) fund: Vec<Funding>,
    pub(crate) cors: Vec<Origin>,
    pub(crate) params: Params,
}

impl Config {
    /// Adds what a genesis holds besides its members, parameters and the load's accounts.
    /// `operator` is the key of a closed cluster.
    pub(crate) fn amend(&self, genesis: &mut Genesis, operator: Option<PublicKey>) -> Result<()> {
        if operator.is_some() {
            genesis.change_settings(|settings| settings.operator = operator);
        }
        if self.uniform_leaders {
            genesis.draw_leaders_uniformly();
        }
        if self.redraw_every_epoch {
            genesis.change_settings(|settings| settings.redraw_every_epoch = true);
        }
        if self.fund.is_empty() {
            return Ok(());
        }
        let account = |Funding { address, balance }| GenesisAccount { address, balance };
        genesis.accounts.extend(self.fund.iter().copied().map(account));
        genesis.check().map_err(|why| anyhow!("--fund: {why}"))
    }

    /// What a summary calls the load.
    pub(crate) fn workload(&self) -> String {
        let Pattern { cross_shard, zipf, hot_shard, .. } = self.pattern;
        let parts = [
            Some(self.trace.as_ref().map_or("synthetic".to_owned(), Paths::name)),
            cross_shard.map(|share| format!("cross-shard share {share}")),
            (zipf > 0.0).then(|| format!("Zipf {zipf}")),
            hot_shard.map(|share| format!("hot shard {share}")),
            (self.pattern.shape != RateShape::Even).then(|| self.pattern.shape.to_string()),
            self.reading.speed.map(|speed| format!("{speed} times its own pace")),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join(", ")
    }

    /// The lines that a run prints at its start.
    pub(crate) fn describe(&self) -> Vec<String> {
        let Self { nodes, shards, processes, seed, params, .. } = self;
        let time = |millis: u32| HumanDuration(Duration::from_millis(millis.into()));
        let sizes = plan::sizes_in_words(*nodes, *shards);
        let epochs = match params.epoch_blocks {
            0 => "no epochs".to_owned(),
            _ => format!("epochs of about {} blocks", params.seed_blocks() + params.epoch_tail()),
        };
        let rate = match self.rate {
            _ if let Some(speed) = self.reading.speed => {
                format!("at {speed} times the trace's own pace")
            }
            Rate::PerSecond(rate) if self.pattern.shape != RateShape::Even => {
                format!("up to {rate} transfers a second, {}", self.pattern.shape)
            }
            Rate::Max => "as fast as the cluster takes it".to_owned(),
            Rate::PerSecond(rate) => format!("{rate} transfers a second"),
        };
        let length = match self.length {
            Length::For(duration) => format!("for {}", HumanDuration(duration)),
            Length::Forever => "until interrupted".to_owned(),
            Length::WholeTrace => "until the trace ends".to_owned(),
        };
        let mut lines = vec![
            format!("cluster   {nodes} nodes, {sizes}, {processes} processes, seed {seed}"),
            format!(
                "timing    Δd {}, Δb {}, Δv {}, block interval {}, {epochs}",
                time(params.delta_digest_ms),
                time(params.delta_body_ms),
                time(params.delta_vote_ms),
                time(params.block_interval_ms),
            ),
            format!("load      {rate}, {length}"),
        ];
        let links = [
            self.latency.map(|latency| format!("latency {latency}")),
            self.bandwidth.map(|bandwidth| format!("{bandwidth} for each node")),
        ];
        let faults = [
            self.byzantine.map(|byzantine| format!("Byzantine {byzantine}")),
            Some(self.scenario.faults.len()).filter(|n| *n > 0).map(|n| format!("{n} timed")),
        ];
        for (name, parts) in [("links", links), ("faults", faults)] {
            let parts: Vec<_> = parts.into_iter().flatten().collect();
            if !parts.is_empty() {
                lines.push(format!("{name:<10}{}", parts.join(", ")));
            }
        }
        let places = self.topology.describe(self.hosts);
        lines.extend(places.into_iter().map(|sentence| format!("places    {sentence}")));
        let risk = plan::risk_note(*nodes, sizing::failure_probability(*nodes, *shards));
        lines.extend(risk.map(|note| format!("note      {note}")));
        lines.extend(self.observations().warning().map(|warning| format!("warning: {warning}")));
        lines
    }
}
