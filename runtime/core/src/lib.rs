//! What the actors run on.
//!
//! Imports point down only: the drivers [`live`] and [`sim`], then the [`host`] core, then
//! [`fault`], [`topology`] and [`units`].
//!
//! Only what `spchain-runtime` re-exports is stable. The rest is public for the harness.

pub mod anchor;
pub mod api;
pub mod durable;
pub mod fault;
pub mod host;
pub mod live;
pub mod locking;
pub mod logging;
pub mod net;
pub mod sim;
pub mod store;
pub mod testnet;
pub mod topology;
pub mod units;
