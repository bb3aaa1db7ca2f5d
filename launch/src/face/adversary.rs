//! A Byzantine behaviour of your own.
//!
//! A Byzantine node runs the honest actors. A [`Conduct`] sees each message on its way to them or
//! from them, and may pass or drop it. Through the [`Agent`] it sends anything else in that node's
//! name. Give it a name with [`Custom::new`], and hand that to [`install_custom`],
//! [`Search::against`](crate::simulator::Search::against) or
//! [`ClusterBuilder::byzantine`](crate::ClusterBuilder::byzantine).
//!
//! ```
//! use spchain::NodeId;
//! use spchain::adversary::{Agent, Conduct, Custom, Fate, Message, install_custom};
//! use spchain::simulator::{Settings, Simulation, Verdict};
//!
//! /// Ignores the votes of all others.
//! #[derive(Clone)]
//! struct Deaf;
//!
//! impl Conduct for Deaf {
//!     fn receive(&mut self, from: NodeId, message: &Message, agent: &mut Agent) -> Fate {
//!         if from == agent.id() || !matches!(message, Message::Votes(_)) {
//!             return Fate::Pass;
//!         }
//!         agent.count("ignored votes");
//!         Fate::Drop
//!     }
//! }
//!
//! let mut simulation = Simulation::new(&Settings::new(5, 1, 1))?;
//! let coalition = install_custom(&mut simulation, &[NodeId(0)], &Custom::new("deaf", Deaf));
//! let summary = simulation.finish().summary;
//! assert_eq!(summary.verdict, Verdict::Pass, "{summary}");
//! assert!(coalition.acts()["ignored votes"] > 0);
//! # Ok::<(), String>(())
//! ```

pub use spchain_actors::To;
pub use spchain_proto::{Kind, Message, Position, Round, Statement, Votes};
pub use spchain_runtime::byzantine::{Agent, Coalition, Conduct, Custom, Fate, install_custom};
