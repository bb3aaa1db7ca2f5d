//! `cluster sweep`: many runs over a range of settings, as CSV and plots.
//!
//! Each run is a child process with a folder of its own, so a sweep that was interrupted goes on
//! where it stopped when it is given the same `--out` and the same inputs.

pub(crate) mod capacity;
pub(crate) mod compare;
mod inputs;
mod paper;
mod plot;
mod results;
mod runner;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;

use inputs::InputReader;
pub(crate) use runner::SUPERVISED;
use runner::{Planned, Runner};

use crate::config::{Layers, Length, Mode, RunFlags};
use crate::folder::RunFolder;
use crate::input::escape_controls;
use crate::output::{self, say};

const MOST_RUNS: usize = 1000;

#[derive(clap::Args)]
pub(crate) struct SweepArgs {
    /// A key of the config file and its values; repeat it for every combination. The first is the
    /// plots' horizontal axis
    #[arg(long, value_name = "KEY=A,B,…", required_unless_present = "preset")]
    vary: Vec<String>,
    /// Rerun the paper's evaluation in the simulator, beside its published figures
    #[arg(long, value_name = "NAME", value_parser = ["paper"], conflicts_with_all = ["vary", "live"])]
    preset: Option<String>,
    /// Only the preset's runs of this study, or this one run, as in scale or scale:4000
    #[arg(long, value_name = "STUDY[:X]", requires = "preset", conflicts_with = "vary")]
    only: Vec<String>,
    #[command(flatten)]
    runs: Runs,
}

/// What all commands that make many runs take.
#[derive(clap::Args)]
struct Runs {
    /// Run live clusters, not the simulator
    #[arg(long)]
    live: bool,
    /// Where the results go; a run that it holds of the same inputs is reused [default: under runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    /// Flags for every run, as in `-- --nodes 40 --duration 20s`
    #[arg(last = true, value_name = "FLAGS")]
    flags: Vec<String>,
}

/// One run of a sweep.
struct Point {
    /// The plot that it belongs to, its place on that plot's axis, and its line.
    study: String,
    x: String,
    series: String,
    /// `KEY=VALUE`, which win over the common flags.
    settings: Vec<String>,
    /// A preset's settings that the common flags may override.
    defaults: Vec<String>,
    published: paper::Published,
    /// It runs with each seed from 1 to this, unless the common flags name one.
    seeds: u64,
}

#[derive(Parser)]
#[command(no_binary_name = true)]
struct Checked {
    #[command(flatten)]
    flags: RunFlags,
}

pub(crate) fn run(args: &SweepArgs) -> Result<ExitCode> {
    let points = if args.preset.is_some() { paper::points(&args.only)? } else { grid(&args.vary)? };
    let mut reader = InputReader::new()?;
    let plans = points.iter().map(|point| {
        let runs = (1..=point.seeds).map(|seed| plan(point, seed, &args.runs, &mut reader));
        let mut runs = runs
            .collect::<Result<Vec<_>>>()
            .with_context(|| escape_controls(&point.settings.join(" ")).to_string())?;
        runs.dedup();
        Ok(runs)
    });
    let plans = plans.collect::<Result<Vec<_>>>()?;
    let (mut number, total) = (0, plans.iter().flatten().count());
    let mut runner = Runner::new(args.runs.out.as_deref(), reader)?;

    let (mut rows, mut passed) = (Vec::new(), true);
    for (point, plans) in points.iter().zip(&plans) {
        let mut runs = Vec::new();
        for run in plans {
            number += 1;
            let (name, summary) = runner.measure(&format!("run {number} of {total}"), run)?;
            passed &= summary["verdict"] == "pass";
            runs.push(results::row(point, &name, &summary));
        }
        rows.push(results::over_seeds(&runs));
        write_results(&runner.folder, &rows)?;
    }
    say(format_args!("sweep.csv and sweep.html are in {}", runner.folder.display()));
    let text =
        if args.runs.json { serde_json::to_string_pretty(&rows)? } else { results::text(&rows) };
    Ok(output::print_verdict(text, passed))
}

fn write_results(folder: &RunFolder, rows: &[results::Row]) -> Result<()> {
    folder.write("sweep.csv", results::csv(rows)?)?;
    folder.write("sweep.html", plot::page(rows))?;
    plot::pictures(rows).into_iter().try_for_each(|(name, svg)| folder.write(&name, svg))
}

/// Every combination of the varied keys' values.
fn grid(varied: &[String]) -> Result<Vec<Point>> {
    let mut combinations: Vec<Vec<(&str, &str)>> = vec![Vec::new()];
    let mut keys = BTreeSet::new();
    for list in varied {
        let Some((key, values)) = list.split_once('=') else {
            bail!("--vary {}: expected KEY=A,B,…, as in nodes=20,40", escape_controls(list));
        };
        ensure!(
            keys.insert(key_of(list)),
            "--vary {} is given twice; list all its values in one",
            escape_controls(key.trim())
        );
        let with_each = |before: &Vec<_>| -> Vec<_> {
            values
                .split(',')
                .map(|value| [&before[..], &[(key.trim(), value.trim())]].concat())
                .collect()
        };
        combinations = combinations.iter().flat_map(with_each).collect();
        ensure!(combinations.len() <= MOST_RUNS, "--vary makes more than {MOST_RUNS} runs");
    }
    let point = |combination: Vec<(&str, &str)>| {
        let settings: Vec<_> =
            combination.iter().map(|(key, value)| format!("{key}={value}")).collect();
        let (study, x) = (combination[0].0.to_owned(), combination[0].1.to_owned());
        let (series, defaults, published) =
            (settings[1..].join(" "), Vec::new(), Default::default());
        Point { study, x, series, settings, defaults, published, seeds: 1 }
    };
    Ok(combinations.into_iter().map(point).collect())
}

/// Of `KEY=…`, as the config file spells it.
fn key_of(setting: &str) -> String {
    setting.split('=').next().unwrap_or_default().trim().to_lowercase().replace('-', "_")
}

/// Bad input is found here, before the first run starts.
fn plan(point: &Point, seed: u64, runs: &Runs, reader: &mut InputReader) -> Result<Planned> {
    let words = &runs.flags;
    let common = Checked::try_parse_from(words)?.flags;
    ensure!(common.dir.is_none() && !common.json, "give --out and --json before the `--`");
    let given = common.layers()?;
    let is_given = |setting: &&String| given.given(&key_of(setting));
    let sets = |key: &str| point.settings.iter().any(|one| key_of(one) == key);
    for (plain, varying) in [("latency", "regions"), ("bandwidth", "bandwidth_classes")] {
        ensure!(
            !(sets(plain) && (sets(varying) || given.given(varying))),
            "`{plain}` would replace `{varying}`; choose one"
        );
    }
    // The simulator's default seed is 1.
    let seed = (seed > 1).then(|| format!("seed={seed}"));
    let defaults = point.defaults.iter().chain(&seed).filter(|setting| !is_given(setting));
    let sets = defaults.chain(&point.settings).flat_map(|one| ["--set".to_owned(), one.clone()]);
    let flags: Vec<_> = words.iter().cloned().chain(sets).collect();
    let is_endless = layers(&flags)?.settings().duration == Some(Length::Forever);
    ensure!(!is_endless, "every run of a sweep must end");
    Planned::new(flags, runs.live, reader)
}

fn layers(words: &[String]) -> Result<Layers> {
    Checked::try_parse_from(words)?.flags.layers()
}

fn mode(is_live: bool) -> Mode {
    if is_live { Mode::live_on_this_machine() } else { Mode::Sim }
}
