//! The same actors on virtual links, disks and time. One seed gives one result.
//!
//! A [`Simulation`] is one run under load, with a checker that watches every node:
//!
//! ```
//! use std::time::Duration;
//!
//! use spchain::simulator::{Fault, Settings, Simulation, Verdict};
//! use spchain::{Action, Target};
//!
//! let (nodes, shards, seed) = (6, 2, 1);
//! let mut simulation = Simulation::new(&Settings::new(nodes, shards, seed))?;
//! let (at, lasts) = (Duration::from_secs(2), Some(Duration::from_secs(3)));
//! simulation.inject(Fault { at, action: Action::Kill, target: Target::Leader(0), lasts });
//!
//! let summary = simulation.finish().summary;
//! assert_eq!(summary.verdict, Verdict::Pass, "{summary}");
//! assert!(summary.slots.skipped > 0, "{summary}");
//! # Ok::<(), String>(())
//! ```
//!
//! A [`Search`] draws a small cluster and its faults from each of many seeds:
//!
//! ```
//! use spchain::simulator::{Campaign, Search};
//!
//! let (seeds, threads) = (1..=1, 1);
//! let findings = Search::new(Campaign::Byzantine).run(seeds, threads, |_| {});
//! assert_eq!((findings.report.runs, findings.report.failed), (1, 0), "{findings}");
//! ```

pub use spchain_runtime::load::Rate;
pub use spchain_runtime::scenario::{Fault, Scenario};
pub use spchain_runtime::sim::campaign::{Campaign, Findings, Search, Trial};
pub use spchain_runtime::sim::{Costs, Links, Outcome, Settings, Shape, Simulation, Violation};
pub use spchain_runtime::summary::{Summary, Verdict};
pub use spchain_runtime::units::{Bandwidth, Latency};
