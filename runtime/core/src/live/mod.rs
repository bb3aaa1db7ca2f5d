//! A live host: one process that runs one or many nodes.
//!
//! All actors share one thread, on which the `engine` drives the host's core.
//! QUIC, HTTP, decoding, transfer signatures and disk syncs run on other threads.

mod assemble;
mod batches;
mod bundle;
mod clients;
mod concerns;
mod engine;
mod events;
mod faults;
mod first_start;
mod frames;
mod handle;
pub(crate) mod health;
mod home;
mod identity;
mod intake;
mod lateness;
mod limits;
mod options;
mod probes;
mod process;
mod repair;
mod status;
#[cfg(test)]
mod tests;
mod trail;
mod tree;
mod turns;
mod watchdog;

pub use batches::Sendings;
pub use batches::{Backlog, Batches, patience};
pub use bundle::{Bundle, BundleNode};
pub use concerns::{Concerns, Duplicate, Stall};
pub use faults::HostFault;
pub use handle::{HostHandle, Unavailable};
#[doc(hidden)]
pub use identity::damaged_files;
pub use options::{Options, RunError};
pub use process::{Casting, Troupe};
pub use process::{Exit, RunningHost, StartError, Started};
pub use status::{HostStatus, NodeStatus, PeerView, ShardStatus, StoreStatus, Waiting};
