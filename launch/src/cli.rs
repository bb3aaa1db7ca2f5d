//! The command line: its grammar, and the exit status of each outcome.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use spchain_runtime::logging;
use tokio::signal::unix::{SignalKind, signal};

use crate::client::NoProgress;
use crate::commands::{self, ClientCommand};
use crate::config::{RunFlags, plan};
use crate::run::host::MayPass;
use crate::{logs, output, sim, trace};

const BAD_INPUT: u8 = 2;
/// `EX_TEMPFAIL`.
const TRY_AGAIN: u8 = 75;

/// Run, simulate, break and audit a sharded SP-Chain cluster.
///
/// Without a command, it starts a live cluster, offers it load, drains it, audits the ledgers and
/// prints a summary.
#[derive(Parser)]
#[command(name = "cluster", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    flags: RunFlags,
}

#[derive(Subcommand)]
enum Command {
    /// Run the cluster in virtual time, each node on its own link; one seed gives one result
    Sim(Box<sim::SimArgs>),
    /// Run many times over a range of settings, and write CSV and plots
    Sweep(crate::sweep::SweepArgs),
    /// Find the highest rate that stays under a latency
    Capacity(crate::sweep::capacity::CapacityArgs),
    /// Set finished runs side by side, as a table and as plots
    Compare(crate::sweep::compare::CompareArgs),
    /// Time the hot paths, or a live cluster against its signature ceiling
    #[command(subcommand)]
    Bench(crate::bench::BenchCommand),
    /// Give shard sizes and the failure probability for a number of nodes
    Plan(plan::PlanArgs),
    /// Say what a trace of transfers holds
    Trace(trace::TraceArgs),
    /// Check the stores of a stopped cluster, or of a running deployment
    Audit(commands::audit::AuditArgs),
    /// Print a finished run's accounts, blocks, epochs or transfers as JSON lines or CSV
    Export(crate::export::ExportArgs),
    #[command(flatten)]
    Client(ClientCommand),
    /// Show the logs of a run, merged over its hosts in time order
    Logs(logs::LogsArgs),
    /// Serve the dashboard and the explorer of a cluster that runs elsewhere, or of a run that has ended
    Dashboard(crate::web::command::DashboardArgs),
    /// Inject one fault into a running cluster
    Fault(commands::fault::FaultArgs),
    /// Write bundles and manifests for a cluster on other machines
    Deploy(crate::deploy::DeployArgs),
    /// Offer load to a deployed cluster, then audit it and print a summary
    Load(crate::deploy::load::LoadArgs),
    /// Run one host in the foreground
    Host(crate::run::host::HostArgs),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

pub(crate) fn main() -> ExitCode {
    crate::run::host::spare_address_space();
    // If this fails, so will the command, with the cause.
    let _ = getrlimit(Resource::Fsize).current.map(|_| survive_large_files());
    let Cli { command, flags } = Cli::parse();
    if std::env::var_os(crate::sweep::SUPERVISED).is_some() {
        crate::run::host::end_with_launcher();
    }
    // A run may have thousands of hosts. If the limit cannot be raised, opening a file says so.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let status = match command.map_or_else(|| crate::run::run(&flags), run) {
        Ok(status) => status,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::say(format_args!("error: {error:#}"));
            match error {
                _ if error.is::<NoProgress>() => ExitCode::FAILURE,
                _ if error.is::<MayPass>() => TRY_AGAIN.into(),
                _ => BAD_INPUT.into(),
            }
        }
    };
    logging::flush();
    output::flush();
    status
}

/// With a handler for SIGXFSZ, a write past `ulimit -f` fails like any other, and does not end the
/// process. The handler outlives its runtime.
fn survive_large_files() -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    runtime.block_on(async { signal(SignalKind::from_raw(Signal::XFSZ.as_raw())).map(drop) })
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Sim(args) => return sim::run(&args),
        Command::Sweep(args) => return crate::sweep::run(&args),
        Command::Capacity(args) => return crate::sweep::capacity::run(&args),
        Command::Compare(args) => crate::sweep::compare::run(&args)?,
        Command::Bench(command) => return crate::bench::run(&command),
        Command::Plan(args) => plan::run(&args)?,
        Command::Trace(args) => trace::run(&args)?,
        Command::Audit(args) => return commands::audit::run(&args),
        Command::Export(args) => crate::export::run(&args)?,
        Command::Client(command) => commands::run(&command)?,
        Command::Logs(args) => logs::run(&args)?,
        Command::Dashboard(args) => crate::web::command::run(&args)?,
        Command::Fault(args) => commands::fault::run(&args)?,
        Command::Deploy(args) => crate::deploy::run(&args)?,
        Command::Load(args) => return crate::deploy::load::run(&args),
        Command::Host(args) => return crate::run::host::run(&args),
        Command::Completions { shell } => {
            // The generator panics if a write fails, so it does not get the pipe itself.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "cluster", &mut script);
            io::stdout().write_all(&script)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
