//! `cluster bench`: the hot paths alone, and a live cluster against its signature ceiling.

mod paths;

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use crate::config::RunFlags;
use crate::output;

#[derive(clap::Subcommand)]
pub(crate) enum BenchCommand {
    /// Time signatures, execution and coding on one thread
    Paths {
        /// Print one JSON document
        #[arg(long)]
        json: bool,
    },
    /// Run a live cluster, and set its throughput against the transfers a second that all cores
    /// could verify, once per host, if they did nothing else
    Live(Box<RunFlags>),
}

pub(crate) fn run(command: &BenchCommand) -> Result<ExitCode> {
    match command {
        BenchCommand::Live(flags) => live(flags),
        BenchCommand::Paths { json } => {
            let timings = paths::measure()?;
            let text = if *json {
                let micros =
                    timings.iter().map(|(name, micros)| ((*name).to_owned(), json!(micros)));
                format!("{:#}", json!({ "microseconds": serde_json::Map::from_iter(micros) }))
            } else {
                let lines =
                    timings.iter().map(|(name, micros)| format!("{micros:>10.1} µs  {name}"));
                lines.collect::<Vec<_>>().join("\n")
            };
            output::print(text)?;
            Ok(ExitCode::SUCCESS)
        }
    }
}

fn live(flags: &RunFlags) -> Result<ExitCode> {
    let mut flags = flags.clone();
    if !flags.layers()?.given("rate") {
        flags.set.push("rate=max".to_owned());
    }
    let before = paths::verifications_per_second();
    let conclusion = crate::run::conclusion_of(&flags)?;
    if conclusion.cut_short.is_some() || !spchain_proto::TRANSFER_SIGNATURES {
        return conclusion.print(flags.json);
    }
    let summary = &conclusion.summary;
    let after = paths::verifications_per_second();

    // The higher of the two, since whatever disturbs the measurement lowers it.
    let holders = summary.setup.processes.min(summary.setup.nodes.div_ceil(summary.setup.shards));
    let ceiling = (before.max(after) / f64::from(holders)).round();
    let share = summary.throughput_tps / ceiling;
    let text = if flags.json {
        let mut document = serde_json::to_value(&conclusion)?;
        document["signature_ceiling"] =
            json!({ "tps": ceiling, "share": share, "hosts_per_shard": holders });
        format!("{document:#}")
    } else {
        format!(
            "{}\nceiling     {ceiling} tx/s: all cores verified {before:.0} a second before the run and \
             {after:.0} after, and {holders} hosts hold each shard\n            the run reached {:.1}% of it",
            summary.to_string().trim_end(),
            100.0 * share,
        )
    };
    Ok(output::print_verdict(text, summary.exit_code() == 0))
}
