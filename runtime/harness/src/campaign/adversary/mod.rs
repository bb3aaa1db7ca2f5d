//! A campaign against an adversary that nobody scripts.
//!
//! Its nodes run the honest actors, and it decides what of theirs gets out and when. Besides that
//! it makes *moves*: any kind of message to anybody, recorded, made up, or from a chain of its
//! own, with any field changed and signed again. `docs/simulator.md` says what it may and may not do.

mod craft;
mod game;
mod keys;
mod memory;
mod mutate;
mod recovery;
mod rival;
mod siege;
mod sort;
mod weather;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::Write;
use std::ops::RangeInclusive;

use game::{Game, Log, Move};
pub(super) use keys::has_seen_retire;
use serde::Serialize;
use siege::Stance;
use sort::{Situation, Sort};
use spchain_proto::Scheme;
use spchain_runtime_core::sim::Shape;

use super::{FAILURES_KEPT, Failure, Trial, caught, draw, in_parallel};
use crate::summary::Verdict;

/// Each try runs the seed again.
const SHRINKING_TRIES: usize = 2_000;

/// One seed's run against the adversary.
#[non_exhaustive]
pub struct Hunt {
    pub trial: Trial,
    seed: u64,
    shape: Option<Shape>,
    real: bool,
    log: Log,
}

impl Hunt {
    /// With `only`, it makes just those of the seed's moves, counted from 0, and no others.
    /// Without a shape, odd seeds share hosts.
    pub fn run(
        (seed, shape): (u64, Option<Shape>),
        only: Option<&[usize]>,
        trace: Option<Box<dyn Write>>,
    ) -> Self {
        let Some(only) = only else { return Self::play((seed, shape), None, trace) };
        let all = Self::play((seed, shape), None, None).log.moves;
        let kept = all.into_iter().filter(|one| only.contains(&one.number));
        Self::play((seed, shape), Some(kept.collect()), trace)
    }

    fn play(
        (seed, shape): (u64, Option<Shape>),
        script: Option<Vec<Move>>,
        trace: Option<Box<dyn Write>>,
    ) -> Self {
        let plan = draw::open_plan(seed, shape);
        let mut log = Log::default();
        let outcome = caught(|| Game::new(&plan, script, trace).play(&mut log));
        let trial = Trial { plan: plan.describe(), outcome, sightings: BTreeSet::new() };
        Self { trial, seed, shape, real: plan.settings.scheme == Scheme::Real, log }
    }

    /// For a run that failed: few of its moves with which it still fails in the same way.
    pub fn shrink(&self) -> Vec<usize> {
        let way = |hunt: &Self| hunt.trial.outcome.as_ref().map(|one| one.summary.verdict).ok();
        let (mut kept, mut tries) = (self.log.moves.clone(), 0..SHRINKING_TRIES);
        let mut try_without = |kept: &mut Vec<Move>, is_cut: &dyn Fn(&Move) -> bool| {
            let fewer = Vec::from_iter(kept.iter().filter(|one| !is_cut(one)).cloned());
            if fewer.len() < kept.len() && tries.next().is_some() {
                let replay = Self::play((self.seed, self.shape), Some(fewer), None);
                if way(&replay) == way(self) {
                    // It may fail sooner, before its last moves.
                    *kept = replay.log.moves;
                }
            }
        };
        let mut before = usize::MAX;
        while kept.len() < std::mem::replace(&mut before, kept.len()) {
            Sort::ALL.iter().for_each(|sort| try_without(&mut kept, &|one| one.sort == *sort));
            for victim in BTreeSet::from_iter(kept.iter().map(|one| one.victim)) {
                try_without(&mut kept, &|one| one.victim == victim);
            }
            let mut span = kept.len();
            while span > 0 {
                let numbers = Vec::from_iter(kept.iter().map(|one| one.number));
                for cut in numbers.rchunks(span) {
                    try_without(&mut kept, &|one| cut.contains(&one.number));
                }
                span = span.min(kept.len()) / 2;
            }
        }
        BTreeSet::from_iter(kept.iter().map(|one| one.number)).into_iter().collect()
    }
}

