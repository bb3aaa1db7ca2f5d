//! `cluster`: starts a live cluster as child processes, drives it, audits it and sums it up.

mod auditor;
mod child;
mod conclusion;
mod control;
mod fit;
mod harm;
pub(crate) mod host;
mod ports;
mod prepare;
mod supervisor;
#[cfg(test)]
mod tests;
mod trust;
mod usage;

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use spchain_runtime::logging::{self, LogConfig, LogFile};
use spchain_runtime::summary::{self, Setup};
use spchain_runtime::timeline::Timeline;

pub(crate) use auditor::Auditor;

pub(crate) use conclusion::Conclusion;
pub(crate) use control::{Control, FAULT_ROUTE};
use fit::{Amounts, Reserve};
pub(crate) use ports::Ports;
pub(crate) use prepare::{Prepared, prepare};
use supervisor::Supervisor;

use crate::config::{Config, Mode, RunFlags};
use crate::drive::{self, Injector, Material, Roster};
use crate::folder::{GENESIS, RunFolder};
use crate::output::{say, say_at};
use crate::web;

/// For all hosts to be ready: a base, and more for each host, since the mesh grows with the square.
const START_PATIENCE: Duration = Duration::from_secs(120);
const START_PATIENCE_PER_HOST: Duration = Duration::from_secs(1);

/// A run that has passed every check, and has its folder.
struct Launch {
    folder: RunFolder,
    config: Config,
    material: Material,
    is_resumed: bool,
    vouch: bool,
}

pub(crate) fn run(flags: &RunFlags) -> Result<ExitCode> {
    conclusion_of(flags)?.print(flags.json)
}

pub(crate) fn conclusion_of(flags: &RunFlags) -> Result<Conclusion> {
    Launch::check(flags)?.run()
}

impl Launch {
    /// Bad input makes no folder, and changes no run.
    fn check(flags: &RunFlags) -> Result<Self> {
        let mut layers = flags.layers()?;
        let existing = flags.dir.as_deref().filter(|dir| dir.exists());
        let claimed = existing.map(|dir| RunFolder::claim(Some(dir))).transpose()?;
        let mut is_resumed = false;
        if let Some(dir) = &claimed
            && let Some(mut earlier) = dir.earlier_run()?
        {
            dir.refuse_readers()?;
            dir.forget_processes(&mut earlier)?;
            layers.resume(&earlier.settings, dir)?;
            is_resumed = true;
            if earlier.settings.trace.is_some() && earlier.trace_digest.is_none() {
                say(
                    "note      the run has no record of its trace, so the order of the rows is not checked",
                );
            }
        }
        let config = layers.resolve(Mode::live_on_this_machine())?;
        let material = Material::open(&config)?;
        let (accounts, transfers) =
            (material.account_count(&config), material.transfer_count(&config));
        let available = Amounts::available(flags.dir.as_deref().unwrap_or(Path::new(".")));
        // The stores of a resumed run have taken their share of the disk already.
        let needed = Amounts::needed(&config, accounts, if is_resumed { 0 } else { transfers });
        fit::check(&config, needed, available)?;
        let folder = claimed.map_or_else(|| RunFolder::claim(flags.dir.as_deref()), Ok)?;
        Ok(Self { folder, config, material, is_resumed, vouch: flags.vouch })
    }

