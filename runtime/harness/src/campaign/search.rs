//! A scripted campaign, with what its caller has fixed.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::Write;
use std::ops::RangeInclusive;

use serde::Serialize;
use spchain_proto::Genesis;
use spchain_runtime_core::sim::Shape;

use super::{Campaign, Report, Trial, caught, director, draw, in_parallel, replay};
use crate::byzantine::Custom;
use crate::simulation::Simulation;

/// A [`Campaign`] in one shape, or with a behaviour of the caller's own.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Search {
    pub campaign: Campaign,
    /// Without one, odd seeds share hosts.
    pub shape: Option<Shape>,
    /// What the Byzantine nodes do, in place of the behaviour that is drawn.
    pub custom: Option<Custom>,
}

/// What the runs of a [`Search`] add up to.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Findings {
    #[serde(flatten)]
    pub report: Report,
    /// Of the runs: those with shared hosts.
    pub shared_hosts: u64,
    /// In how many runs each event of the supervisors occurred.
    pub supervision: BTreeMap<&'static str, u64>,
}

/// A run, whether it shared hosts, and its supervisors' events.
type Run = (Trial, bool, BTreeSet<&'static str>);

impl Search {
    pub fn new(campaign: Campaign) -> Self {
        Self { campaign, shape: None, custom: None }
    }

    /// The Byzantine campaign, against this behaviour.
    pub fn against(custom: Custom) -> Self {
        Self { custom: Some(custom), ..Self::new(Campaign::Byzantine) }
    }

    /// Runs one seed on this thread, with a trace of its events if there is somewhere to write it.
    pub fn trial(&self, seed: u64, trace: Option<Box<dyn Write>>) -> (Trial, Findings) {
        let (run, mut findings) = (self.run_one(seed, trace), self.nothing());
        self.add(&mut findings, seed, &run);
        (run.0, findings)
    }

    /// Runs every seed, on so many threads. The findings do not depend on their number.
    pub fn run(
        &self,
        seeds: RangeInclusive<u64>,
        threads: usize,
        progress: impl Fn(&Findings) + Sync,
    ) -> Findings {
        let add = |findings: &mut _, seed, run| {
            self.add(findings, seed, &run);
            progress(findings);
        };
        in_parallel(seeds, threads, self.nothing(), |seed| self.run_one(seed, None), add)
    }

    pub(super) fn run_one(&self, seed: u64, trace: Option<Box<dyn Write>>) -> Run {
        let (plan, mut sightings, mut supervision) =
            (draw::plan(self, seed), BTreeSet::new(), BTreeSet::new());
        let amend = |genesis: &mut Genesis| {
            if seed % 10 >= 8 {
                genesis.draw_leaders_uniformly();
            }
            Ok(())
        };
        let outcome = caught(|| {
            let mut simulation = Simulation::amended(&plan.settings, plan.shape, None, amend)
                .expect("the draw is within bounds");
            trace.into_iter().for_each(|out| simulation.trace(out));
            let outcome;
            (outcome, sightings) = director::direct(&mut simulation, &plan);
            supervision = simulation.observer.supervision;
            outcome
        });
        let is_shared = plan.shape == Shape::SharedHosts;
        (Trial { plan: plan.describe(), outcome, sightings }, is_shared, supervision)
    }

    fn nothing(&self) -> Findings {
        Findings { report: Report::new(self.campaign), shared_hosts: 0, supervision: [].into() }
    }

    fn add(&self, findings: &mut Findings, seed: u64, (trial, is_shared, supervision): &Run) {
        findings.report.add(seed, trial);
        findings.shared_hosts += u64::from(*is_shared);
        supervision.iter().for_each(|event| *findings.supervision.entry(event).or_default() += 1);
        for failure in findings.report.failures.iter_mut().filter(|one| one.seed == seed) {
            failure.replay = match self.custom {
                Some(_) => format!("search.trial({seed}, Some(Box::new(std::io::stderr())))"),
                None => replay(seed, &self.campaign, self.shape),
            };
        }
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.report.write_counts(formatter)?;
        writeln!(formatter, "{:>9} runs: hosts were shared", self.shared_hosts)?;
        for (event, count) in &self.supervision {
            writeln!(formatter, "{count:>9} runs: a supervisor logged {event}")?;
        }
        super::write_failures(formatter, &self.report.failures, self.report.failed)
    }
}
