//! The commands that work on a cluster that exists already, from a run's or an operator's folder.

pub(crate) mod audit;
mod balance;
pub(crate) mod fault;
mod join;
mod leave;
mod membership;
mod send;
mod status;

use anyhow::Result;
use serde::Serialize;
use spchain_runtime::units::HumanDuration;

use crate::client::{Cluster, Wait};
use crate::folder::RunFolder;
use crate::output;

#[derive(clap::Subcommand)]
pub(crate) enum ClientCommand {
    /// Show a running cluster's shards, hosts and supervision tree
    Status(status::StatusArgs),
    /// Send a transfer from a funded test account, and wait for its credit
    Send(send::SendArgs),
    /// Show the balances of accounts
    Balance(balance::BalanceArgs),
    /// Add a host with new nodes to a running cluster
    Join(join::JoinArgs),
    /// Take a node out of a running cluster for good
    Leave(leave::LeaveArgs),
}

pub(crate) fn run(command: &ClientCommand) -> Result<()> {
    match command {
        ClientCommand::Status(args) => status::run(args),
        ClientCommand::Send(args) => send::run(args),
        ClientCommand::Balance(args) => balance::run(args),
        ClientCommand::Join(args) => join::run(args),
        ClientCommand::Leave(args) => leave::run(args),
    }
}

#[derive(clap::Args)]
struct Common {
    /// The run's folder, or a deployment's operator folder
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: RunFolder,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    wait: Wait,
}

impl Common {
    /// All waiting after `--wait` takes at most about `limit`.
    fn cluster(&self, limit: HumanDuration) -> Result<Cluster> {
        self.dir.refuse_simulated()?;
        self.wait.until_ready(&self.dir)?;
        Cluster::open(&self.dir, limit.0)
    }

    fn print(&self, json: &impl Serialize, text: &str) -> Result<()> {
        output::print(if self.json { serde_json::to_string_pretty(json)? } else { text.to_owned() })
    }
}

/// Columns as wide as their widest cell.
fn columns<const N: usize>(
    titles: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [titles.map(str::to_owned)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// `3, 7-9`, from ascending numbers. A long list is cut short.
fn spans(numbers: impl IntoIterator<Item = u32>) -> String {
    const SHOWN: usize = 8;
    let numbers: Vec<_> = numbers.into_iter().collect();
    let runs: Vec<_> = numbers.chunk_by(|one, next| one.checked_add(1) == Some(*next)).collect();
    let span = |run: &&[u32]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let shown = runs.iter().take(SHOWN).map(span).collect::<Vec<_>>().join(", ");
    if runs.len() > SHOWN { format!("{shown}, … ({} in all)", numbers.len()) } else { shown }
}
