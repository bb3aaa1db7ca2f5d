//! `cluster sim --seeds`.

use std::io::{self, BufWriter, Write};
use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::str::FromStr;
use std::sync::Mutex;

use anyhow::{Result, bail};
use serde_json::json;
use spchain_runtime::sim::campaign::{Campaign, Report};
use spchain_runtime::summary::Verdict;

use super::{Progress, SimArgs, print_json};
use crate::config::RunFlags;

/// Never empty.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Seeds(RangeInclusive<u64>);

impl FromStr for Seeds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |part: &str| {
            part.trim()
                .parse::<u64>()
                .map_err(|_| "write whole numbers, as in 0..1000, 1..=1000 or 17")
        };
        let (first, last) = match text.split_once("..") {
            None => (number(text)?, Some(number(text)?)),
            Some((first, end)) => match end.strip_prefix('=') {
                Some(last) => (number(first)?, Some(number(last)?)),
                None => (number(first)?, number(end)?.checked_sub(1)),
            },
        };
        let seeds = last.filter(|last| first <= *last).map(|last| Self(first..=last));
        seeds.ok_or_else(|| {
            "it holds no seed: A..B runs from A up to, but not including, B".to_owned()
        })
    }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(super) enum Choice {
    /// Just under half of each shard is Byzantine or faulty, and links are timely
    Byzantine,
    /// Nobody is Byzantine, and anything may be late, lost or killed
    Timing,
    /// Each seed in both
    Both,
}

pub(super) fn run(Seeds(seeds): &Seeds, args: &SimArgs) -> Result<ExitCode> {
    let mut bare = RunFlags::default();
    bare.json = args.flags.json;
    if args.flags != bare {
        bail!(
            "--seeds draws every setting from the seed: of the flags of a run it takes only --json"
        );
    }
    let single = seeds.start() == seeds.end();
    if args.events && !single {
        bail!("--events traces one run: give one seed, as in --seeds {}", seeds.start());
    }
    let campaigns: &[Campaign] = match args.campaign.unwrap_or(Choice::Both) {
        Choice::Byzantine => &[Campaign::Byzantine],
        Choice::Timing => &[Campaign::Timing],
        Choice::Both => &[Campaign::Byzantine, Campaign::Timing],
    };
    let report = |campaign: &Campaign| match single {
        true => replay(*campaign, *seeds.start(), args.events),
        false => survey(*campaign, seeds.clone()),
    };
    let reports: Vec<_> = campaigns.iter().map(report).collect();
    let verdict = match () {
        () if reports.iter().any(|report| report.violations > 0) => Verdict::Violation,
        () if reports.iter().any(|report| report.failed > 0) => Verdict::NoProgress,
        () => Verdict::Pass,
    };
    if args.flags.json {
        print_json(&json!({ "verdict": verdict, "mode": "sim", "campaigns": reports }))?;
    } else {
        let mut out = io::stdout().lock();
        reports.iter().try_for_each(|report| writeln!(out, "{report}"))?;
        writeln!(out, "{verdict}")?;
    }
    Ok(ExitCode::from(u8::from(verdict != Verdict::Pass)))
}

fn survey(campaign: Campaign, seeds: RangeInclusive<u64>) -> Report {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let progress = Mutex::new(Progress::new());
    campaign.run(seeds, threads, |report| {
        if let Ok(mut progress) = progress.lock() {
            progress.show(|| {
                let first = report.failures.first();
                let first =
                    first.map(|one| format!(", first seed {}", one.seed)).unwrap_or_default();
                format!("{campaign}: {} runs, {} failed{first}", report.runs, report.failed)
            });
        }
    })
}

/// One seed also shows what was drawn, and its run's whole summary.
fn replay(campaign: Campaign, seed: u64, events: bool) -> Report {
    let trace = events.then(|| Box::new(BufWriter::new(io::stderr())) as Box<dyn Write>);
    let trial = campaign.trial(seed, trace);
    trial.plan.iter().for_each(|line| eprintln!("drawn     {line}"));
    trial.outcome.iter().for_each(|outcome| eprintln!("{outcome}"));
    let mut report = Report::new(campaign);
    report.add(seed, &trial);
    report
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_of_seeds_reads_as_in_rust_and_is_never_empty() {
        assert_eq!("0..10".parse(), Ok(Seeds(0..=9)));
        assert_eq!("3..=3".parse(), Ok(Seeds(3..=3)));
        assert_eq!("17".parse(), Ok(Seeds(17..=17)));
        for bad in ["", "0..0", "5..5", "9..=8", "..4", "1..", "a..b", "-1..4", "1...4"] {
            assert!(bad.parse::<Seeds>().is_err(), "{bad}");
        }
    }
}
