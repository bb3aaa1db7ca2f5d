//! Runs SP-Chain inside your tests, and follows it as a light client.
//!
//! - [`Cluster`] starts hosts in this process, with real QUIC, stores and HTTP API. It sends
//!   transfers, injects faults, waits for an [`Event`], and audits the stores at its end.
//! - [`LightClient`] checks member tables, headers and transfers from a genesis.
//! - [`proto`], [`actors`] and [`runtime`] are the crates below, so one dependency is enough.
//!
//! Neither type installs an allocator, a logger or a signal handler. Hosts log through `tracing`,
//! to whatever global subscriber you have set. The package's `examples/` show each use.

#![deny(clippy::print_stdout, clippy::print_stderr)]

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
mod explorer;
mod export;
mod folder;
mod input;
mod keeper;
mod light;
mod local;
mod logs;
mod output;
mod run;
mod sim;
mod sweep;
mod trace;
mod web;

use std::process::ExitCode;

#[doc(hidden)]
pub use spchain_traces::survey_trace_bytes;
pub use {spchain_actors as actors, spchain_proto as proto, spchain_runtime as runtime};

pub use audit::AuditReport;
pub use error::Error;
pub use light::LightClient;
pub use local::{Cluster, ClusterBuilder, Event};

/// Runs the `cluster` command line as this process, whose logger and signals it takes over.
pub fn main() -> ExitCode {
    cli::main()
}
