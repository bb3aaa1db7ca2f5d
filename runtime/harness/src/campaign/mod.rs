//! Many small runs, each drawn from one seed, all within the protocol's promises.

pub mod adversary;
mod director;
mod draw;
mod search;
mod sightings;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::Write;
use std::ops::RangeInclusive;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Mutex;

pub use search::{Findings, Search};
use serde::Serialize;
pub use sightings::Sighting;
use spchain_runtime_core::host::panic_text;
use spchain_runtime_core::sim::Shape;

use crate::simulation::Outcome;
use crate::summary::Verdict;

/// A report names the failures with the lowest seeds, and counts the rest.
const FAILURES_KEPT: usize = 32;

/// The kind of trouble that is drawn from each seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Campaign {
    /// Byzantine and faulty members together are under half of every shard; the rest are timely.
    Byzantine,
    /// No member is Byzantine, and anything may be late, lost or killed.
    Timing,
}

impl fmt::Display for Campaign {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(match self {
            Self::Byzantine => "byzantine",
            Self::Timing => "timing",
        })
    }
}

/// One seed's run.
pub struct Trial {
    /// What was drawn, a line for each part.
    pub plan: Vec<String>,
    /// The message of a panic, if the run had one.
    pub outcome: Result<Outcome, String>,
    pub sightings: BTreeSet<Sighting>,
}

impl Trial {
    pub fn failure(&self) -> Option<String> {
        let summary = match &self.outcome {
            Ok(outcome) => &outcome.summary,
            Err(message) => return Some(format!("panic: {message}")),
        };
        if summary.verdict != Verdict::Pass {
            return Some(format!("{}: {}", summary.verdict, summary.reason));
        }
        (!summary.faults.honest_majority)
            .then(|| "the campaign drew a Byzantine majority".to_owned())
    }
}

impl Campaign {
    /// Runs one seed on this thread, with a trace of its events if there is somewhere to write it.
    pub fn trial(self, seed: u64, trace: Option<Box<dyn Write>>) -> Trial {
        Search::new(self).run_one(seed, trace).0
    }

    /// Runs every seed, on so many threads. The report does not depend on their number.
    pub fn run(
        self,
        seeds: RangeInclusive<u64>,
        threads: usize,
        progress: impl Fn(&Report) + Sync,
    ) -> Report {
        Search::new(self).run(seeds, threads, |findings| progress(&findings.report)).report
    }
}

/// A panic comes back as its message.
fn caught(run: impl FnOnce() -> Outcome) -> Result<Outcome, String> {
    panic::catch_unwind(AssertUnwindSafe(run))
        .map_err(|payload| panic_text(&*payload).unwrap_or_default().to_owned())
}

/// Runs each seed, and adds its result to the report.
fn in_parallel<R: Send, T>(
    seeds: RangeInclusive<u64>,
    threads: usize,
    report: R,
    run: impl Fn(u64) -> T + Sync,
    add: impl Fn(&mut R, u64, T) + Sync,
) -> R {
    const UNPOISONED: &str = "a trial's panic is caught outside the lock";
    let (seeds, report) = (Mutex::new(seeds), Mutex::new(report));
    let next_seed = || seeds.lock().expect(UNPOISONED).next();
    std::thread::scope(|scope| {
        for _ in 0..threads.max(1) {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    let result = run(seed);
                    add(&mut report.lock().expect(UNPOISONED), seed, result);
                }
            });
        }
    });
    report.into_inner().expect(UNPOISONED)
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Failure {
    pub seed: u64,
    pub reason: String,
    /// The command that runs this seed again.
    pub replay: String,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub campaign: Campaign,
    pub runs: u64,
    pub failed: u64,
    /// Of the failed: those with a violation or a panic. The others made no progress.
    pub violations: u64,
    pub failures: Vec<Failure>,
    pub blocks: u64,
    pub transfers: u64,
    /// In how many runs each thing was seen to happen.
    pub happened: BTreeMap<Sighting, u64>,
}

impl Report {
    pub fn new(campaign: Campaign) -> Self {
        let happened = Sighting::ALL.iter().map(|sighting| (*sighting, 0)).collect();
        let failures = Vec::new();
        Self {
            campaign,
            runs: 0,
            failed: 0,
            violations: 0,
            failures,
            blocks: 0,
            transfers: 0,
            happened,
        }
    }

    pub fn add(&mut self, seed: u64, trial: &Trial) {
        self.runs += 1;
        trial
            .sightings
            .iter()
            .for_each(|sighting| *self.happened.entry(*sighting).or_default() += 1);
        let summary = trial.outcome.as_ref().map(|outcome| &outcome.summary);
        if let Ok(summary) = summary {
            self.blocks += summary.slots.finalised;
            self.transfers += summary.transfers.completed;
        }
        if let Some(reason) = trial.failure() {
            self.failed += 1;
            self.violations +=
                u64::from(summary.map_or(true, |one| one.verdict == Verdict::Violation));
            let replay = replay(seed, &self.campaign, None);
            self.failures.push(Failure { seed, reason, replay });
            self.failures.sort_by_key(|failure| failure.seed);
            self.failures.truncate(FAILURES_KEPT);
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.write_counts(formatter)?;
        write_failures(formatter, &self.failures, self.failed)
    }
}

impl Report {
    fn write_counts(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { campaign, runs, failed, blocks, transfers, .. } = self;
        writeln!(
            formatter,
            "campaign {campaign}, simulated with stand-in signatures: {} of {runs} runs passed, \
             with {blocks} final blocks and {transfers} completed transfers",
            runs - failed
        )?;
        for (sighting, count) in &self.happened {
            writeln!(formatter, "{count:>9} runs: {}", sighting.meaning())?;
        }
        Ok(())
    }
}

/// A command that runs a seed again.
fn replay(seed: u64, campaign: &dyn fmt::Display, shape: Option<Shape>) -> String {
    let shape = shape.map(|shape| format!(" --set share_hosts={}", shape == Shape::SharedHosts));
    format!("cluster sim --seeds {seed} --campaign {campaign}{}", shape.unwrap_or_default())
}

fn write_failures(formatter: &mut fmt::Formatter, named: &[Failure], failed: u64) -> fmt::Result {
    for Failure { seed, reason, replay } in named {
        writeln!(formatter, "seed {seed} failed, {reason}\n    replay: {replay}")?;
    }
    match failed - named.len() as u64 {
        0 => Ok(()),
        more => writeln!(formatter, "{more} more seeds failed"),
    }
}
