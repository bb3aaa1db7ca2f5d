//! From settings to a [`Config`]: fills in the defaults and refuses what cannot run.

use std::time::Duration;

use anyhow::{Context, Result};
use spchain_proto::{Genesis, Params};
use spchain_runtime::load::{LoadConfig, Pattern, RateShape};
use spchain_runtime::scenario::Schedule;
use spchain_runtime::topology::Topology;
use spchain_runtime::units::Latency;

use super::defaults::{self, Shape};
use super::{Config, Layers, Length, Mode, Rate, Settings};
use crate::{folder, input};

const MOST_NODES: u32 = 1_000_000;
const MOST_ACCOUNTS: u32 = 10_000_000;

/// Checks a cluster's size. The error has the key at fault, and the reason.
pub(super) fn check_size(nodes: u32, shards: Option<u32>) -> Result<u32, (&'static str, String)> {
    if !(1..=MOST_NODES).contains(&nodes) {
        return Err(("nodes", format!("nodes is {nodes}, and must be from 1 to {MOST_NODES}")));
    }
    let (most_shards, most_members) = (Genesis::MAX_SHARDS as u32, Genesis::MAX_SHARD_MEMBERS);
    let shards = shards.unwrap_or_else(|| defaults::shards(nodes).min(most_shards));
    let problem = if !(1..=most_shards).contains(&shards) {
        format!("shards is {shards}, and must be from 1 to {most_shards}")
    } else if shards > nodes {
        format!("{shards} shards need at least as many nodes, and there are {nodes}")
    } else if nodes.div_ceil(shards) as usize > most_members {
        format!("{nodes} nodes need more shards than {shards}: one holds at most {most_members}")
    } else {
        return Ok(shards);
    };
    Err(("shards", problem))
}

impl Layers {
    pub(crate) fn resolve(&self, mode: Mode) -> Result<Config> {
        let settings = &self.settings;
        let topology = self.topology()?;
        let shape = self.shape(mode, &topology)?;
        let params = self.params(&shape)?;
        let seed = settings.seed.unwrap_or_else(|| defaults::seed(mode));
        let length = settings.duration.unwrap_or(match settings.trace {
            Some(_) => Length::WholeTrace,
            None => Length::For(defaults::DURATION),
        });
        let rate = match settings.trace_speed.filter(|_| settings.trace.is_some()) {
            Some(_) if self.given("rate") => {
                return Err(
                    self.error_at("trace_speed", "choose `trace_speed` or `rate`, not both")
                );
            }
            Some(_) => Rate::Max,
            None => settings.rate.unwrap_or_else(|| Rate::PerSecond(shape.rate(&params))),
        };
        if length == Length::WholeTrace && rate == Rate::PerSecond(0) {
            return Err(self.error_at("rate", "at rate 0 a trace never ends; give --duration"));
        }
        let of_a_trace = |key: &&&str| key.starts_with("trace_") && self.given(key);
        if let (None, Some(key)) = (&settings.trace, Settings::KEYS.iter().find(of_a_trace)) {
            return Err(self.error_at(key, "there is no trace; give --trace FILE"));
        }
        if let Some(byzantine) = settings.byzantine
            && byzantine.needs_simulator()
            && (mode != Mode::Sim || (shape.share_hosts && byzantine.behaviour.needs_simulator()))
        {
            let without = if mode == Mode::Sim { " without share_hosts" } else { "" };
            let problem = format!("`{}` needs `cluster sim`{without}", byzantine.name());
            return Err(self.error_at("byzantine", &problem));
        }
        let accounts = settings.accounts.unwrap_or_else(|| shape.accounts());
        let transfer_bytes = settings.transfer_bytes.unwrap_or(defaults::TRANSFER_BYTES as u32);
        let store_budget_mb = settings.store_budget_mb.unwrap_or(defaults::STORE_BUDGET_MB);
        for (key, value, least, most) in [
            ("accounts", accounts, 2, MOST_ACCOUNTS),
            ("transfer_bytes", transfer_bytes, 0, LoadConfig::MAX_TRANSFER_BYTES as u32),
            ("store_budget_mb", store_budget_mb, 1, u32::MAX),
            (
                "port",
                settings.port.map_or(1, u32::from),
                1,
                65_535_u32.saturating_sub(shape.processes).max(1),
            ),
        ] {
            if !(least..=most).contains(&value) {
                let problem = format!("{key} is {value}, and must be from {least} to {most}");
                return Err(self.error_at(key, &problem));
            }
        }
        Ok(Config {
            nodes: shape.nodes,
            shards: shape.shards,
            processes: shape.processes,
            share_hosts: shape.share_hosts,
            seed,
            length,
            rate,
            drain: settings.drain.map_or_else(|| defaults::drain(&params), Into::into),
            accounts,
            transfer_bytes,
            trace: settings.trace.clone(),
            reading: settings.trace.as_ref().map(|_| settings.reading()).unwrap_or_default(),
            began: self.began,
            pattern: self.pattern(shape.shards, accounts, (rate, length))?,
            byzantine: settings.byzantine,
            scenario: self.scenario(&shape, seed, length)?,
            scenario_name: settings.scenario.clone(),
            chaos: settings.chaos.unwrap_or(false),
            hosts: shape.hosts(),
            latency: shape.latency.filter(|_| topology.delays().is_none()),
            bandwidth: shape.bandwidth.filter(|_| topology.slowest().is_none()),
            bandwidth_classes: settings
                .bandwidth_classes
                .clone()
                .filter(|_| topology.slowest().is_some()),
            topology,
            log_level: settings.log_level.unwrap_or_default(),
            log_transfers: settings.log_transfers.unwrap_or(true),
            store_budget_bytes: u64::from(store_budget_mb) * 1_000_000,
            ledger_memory_mb: settings.ledger_memory_mb.unwrap_or(defaults::LEDGER_MEMORY_MB),
            uniform_leaders: settings.uniform_leaders.unwrap_or(false),
            redraw_every_epoch: settings.redraw_every_epoch.unwrap_or(false),
            closed: settings.closed.unwrap_or(false),
            attack_after_slots: settings.attack_after_slots.unwrap_or(defaults::ATTACK_AFTER_SLOTS),
            export_transfers: settings.export_transfers.unwrap_or(defaults::EXPORT_TRANSFERS),
            port: settings.port,
            fund: settings.fund.clone().unwrap_or_default(),
            cors: settings.cors.clone().unwrap_or_default(),
            params,
        })
    }

