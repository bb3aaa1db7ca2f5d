//! `cluster logs`: the log files of a run as one filtered stream in time order.

mod entry;
mod filter;
mod follow;
mod merge;
mod render;
mod series;
mod tail;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use spchain_runtime::anchor;
use spchain_runtime::units::HumanDuration;

use crate::folder;
use crate::output::say;
use filter::Filter;
use merge::{Merge, Until};
use render::Style;
pub(crate) use tail::Tail;

/// How often a follower looks for new lines.
const POLL: Duration = Duration::from_millis(100);
/// How long a follower holds a line back, for another host's earlier line to reach its file.
const HOLD: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub(crate) struct LogsArgs {
    /// The run's folder
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    /// Keep printing new lines until the run ends
    #[arg(long, short)]
    follow: bool,
    /// First wait up to this long for the run to have logs
    #[arg(long, value_name = "TIME")]
    wait: Option<HumanDuration>,
    /// Print JSON lines, also on a terminal
    #[arg(long)]
    json: bool,
    /// Print readable lines, also in a pipe
    #[arg(long, conflicts_with = "json")]
    text: bool,
    #[command(flatten)]
    filter: Filter,
}

pub(crate) fn run(args: &LogsArgs) -> Result<()> {
    let is_terminal = io::stdout().is_terminal();
    let colour = is_terminal && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let is_text = args.text || is_terminal && !args.json;
    let style = if is_text { Style::Text { colour } } else { Style::Json };
    let reader = follow::ReaderWatch::new(io::stdout())?;
    let mut output = BufWriter::new(io::stdout().lock());
    for warning in print(args, style, &mut output, || reader.stays_for(POLL))? {
        say(format_args!("warning: {warning}"));
    }
    Ok(())
}

/// Prints the logs and gives warnings about what it could not print. A follower calls `wait`
/// between looks, and stops if that gives false.
fn print(
    args: &LogsArgs,
    style: Style,
    output: &mut impl Write,
    mut wait: impl FnMut() -> bool,
) -> Result<Vec<String>> {
    let (name, logs) = (args.dir.display(), args.dir.join("logs"));
    crate::client::wait_for(args.wait, || {
        ensure!(logs.is_dir() || folder::is_simulated(&args.dir), "{name} has no logs");
        Ok(())
    })?;
    ensure!(
        !folder::is_simulated(&args.dir),
        "{name} is a simulated run, which keeps no logs. `cluster dashboard {name}` shows its \
         blocks, forks, skipped rounds and restarts. For every send, event and fault, run the same \
         `cluster sim` command again with --events and another --dir"
    );
    ensure!(args.dir.is_dir(), "{name}: no such folder");
    ensure!(args.follow || logs.is_dir(), "{name} is not a run's folder: it has no logs folder");
    let (mut merge, held) = (Merge::new(logs, &args.filter), File::open(&args.dir)?);
    loop {
        if anchor::is_gone(&held, &args.dir) {
            return Ok(vec![format!("{name} was deleted or moved")]);
        }
        // Asked before the files are read, so that the run's last lines are printed too.
        let is_last = !args.follow || follow::run_has_ended(&(&args.dir).into());
        let until = if is_last { Until::End } else { Until::Settled(SystemTime::now() - HOLD) };
        merge.drain(until, |entry| render::write(output, entry, style))?;
        output.flush()?;
        if is_last || !wait() {
            return Ok(merge.warnings());
        }
    }
}
