//! The command line: its grammar, and the exit status of each outcome.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::{self, ClientCommand};
use crate::config::{RunFlags, plan};
use crate::{logs, sim, trace};

const BAD_INPUT: u8 = 2;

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
    /// Time the hot paths, or a live cluster against its signature ceiling
    #[command(subcommand)]
    Bench(crate::bench::BenchCommand),
    /// Give shard sizes and the failure probability for a number of nodes
    Plan(plan::PlanArgs),
    /// Say what a trace of transfers holds
    Trace(trace::TraceArgs),
    /// Check the stores of a stopped cluster, or of a running deployment
    Audit(commands::audit::AuditArgs),
    /// Print a stopped cluster's accounts, blocks or epochs as JSON lines
    Export(crate::export::ExportArgs),
    #[command(flatten)]
    Client(ClientCommand),
    /// Show the logs of a run, merged over its hosts in time order
    Logs(logs::LogsArgs),
    /// Serve the dashboard of a cluster that runs elsewhere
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
    let Cli { command, flags } = Cli::parse();
    match command.map_or_else(|| crate::run::run(&flags), run) {
        Ok(status) => status,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            crate::drive::progress::say(format_args!("error: {error:#}"));
            let is_bad_input = !error.is::<crate::client::NoProgress>();
            if is_bad_input { ExitCode::from(BAD_INPUT) } else { ExitCode::FAILURE }
        }
    }
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Sim(args) => return sim::run(&args),
        Command::Sweep(args) => return crate::sweep::run(&args),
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

/// Whoever read the output has had enough, as `head` does. An error that was given context is about
/// some other pipe or socket.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|error| error.downcast_ref::<io::Error>());
    outermost.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