    fn run(self) -> Result<Conclusion> {
        let Self { folder, config, material, is_resumed, vouch } = self;
        let (dir, reserve) = (&folder, Reserve::new());
        config.describe().into_iter().for_each(say);
        material.notes().iter().for_each(|note| say(format_args!("note      {note}")));
        let Prepared {
            mut run_file,
            chain,
            accounts,
            byzantine,
            token,
            genesis,
            mended,
            ports: _reserved,
            ..
        } = prepare(dir, &config, &material)?;
        say(format_args!(
            "folder    {}{}",
            dir.display(),
            if is_resumed { ", resumed" } else { "" }
        ));
        mended.iter().for_each(|file| say(format_args!("note      {}", file.as_mended())));
        let file = Some(LogFile::new(dir.path(), "launcher"));
        let level = config.log_level.into();
        logging::init(LogConfig { level, file, panics_to_stderr: true, ..LogConfig::default() })?;
        let Config { nodes, shards, processes, .. } = config;
        tracing::info!(event = "run_started", nodes, shards, processes, resumed = is_resumed);

        let (genesis, auditor) = (Arc::new(genesis), Auditor::start(dir, &mended));
        let control = Control::start()?;
        let place = "All hosts and the load ran on one machine, over loopback.";
        let timeline = Timeline::new(setup(&config, place));
        let roster = Roster::new(token.clone(), byzantine, timeline.clone());
        let mut supervisor = Supervisor::start((dir, genesis.clone()), vouch, roster.clone());
        let injector = Injector::new(roster.clone(), Some(supervisor.processes()));
        let accounts = Arc::new(accounts);
        let mut workload =
            material.into_workload(&config, chain, accounts.clone(), timeline.clone());

        let patience = START_PATIENCE + START_PATIENCE_PER_HOST * config.processes;
        drive::wait_until_ready(&roster, patience, || {
            ensure!(control.interrupts() == 0, "interrupted while the hosts were starting");
            reserve.check()?;
            supervisor.check()
        })?;
        supervisor.begin_run();
        if is_resumed {
            drive::resume(&roster, &accounts, &mut workload)?;
        }
        let address = (Ipv4Addr::LOCALHOST, config.port.unwrap_or(0)).into();
        let url = control.serve(address, &token, injector.clone(), web::router(timeline, dir))?;
        say(format_args!("dashboard {url}/"));
        run_file.control = Some(url);
        warn_of(dir.write_run(&run_file));
        tracing::info!(event = "load_started");
        say_at(roster.now(), "all hosts are up");

        let shortage = std::cell::OnceCell::new();
        let must_end = || {
            reserve.check().map_err(|error| shortage.set(error.to_string())).is_err()
                || dir.require_run().is_err()
        };
        let (load, marker) = ((&config, &mut workload), &auditor.marker);
        let mut ending = drive::drive(load, &injector, marker, || control.interrupts(), must_end);
        if let Some(shortage) = shortage.into_inner() {
            ending.cut_short = Some("the machine ran short of memory".to_owned());
            ending.outcome.problem = Some(shortage);
        }
        say_at(ending.outcome.ended_at, "stopping the hosts and auditing their stores");
        supervisor.stop();
        dir.require_run().context("the hosts were stopped")?;
        run_file.control = None;
        warn_of(dir.write_run(&run_file).and_then(|()| dir.write_json(GENESIS, &genesis)));
        auditor.conclude((&roster, &workload), ending, Ok(Vec::new()), |outcome| {
            outcome.faults.host_restarts = supervisor.restarts();
            outcome.resources = Some(supervisor.resources());
            supervisor.crashes()
        })
    }
}

/// A full disk must not cost the user the result.
pub(crate) fn warn_of(written: Result<()>) {
    if let Err(error) = written {
        say(format_args!("warning: {error:#}"));
    }
}

/// `place` is a sentence on where the hosts ran.
pub(crate) fn setup(config: &Config, place: &str) -> Setup {
    let Config { nodes, shards, processes, seed, rate, .. } = *config;
    let workload = config.workload();
    let mut notes = vec![place.to_owned()];
    if processes < nodes {
        let shared = "Each node decided and recorded its own votes. The nodes of a process shared its \
                      connections, ledgers, pools and checks, and it signed their votes together, \
                      under the sum of their keys.";
        notes.push(shared.to_owned());
    }
    if !spchain_proto::TRANSFER_SIGNATURES {
        notes.push(
            "This is a build for benchmarks: transfers were not signed or verified.".to_owned(),
        );
    }
    notes.extend(config.latency.map(|latency| format!("Each message was delayed by {latency}.")));
    notes.extend(config.bandwidth.map(|bandwidth| {
        format!("Each process had one link, of {bandwidth} for each of its nodes.")
    }));
    notes.extend(config.topology.describe(processes));
    let (mode, delta_ms) = (summary::Mode::Live, config.params.delta_ms());
    Setup { mode, nodes, shards, processes, seed, delta_ms, rate, workload, notes }
}
