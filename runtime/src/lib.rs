//! What the actors run on.
//!
//! Imports point down only: the `harness`, then the drivers [`live`] and [`sim`], then the `host`
//! core, then `fault`, `topology` and [`units`].

#[doc(hidden)]
pub mod anchor;
pub mod api;
mod fault;
mod harness;
mod host;
pub mod live;
#[doc(hidden)]
pub mod locking;
pub mod logging;
pub mod net;
pub mod sim;
pub mod store;
pub mod testnet;
#[doc(hidden)]
pub mod topology;
pub mod units;

pub use harness::{byzantine, load, scenario, summary, timeline};
