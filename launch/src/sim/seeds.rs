//! `cluster sim --seeds`.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::str::FromStr;
use std::sync::Mutex;

use anyhow::{Result, bail};
use serde_json::json;
use spchain_runtime::sim::Shape;
use spchain_runtime::sim::campaign::adversary::{self, Hunt};
use spchain_runtime::sim::campaign::{Campaign, Failure, Findings, Search, Trial};
use spchain_runtime::summary::Verdict;

use super::{Progress, SimArgs};
use crate::output::{self, say};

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
    /// Just under half of each shard does what no script says, with retired committees' keys too
    Adversary,
    /// Each seed in all three
    All,
}

/// It may be empty.
#[derive(Clone, Debug)]
pub(super) struct Moves(Vec<usize>);

impl FromStr for Moves {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text.split_terminator(',').map(|number| number.trim().parse());
        numbers.collect::<Result<_, _>>().map(Self).map_err(|_| "write whole numbers, as in 3,17")
    }
}

pub(super) fn run(Seeds(seeds): &Seeds, args: &SimArgs) -> Result<ExitCode> {
    let shape = args.flags.share_hosts_alone()?.map(super::shape);
    let single = seeds.start() == seeds.end();
    if args.events && !single {
        bail!("--events traces one run: give one seed, as in --seeds {}", seeds.start());
    }
    let choice = args.campaign.unwrap_or(Choice::Both);
    if args.moves.is_some() && !(single && matches!(choice, Choice::Adversary)) {
        bail!("--moves replays one run: give one seed, and --campaign adversary");
    }
    let campaigns: &[Campaign] = match choice {
        Choice::Adversary => &[],
        Choice::Byzantine => &[Campaign::Byzantine],
        Choice::Timing => &[Campaign::Timing],
        Choice::Both | Choice::All => &[Campaign::Byzantine, Campaign::Timing],
    };
    let report = |campaign: &Campaign| {
        let mut search = Search::new(*campaign);
        search.shape = shape;
        match single {
            true => replay(&search, *seeds.start(), args.events),
            false => survey(&search, seeds.clone()),
        }
    };
    let reports: Vec<_> = campaigns.iter().map(report).collect();
    let hunted =
        matches!(choice, Choice::Adversary | Choice::All).then(|| hunt(seeds, shape, args));
    let counts = reports.iter().map(|Findings { report, .. }| (report.violations, report.failed));
    let counts = counts.chain(hunted.iter().map(|report| (report.violations, report.failed)));
    let verdict = match counts.max().unwrap_or_default() {
        (1.., _) => Verdict::Violation,
        (_, 1..) => Verdict::NoProgress,
        _ => Verdict::Pass,
    };
    let text = if args.flags.json {
        let all = reports.iter().map(|one| json!(one)).chain(hunted.iter().map(|one| json!(one)));
        let all = Vec::from_iter(all);
        format!("{:#}", json!({ "verdict": verdict, "mode": "sim", "campaigns": all }))
    } else {
        let all =
            reports.iter().map(ToString::to_string).chain(hunted.iter().map(ToString::to_string));
        format!("{}{verdict}", String::from_iter(all.map(|report| report + "\n")))
    };
    Ok(output::print_verdict(text, verdict == Verdict::Pass))
}

fn threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn show(
    progress: &Mutex<Progress>,
    name: &dyn Display,
    (runs, failed): (u64, u64),
    named: &[Failure],
) {
    if let Ok(mut progress) = progress.lock() {
        progress.show(|| {
            let first = named.first().map(|one| format!(", first seed {}", one.seed));
            format!("{name}: {runs} runs, {failed} failed{}", first.unwrap_or_default())
        });
    }
}

fn survey(search: &Search, seeds: RangeInclusive<u64>) -> Findings {
    let progress = Mutex::new(Progress::new());
    search.run(seeds, threads(), |Findings { report, .. }| {
        show(&progress, &search.campaign, (report.runs, report.failed), &report.failures);
    })
}

fn trace(events: bool) -> Option<Box<dyn Write>> {
    events.then(|| Box::new(BufWriter::new(io::stderr())) as Box<dyn Write>)
}

/// One seed also shows what was drawn, and its run's whole summary.
fn describe(trial: &Trial) {
    trial.plan.iter().for_each(|line| say(format_args!("drawn     {line}")));
    trial.outcome.iter().for_each(say);
}

fn replay(search: &Search, seed: u64, events: bool) -> Findings {
    let (trial, findings) = search.trial(seed, trace(events));
    describe(&trial);
    findings
}

/// One seed that fails is shrunk, unless it is traced or its moves are given.
fn hunt(seeds: &RangeInclusive<u64>, shape: Option<Shape>, args: &SimArgs) -> adversary::Report {
    if seeds.start() != seeds.end() {
        let progress = Mutex::new(Progress::new());
        return adversary::run((seeds.clone(), shape), threads(), |report| {
            show(&progress, &"adversary", (report.runs, report.failed), &report.failures);
        });
    }
    let given = args.moves.clone().map(|Moves(moves)| moves);
    let hunt = Hunt::run((*seeds.start(), shape), given.as_deref(), trace(args.events));
    describe(&hunt.trial);
    let shrinks = hunt.trial.failure().is_some() && !args.events;
    let mut report = adversary::Report::default();
    report.add(&hunt, given.or_else(|| shrinks.then(|| hunt.shrink())).as_deref());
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