    fn pattern(
        &self,
        shards: u32,
        accounts: u32,
        (rate, length): (Rate, Length),
    ) -> Result<Pattern> {
        let Settings { cross_shard, zipf, hot_shard, rate_shape, .. } = self.settings;
        let skews = [
            ("cross_shard", cross_shard, 1.0),
            ("zipf", zipf, 10.0),
            ("hot_shard", hot_shard, 1.0),
        ];
        for (key, value, most) in skews {
            let problem = match value {
                Some(value) if !(0.0..=most).contains(&value) => {
                    format!("{key} is {value}, and must be from 0 to {most}")
                }
                Some(_) if self.settings.trace.is_some() => {
                    format!("{key} shapes synthetic load, not a trace")
                }
                Some(0.0) if key != "hot_shard" && accounts >= shards => continue,
                Some(_) if shards == 1 && key != "zipf" => {
                    format!("{key} needs at least two shards")
                }
                Some(_) if accounts < shards => format!("{key} needs an account in each shard"),
                _ => continue,
            };
            return Err(self.error_at(key, &problem));
        }
        let shape = rate_shape.unwrap_or_default();
        let needs = match (shape, rate, length) {
            (RateShape::Even, ..) => None,
            (_, Rate::Max, _) => Some("a number as the rate"),
            (RateShape::Ramp | RateShape::Steps(_), _, Length::Forever | Length::WholeTrace) => {
                Some("a --duration")
            }
            _ => None,
        };
        if let Some(needs) = needs {
            return Err(self.error_at("rate_shape", &format!("`{shape}` needs {needs}")));
        }
        let mut pattern = Pattern::default();
        (pattern.cross_shard, pattern.hot_shard) = (cross_shard, hot_shard);
        (pattern.zipf, pattern.shape) = (zipf.unwrap_or(0.0), shape);
        Ok(pattern)
    }

