//! Runs SP-Chain, a sharded blockchain, inside your tests, and follows it as a light client.
//!
//! | To | Use |
//! |---|---|
//! | Start live hosts in this process, pay, inject faults and wait for events | [`Cluster`] |
//! | Check member tables, headers, transfers and balances from a genesis | [`LightClient`], [`chain`] |
//! | Run a cluster in virtual time, from a seed | [`simulator`] |
//! | Write a Byzantine behaviour | [`adversary`] |
//!
//! ```
//! use std::time::Duration;
//!
//! use spchain::{Action, Cluster, Event, NodeId, Target};
//!
//! let patience = Duration::from_secs(120);
//! let mut cluster = Cluster::builder().nodes(3).shards(1).hosts(1).start()?;
//! cluster.inject(Action::Kill, Target::Node(2), Some(Duration::from_millis(100)))?;
//! cluster.wait_for(Event::NodeRestart(NodeId(2)), patience)?;
//!
//! let recipient = cluster.account(1);
//! let before = cluster.balance(recipient)?;
//! let transfer = cluster.send(0, recipient, 5)?;
//! cluster.wait_for(Event::Credit(transfer), patience)?;
//! assert_eq!(cluster.balance(recipient)?, before + 5);
//!
//! let audit = cluster.stop()?;
//! assert!(audit.is_clean(), "{audit}");
//! # Ok::<(), spchain::Error>(())
//! ```
//!
//! Only [`main`] installs a logger or a signal handler, and nothing installs an allocator. Hosts log
//! through `tracing`, to whatever global subscriber you have set.

#![warn(missing_docs)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod accounts;
mod audit;
mod awake;
mod bench;
mod cli;
mod client;
mod commands;
mod config;
mod deploy;
mod drive;
mod error;
mod event;
mod explorer;
mod export;
mod face;
mod folder;
mod input;
mod keeper;
mod light;
mod local;
mod logs;
mod output;
mod run;
mod settings;
mod sim;
mod sweep;
mod trace;
mod web;

use std::process::ExitCode;

pub use spchain_proto::{Address, Epoch, Hash, Height, HostId, Invalid, NodeId, ShardId};
pub use spchain_runtime::live::{HostStatus, RunError};
pub use spchain_runtime::scenario::{Action, ActorName, FaultError, Target};

pub use audit::AuditReport;
pub use error::Error;
pub use event::Event;
pub use face::{adversary, chain, simulator};
pub use light::{LightClient, ProvenAccount};
pub use local::{Cluster, ClusterBuilder};

// Released, and no part of the face.
#[doc(hidden)]
pub use {
    spchain_actors as actors, spchain_proto as proto, spchain_runtime as runtime,
    spchain_traces::survey_trace_bytes,
};

/// Runs the `cluster` command line as this process, whose logger and signals it takes over.
pub fn main() -> ExitCode {
    cli::main()
}
