//! The flags that live and simulated runs share.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueHint;
use spchain_runtime::api::Origin;
use spchain_runtime::byzantine::Byzantine;
use spchain_runtime::load::RateShape;
use spchain_runtime::units::{Bandwidth, HumanDuration, Latency};
use spchain_traces::{Paths, Reading};

use super::{Funding, Layers, Length, LogLevel, Rate, Settings};
use crate::settings::places::{Classes, Regions};

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Flags of a run")]
pub(crate) struct RunFlags {
    /// Read settings from this file [default: cluster.toml, if present]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub(crate) config: Option<PathBuf>,
    /// Nodes, each with its own key and votes [default: 20]
    #[arg(long, value_name = "N")]
    nodes: Option<u32>,
    /// Shards [default: the largest power of two under the 2^-20 failure bound; below 680 nodes one
    /// per five nodes, up to 4]
    #[arg(long, value_name = "M")]
    shards: Option<u32>,
    /// Host processes; N gives each node its own [default: fitted to the machine]
    #[arg(long, value_name = "P")]
    processes: Option<u32>,
    /// Where the run lives; an existing run is resumed [default: a new folder under runs/]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub(crate) dir: Option<PathBuf>,
    /// How long load is offered [default: 60s; with a trace, until it ends]
    #[arg(long, value_name = "60s|forever")]
    duration: Option<Length>,
    /// Transfers offered a second; 0 for none [default: fitted to the cluster]
    #[arg(long, value_name = "N|max")]
    rate: Option<Rate>,
    /// How long to wait for open transfers after the load and the last fault
    #[arg(long, value_name = "TIME")]
    drain: Option<HumanDuration>,
    /// How the load varies over time, with --rate as its peak [default: even]
    #[arg(long, value_name = "even|ramp|steps:N|bursts:ON/EVERY")]
    rate_shape: Option<RateShape>,
    /// The share of transfers that go to another shard [default: as it falls]
    #[arg(long, value_name = "SHARE")]
    cross_shard: Option<f64>,
    /// Skew senders and recipients by Zipf's law with this exponent [default: 0, all alike]
    #[arg(long, value_name = "EXPONENT")]
    zipf: Option<f64>,
    /// The share of senders and recipients that are in the last shard [default: as it falls]
    #[arg(long, value_name = "SHARE")]
    hot_shard: Option<f64>,
    /// Replay the transfers of these files or folders in place of synthetic load
    #[arg(long, value_name = "FILE", num_args = 1.., value_hint = ValueHint::AnyPath)]
    trace: Vec<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    /// Fixes keys, load and faults [default: drawn; in sim, 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// About so many blocks per shard make an epoch; 0 for no reshuffles
    #[arg(long, value_name = "N")]
    epoch_blocks: Option<u64>,
    /// Δ, the longest that a digest or a vote takes [default: fitted to the cluster]
    #[arg(long, value_name = "TIME")]
    delta: Option<HumanDuration>,
    /// Make that share of every shard misbehave, as in 0.33:silent or 0.4:mixed
    #[arg(long, value_name = "SHARE:BEHAVIOUR")]
    byzantine: Option<Byzantine>,
    /// Timed faults, from a file or a named scenario
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    scenario: Option<PathBuf>,
    /// Draw faults from the seed, and write them to scenario.toml in the run's folder
    #[arg(long, conflicts_with = "scenario")]
    chaos: bool,
    /// The delay of each message [default: none; in sim, 100ms]
    #[arg(long, value_name = "100ms|100ms..1s")]
    latency: Option<Latency>,
    /// The link of each node [default: no limit; in sim, 20Mbps]
    #[arg(long, value_name = "20Mbps")]
    bandwidth: Option<Bandwidth>,
    /// Deal the hosts to regions, with a delay between each two; continents:N is that preset's first N
    #[arg(long, value_name = "FILE|continents[:N]", value_hint = ValueHint::FilePath)]
    regions: Option<PathBuf>,
    /// Deal the hosts to classes of bandwidth, in these shares
    #[arg(long, value_name = "3:20Mbps+1:100Mbps")]
    bandwidth_classes: Option<Classes>,
    /// Serve the dashboard on this port, and host N on the port N + 1 above it [default: free ones]
    #[arg(long, value_name = "PORT")]
    port: Option<u16>,
    /// Give an account of your own this balance at genesis; may be repeated
    #[arg(long, value_name = "ADDRESS:AMOUNT")]
    fund: Vec<Funding>,
    /// Let scripts of this web origin call the hosts' API; may be repeated [default: none]
    #[arg(long, value_name = "ORIGIN")]
    cors: Vec<Origin>,
    /// The least level that is logged [default: info]
    #[arg(long, value_name = "LEVEL", ignore_case = true)]
    log_level: Option<LogLevel>,
    /// Set any key of the config file, over the other flags too; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    pub(crate) set: Vec<String>,
    /// State that members which do not answer hold no block that the others lack, so that nodes
    /// which lost their record of votes sign again. If that is false, a shard can fork
    #[arg(long)]
    pub(crate) vouch: bool,
    /// Print the summary as one JSON document
    #[arg(long)]
    pub(crate) json: bool,
}

impl RunFlags {
    /// Reads the config file, and lays the flags over it.
    pub(crate) fn layers(&self) -> Result<Layers> {
        Layers::read(self.config.as_deref(), self.clone().into_settings(), &self.set)
    }

    /// For a campaign, which draws all other settings.
    pub(crate) fn share_hosts_alone(&self) -> Result<Option<bool>> {
        let mut layers = Layers::default();
        self.set.iter().try_for_each(|assignment| layers.set(assignment))?;
        let share_hosts = layers.settings.share_hosts.take();
        ensure!(
            layers.settings.entries().is_empty()
                && *self == Self { set: self.set.clone(), json: self.json, ..Self::default() },
            "--seeds draws every setting from the seed: of the flags of a run it takes only --json \
             and --set share_hosts"
        );
        Ok(share_hosts)
    }

    fn into_settings(self) -> Settings {
        Settings {
            nodes: self.nodes,
            shards: self.shards,
            processes: self.processes,
            seed: self.seed,
            duration: self.duration,
            rate: self.rate,
            drain: self.drain,
            rate_shape: self.rate_shape,
            cross_shard: self.cross_shard,
            zipf: self.zipf,
            hot_shard: self.hot_shard,
            trace: Paths::new(self.trace),
            byzantine: self.byzantine,
            scenario: self.scenario,
            chaos: self.chaos.then_some(true),
            latency: self.latency,
            bandwidth: self.bandwidth,
            regions: self.regions.map(Regions::Named),
            bandwidth_classes: self.bandwidth_classes,
            log_level: self.log_level,
            port: self.port,
            fund: Some(self.fund).filter(|all| !all.is_empty()),
            cors: Some(self.cors).filter(|all| !all.is_empty()),
            delta: self.delta,
            epoch_blocks: self.epoch_blocks,
            ..Settings::from_reading(self.reading)
        }
    }
}