    fn shape(&self, mode: Mode, topology: &Topology) -> Result<Shape> {
        let settings = &self.settings;
        let nodes = settings.nodes.unwrap_or(defaults::NODES);
        let shards = check_size(nodes, settings.shards)
            .map_err(|(key, problem)| self.error_at(key, &problem))?;
        let share_hosts = settings.share_hosts.unwrap_or(false);
        let least = topology.least_hosts();
        let processes = settings.processes.unwrap_or_else(|| {
            let needed = if mode == Mode::Sim && !share_hosts {
                1
            } else {
                least.min(defaults::MOST_PROCESSES)
            };
            defaults::processes(mode, nodes, shards).max(needed.min(nodes))
        });
        if !(1..=nodes).contains(&processes) {
            let problem =
                format!("processes is {processes}, and must be from 1 to the {nodes} nodes");
            return Err(self.error_at("processes", &problem));
        }
        let (latency, bandwidth) = defaults::links(mode);
        let (latency, bandwidth) = (settings.latency.or(latency), settings.bandwidth.or(bandwidth));
        // Waits are for the farthest pair of hosts, on the slowest link.
        let latency = topology.delays().map(|all| Latency::fixed(all.max)).or(latency);
        let bandwidth = topology.slowest().or(bandwidth);
        let shape = Shape {
            mode,
            nodes,
            shards,
            processes,
            share_hosts,
            latency,
            bandwidth,
            asked_rate: settings.rate,
        };
        if shape.hosts() < least {
            let key = if topology.delays().is_some() { "regions" } else { "bandwidth_classes" };
            let flag = if nodes < least { "--nodes" } else { "--processes" };
            let problem = format!(
                "each host is in one region and one class, and it takes {least} hosts to leave none empty; there are {}, so raise {flag}",
                shape.hosts()
            );
            return Err(self.error_at(key, &problem));
        }
        Ok(shape)
    }

    fn params(&self, shape: &Shape) -> Result<Params> {
        let settings = &self.settings;
        let delta = settings.delta_digest.max(settings.delta_vote).map(Into::into);
        let params = settings
            .params(shape.params(delta))
            .map_err(|key| self.error_at(key, &format!("{key} must be whole milliseconds")))?;
        params.check().map_err(|problem| {
            let (field, rest) = problem.split_once(' ').unwrap_or((&problem, ""));
            match field.strip_suffix("_ms") {
                Some(key) => self.error_at(key, &format!("{key}, in milliseconds, {rest}")),
                None => self.error_at(field, &problem),
            }
        })?;
        Ok(params)
    }

    fn topology(&self) -> Result<Topology> {
        let Settings { latency, bandwidth, .. } = self.settings;
        let topology = self
            .settings
            .topology()
            .map_err(|why| self.error_at("regions", &format!("{why:#}")))?;
        for (key, other, has_both) in [
            ("regions", "latency", topology.delays().and(latency).is_some()),
            ("bandwidth_classes", "bandwidth", topology.slowest().and(bandwidth).is_some()),
        ] {
            if has_both {
                return Err(self.error_at(key, &format!("choose `{key}` or `{other}`, not both")));
            }
        }
        Ok(topology)
    }

    fn scenario(&self, shape: &Shape, seed: u64, length: Length) -> Result<Schedule> {
        let Shape { nodes, processes, shards, .. } = *shape;
        let duration = match length {
            Length::For(duration) => duration,
            Length::Forever => Duration::MAX,
            Length::WholeTrace => defaults::DURATION,
        };
        match (&self.settings.scenario, self.settings.chaos.unwrap_or(false)) {
            (Some(_), true) => {
                Err(self.error_at("chaos", "choose `chaos` or `scenario`, not both"))
            }
            (Some(path), false) => folder::check(path)
                .map_err(anyhow::Error::from)
                .and_then(|()| input::load_scenario_for(path, [nodes, processes, shards], duration))
                .context("cannot use the scenario"),
            (None, true) => {
                let scenario = Schedule::chaos(seed, duration, nodes, processes, shards);
                match scenario.faults.is_empty() {
                    true => Err(self.error_at("duration", "the run is too short for --chaos")),
                    false => Ok(scenario),
                }
            }
            (None, false) => Ok(Schedule::default()),
        }
    }
}
