//! `cluster sweep`: many runs over a range of settings, as CSV and plots.
//!
//! Each run is a child process with a folder of its own, so a sweep that was interrupted goes on
//! where it stopped when it is given the same `--out`.

pub(crate) mod capacity;
pub(crate) mod compare;
mod paper;
mod plot;
mod results;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use serde_json::Value;

use crate::config::{Config, Mode, RunFlags};
use crate::folder::{self, RunFolder, SUMMARY};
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
    #[arg(long, value_name = "STUDY[:X]", requires = "preset")]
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
    /// Where the results go; runs that it holds already are not repeated [default: under runs/]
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
    let commands = points.iter().map(|point| {
        let runs =
            (1..=point.seeds).map(|seed| arguments(point, seed, &args.runs.flags, args.runs.live));
        let mut runs = runs
            .collect::<Result<Vec<_>>>()
            .with_context(|| escape_controls(&point.settings.join(" ")).to_string())?;
        runs.dedup();
        Ok(runs)
    });
    let commands = commands.collect::<Result<Vec<_>>>()?;
    let (mut number, total) = (0, commands.iter().flatten().count());
    let folder = RunFolder::claim(args.runs.out.as_deref())?;
    let dir = folder.path();

    let (mut rows, mut passed) = (Vec::new(), true);
    for (point, commands) in points.iter().zip(&commands) {
        let mut runs = Vec::new();
        for command in commands {
            number += 1;
            let line = escape_controls(&command.join(" "));
            say(format_args!("run {number} of {total}: cluster {line}"));
            let (name, summary) = run_once(dir, command)?;
            passed &= summary["verdict"] == "pass";
            runs.push(results::row(point, &name, &summary));
        }
        rows.push(results::over_seeds(&runs));
        write_results(&folder, &rows)?;
    }
    say(format_args!("sweep.csv and sweep.html are in {}", dir.display()));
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
    for list in varied {
        let Some((key, values)) = list.split_once('=') else {
            bail!("--vary {}: expected KEY=A,B,…, as in nodes=20,40", escape_controls(list));
        };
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

/// A run's command line. Bad input is found here, before the first run starts.
fn arguments(point: &Point, seed: u64, words: &[String], live: bool) -> Result<Vec<String>> {
    let common = Checked::try_parse_from(words)?.flags;
    ensure!(common.dir.is_none() && !common.json, "give --out and --json before the `--`");
    let given = common.layers()?;
    let is_given =
        |setting: &&String| setting.split('=').next().is_some_and(|key| given.given(key));
    let sets = |key: &str| {
        point
            .settings
            .iter()
            .any(|one| one.split('=').next().is_some_and(|word| word.replace('-', "_") == key))
    };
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
    let config = resolve(&flags, live)?;
    ensure!(config.length != crate::config::Length::Forever, "every run of a sweep must end");
    Ok((!live).then(|| "sim".to_owned()).into_iter().chain(flags).collect())
}

fn resolve(words: &[String], live: bool) -> Result<Config> {
    let mode = if live { Mode::live_on_this_machine() } else { Mode::Sim };
    Checked::try_parse_from(words)?.flags.layers()?.resolve(mode)
}

/// Returns the run's folder, which is named after its command line, and its summary.
fn run_once(dir: &Path, command: &[String]) -> Result<(String, Value)> {
    let name = format!("run-{}", &blake3::hash(command.join("\0").as_bytes()).to_hex()[..12]);
    let (folder, summary) = (dir.join(&name), dir.join(&name).join(SUMMARY));
    if folder::read_json::<Value>(&summary).is_err() {
        // What an interrupted run left would be resumed, and is no clean measurement.
        if folder.exists() {
            ensure!(!RunFolder::from(&folder).is_in_use(), "{} is still running", folder.display());
            fs::remove_dir_all(&folder)?;
        }
        let status = Command::new(std::env::current_exe()?)
            .args(command)
            .arg("--dir")
            .arg(&folder)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .status()?;
        ensure!(summary.exists(), "the run in {} ended with {status}", folder.display());
    }
    Ok((name, folder::read_json(&summary)?))
}
