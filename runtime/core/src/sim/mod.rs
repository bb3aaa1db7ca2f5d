//! The simulator's driver: hosts on virtual links, disks and time.
//!
//! One seed gives one result: a run has one thread, reads no clock, and draws everything from
//! ChaCha streams of its seed. `docs/simulator.md` states the model.

pub mod calendar;
mod costs;
pub mod disk;
mod faults;
pub mod flight;
mod lateness;
mod link;
pub mod network;
mod params;
mod process;
pub mod traffic;
mod visit;
mod world;

pub use costs::Costs;
pub use link::Links;
pub use network::{Passage, Route};
pub use traffic::{Delays, Volume};
pub use world::{Resident, Who, Witness, World, stream};
pub use world::{Shape, Station};
