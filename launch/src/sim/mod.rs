//! `cluster sim`: one run in virtual time, or a campaign over many seeds.

mod seeds;

use std::io::{self, BufWriter, IsTerminal};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use spchain_proto::{Genesis, NodeKey, Scheme};
use spchain_runtime::byzantine;
use spchain_runtime::sim::{Links, Outcome, Settings, Shape, Simulation};
use spchain_runtime::testnet::Seeds;

use crate::config::{Config, Length, Mode, RunFlags};
use crate::drive::Material;
use crate::export::Recorder;
use crate::folder::{RunFolder, SCENARIO, SETTINGS, SUMMARY};
use crate::output::{self, say};
use crate::run::Conclusion;

type Files = Vec<(&'static str, Vec<u8>)>;

/// The virtual time between two looks at the real clock.
const STRIDE: Duration = Duration::from_millis(100);
/// Accepted all the same, since one config file serves both modes.
const LIVE_KEYS: [&str; 4] = ["port", "cors", "log_level", "ledger_memory_mb"];

#[derive(clap::Args)]
pub(crate) struct SimArgs {
    /// Run a campaign: sizes, faults and delays are drawn from each seed. A..B leaves B out
    #[arg(long, value_name = "A..B|A..=B|N")]
    seeds: Option<seeds::Seeds>,
    /// Which campaign [default: both]
    #[arg(long, value_name = "NAME", requires = "seeds")]
    campaign: Option<seeds::Choice>,
    /// In one seed of the adversary's campaign, make only these moves, as in --moves=3,17
    #[arg(long, value_name = "LIST", requires = "campaign")]
    moves: Option<seeds::Moves>,
    /// Print every send, event and fault of one run on standard error
    #[arg(long)]
    events: bool,
    /// Sign with BLS and Ed25519 in place of the stand-ins; the virtual cost is the same
    #[arg(long, conflicts_with = "seeds")]
    real_signatures: bool,
    /// The cores of each simulated node [default: 2]
    #[arg(long, value_name = "N", conflicts_with = "seeds", value_parser = clap::value_parser!(u32).range(1..))]
    cores: Option<u32>,
    #[command(flatten)]
    flags: RunFlags,
}

pub(crate) fn run(args: &SimArgs) -> Result<ExitCode> {
    if let Some(seeds) = &args.seeds {
        return seeds::run(seeds, args);
    }
    let layers = args.flags.layers()?;
    let unused = Vec::from_iter(LIVE_KEYS.into_iter().filter(|key| layers.given(key)));
    let config = layers.resolve(Mode::Sim)?;
    let mut settings = settings(&config)?;
    settings.costs.cores = args.cores.unwrap_or(settings.costs.cores);
    if args.real_signatures {
        settings.scheme = Scheme::Real;
    }
    let (mut simulation, labels) = prepare(&config, &settings)?;
    if args.flags.vouch {
        simulation.vouch();
    }
    let folder = RunFolder::claim(args.flags.dir.as_deref())?;
    let dir = folder.path();
    if ["genesis.json", "summary.json"].iter().any(|name| dir.join(name).exists()) {
        bail!(
            "{} holds a run already, and a simulation cannot resume; give another --dir",
            dir.display()
        );
    }
    config.describe().iter().for_each(say);
    for key in unused {
        say(format_args!("note      `{key}` is for live runs, and a simulation does not use it"));
    }
    if config.chaos {
        folder.write(SCENARIO, config.scenario.to_toml())?;
    }
    if args.events {
        simulation.trace(BufWriter::new(io::stderr()));
    }

    labels.into_iter().try_for_each(|(name, bytes)| folder.write(name, bytes))?;
    folder.write_json(SETTINGS, &config.all())?;
    let recorder = Recorder::watch(&mut simulation, &folder, config.export_transfers)?;

    let mut progress = Progress::new();
    while simulation.is_offering() {
        simulation.run_until(simulation.now() + STRIDE);
        progress.show(|| simulation.timeline().progress());
    }
    let mut outcome = simulation.finish();
    let conclusion = Conclusion::new(outcome.summary, None, simulation.damage());
    outcome.summary = conclusion.summary.clone();
    simulation.timeline().finish(&outcome.summary);
    crate::run::warn_of(recorder.finish());
    crate::run::warn_of(write_results(&folder, &simulation, &outcome, &conclusion));
    drop(simulation);
    say(format_args!(
        "took      {:.1} s; the results are in {}",
        progress.started.elapsed().as_secs_f64(),
        dir.display()
    ));
    if outcome.summary.audit.forks > 0 {
        say(format_args!(
            "forks     `cluster dashboard {}` shows their blocks and signers",
            dir.display()
        ));
    }
    let text = match args.flags.json {
        true => serde_json::to_string_pretty(&conclusion)?,
        false => outcome.to_string(),
    };
    Ok(output::print_verdict(text, outcome.summary.exit_code() == 0))
}

/// The simulator's settings for a resolved configuration, without its faults.
fn settings(config: &Config) -> Result<Settings> {
    let duration = match config.length {
        Length::For(duration) => duration,
        Length::WholeTrace => Duration::MAX,
        Length::Forever => bail!("a simulation must end: give a --duration other than forever"),
    };
    Ok(Settings {
        processes: config.processes,
        params: config.params.clone(),
        links: Links::or_paper(
            config.topology.delays().or(config.latency),
            config.topology.slowest().or(config.bandwidth),
        ),
        rate: config.rate,
        accounts: config.accounts,
        transfer_bytes: config.transfer_bytes as usize,
        duration,
        drain_limit: config.drain,
        ..Settings::new(config.nodes, config.shards, config.seed)
    })
}

/// A simulation with the configuration's load and adversary, ready to run; and its accounts' labels.
fn prepare(config: &Config, settings: &Settings) -> Result<(Simulation, Files)> {
    let material = Material::open(config)?;
    material.notes().iter().for_each(|note| say(format_args!("trace     {note}")));
    let seeds = Seeds::from_number(config.seed);
    let accounts = material.accounts(config, seeds, settings.scheme);
    let (name, pattern) = (config.workload(), material.pattern(config));
    let labels = material.label_files(&accounts);
    let load = Some((accounts, material.into_source(), &*name));
    let operator = || NodeKey::from_seed(settings.scheme, &seeds.simulated_operator()).public();
    let operator = config.closed.then(operator);
    let amend =
        |genesis: &mut Genesis| config.amend(genesis, operator).map_err(|why| why.to_string());
    let mut simulation = Simulation::amended(settings, shape(config.share_hosts), load, amend)
        .map_err(|problem| anyhow!("cannot simulate: {problem}"))?;
    config.scenario.faults.iter().for_each(|fault| simulation.inject_any(*fault));
    simulation.follow(&pattern);
    simulation.place(&config.topology);
    if config.chaos {
        simulation.keep_faults_bearable();
    }
    if let Some(adversary) = config.byzantine {
        let adversary = adversary.attacking_after(config.attack_after_slots);
        let coalition = byzantine::install(&mut simulation, adversary, config.seed);
        simulation.count_acts(move || coalition.total_acts());
    }
    Ok((simulation, labels))
}

fn shape(share_hosts: bool) -> Shape {
    if share_hosts { Shape::SharedHosts } else { Shape::HostPerNode }
}

fn write_results(
    dir: &RunFolder,
    simulation: &Simulation,
    outcome: &Outcome,
    conclusion: &Conclusion,
) -> Result<()> {
    dir.write("ledgers.digest", format!("{}\n", outcome.sim.ledger_digest))?;
    crate::web::write_report(dir, simulation.timeline())?;
    dir.write_json(SUMMARY, conclusion)
}

/// A line on standard error now and then, by the real clock.
struct Progress {
    started: Instant,
    interval: Duration,
    next: Duration,
}

impl Progress {
    fn new() -> Self {
        let interval = Duration::from_secs(if io::stderr().is_terminal() { 2 } else { 10 });
        Self { started: Instant::now(), interval, next: interval }
    }

    fn show<T: std::fmt::Display>(&mut self, line: impl FnOnce() -> T) {
        if self.started.elapsed() >= self.next {
            self.next = self.started.elapsed() + self.interval;
            say(line());
        }
    }
}
