//! A live host: one process that runs one or many nodes.
//!
//! All actors share one thread, on which the [`engine`] feeds them and carries out their effects.
//! QUIC, HTTP, decoding, transfer signatures and disk syncs run on other threads.

mod agenda;
mod assemble;
mod bundle;
mod clients;
mod concerns;
mod debut;
mod delivery;
mod directory;
mod engine;
mod events;
mod faults;
mod frames;
mod handle;
mod identity;
mod intake;
mod limits;
mod links;
mod mailbox;
mod nodes;
mod options;
mod process;
mod room;
mod shell;
mod status;
mod supervisor;
#[cfg(test)]
mod tests;
mod trail;
mod turns;

pub use bundle::{Bundle, BundleNode};
pub use concerns::{Concerns, Duplicate, Stall};
pub use faults::HostFault;
pub use handle::{HostHandle, Unavailable};
pub use options::{Options, RunError};
pub use process::{Exit, LiveHost, StartError, Started, run, run_with};
pub use status::{
    Counters, HostStatus, NodeState, NodeStatus, PeerView, ShardStatus, StoreStatus, Waiting,
};
