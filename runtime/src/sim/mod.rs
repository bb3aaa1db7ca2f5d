//! The simulator's driver: hosts on virtual links, disks and time.
//!
//! One seed gives one result: a run has one thread, reads no clock, and draws everything from
//! ChaCha streams of its seed. `docs/simulator.md` states the model.

pub(crate) mod calendar;
mod costs;
pub(crate) mod disk;
mod faults;
pub(crate) mod flight;
mod lateness;
pub(crate) mod link;
pub(crate) mod network;
mod process;
pub(crate) mod traffic;
mod visit;
mod world;

pub use costs::Costs;
pub use link::Links;
pub use network::{Passage, Route};
pub use traffic::{Delays, Volume};
pub(crate) use world::{Resident, Who, Witness, World, stream};
pub use world::{Shape, Station};

// Released paths.
pub use crate::harness::campaign;
pub use crate::harness::simulation::{
    Breach, Measures, Outcome, Proofs, Settings, Simulation, Violation,
};
pub use crate::host::Starter;