/// Runs every seed, on so many threads. The report does not depend on their number.
pub fn run(
    (seeds, shape): (RangeInclusive<u64>, Option<Shape>),
    threads: usize,
    progress: impl Fn(&Report) + Sync,
) -> Report {
    in_parallel(
        seeds,
        threads,
        Report::default(),
        |seed| Hunt::run((seed, shape), None, None),
        |report, _, hunt| {
            report.add(&hunt, None);
            progress(report);
        },
    )
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    campaign: &'static str,
    pub runs: u64,
    /// Of the runs: those with BLS and Ed25519.
    pub real_signatures: u64,
    pub failed: u64,
    /// Of the failed: those with a violation or a panic. The others made no progress.
    pub violations: u64,
    pub failures: Vec<Failure>,
    pub blocks: u64,
    pub transfers: u64,
    pub moves: u64,
    /// For each kind of message, in how many of a receiver's situations it was sent.
    pub reached: BTreeMap<String, usize>,
    /// In how many runs a siege brought the voters to each state.
    sieges: BTreeMap<Stance, u64>,
    #[serde(skip)]
    pairs: BTreeSet<(Sort, Situation)>,
}

impl Default for Report {
    fn default() -> Self {
        let (runs, real_signatures, failed, violations, failures) = Default::default();
        let (blocks, transfers, moves, sieges, pairs) = Default::default();
        let reached = Sort::ALL.iter().map(|sort| (format!("{sort:?}"), 0)).collect();
        let campaign = "adversary";
        Self {
            campaign,
            runs,
            real_signatures,
            failed,
            violations,
            failures,
            blocks,
            transfers,
            moves,
            reached,
            sieges,
            pairs,
        }
    }
}

impl Report {
    /// `moves` are those that a failure's replay needs, if it was shrunk.
    pub fn add(&mut self, hunt: &Hunt, moves: Option<&[usize]>) {
        self.runs += 1;
        self.real_signatures += u64::from(hunt.real);
        self.moves += hunt.log.moves.len() as u64;
        hunt.log.stances.iter().for_each(|one| *self.sieges.entry(*one).or_default() += 1);
        for pair in hunt.log.reached.iter().filter(|pair| self.pairs.insert(**pair)) {
            *self.reached.entry(format!("{:?}", pair.0)).or_default() += 1;
        }
        let summary = hunt.trial.outcome.as_ref().map(|outcome| &outcome.summary);
        if let Ok(summary) = summary {
            self.blocks += summary.slots.finalised;
            self.transfers += summary.transfers.completed;
        }
        let Some(reason) = hunt.trial.failure() else { return };
        self.failed += 1;
        self.violations += u64::from(summary.map_or(true, |one| one.verdict == Verdict::Violation));
        let mut replay = super::replay(hunt.seed, &self.campaign, hunt.shape);
        if let Some(moves) = moves {
            replay += &format!(
                " --moves={}",
                Vec::from_iter(moves.iter().map(usize::to_string)).join(",")
            );
        }
        self.failures.push(Failure { seed: hunt.seed, reason, replay });
        self.failures.sort_by_key(|failure| failure.seed);
        self.failures.truncate(FAILURES_KEPT);
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { runs, real_signatures, failed, blocks, transfers, moves, .. } = self;
        writeln!(
            formatter,
            "campaign adversary, simulated, {real_signatures} runs with real signatures: {} of \
             {runs} runs passed, with {blocks} final blocks and {transfers} completed transfers",
            runs - failed
        )?;
        let (pairs, kinds) =
            (self.pairs.len(), self.reached.values().filter(|one| **one > 0).count());
        writeln!(
            formatter,
            "{moves:>9} moves, with {kinds} of {} kinds of message, in {pairs} pairs of a kind and \
             a receiver's situation",
            Sort::ALL.len()
        )?;
        for (stance, count) in &self.sieges {
            writeln!(formatter, "{count:>9} runs: {}", stance.meaning())?;
        }
        super::write_failures(formatter, &self.failures, *failed)
    }
}
