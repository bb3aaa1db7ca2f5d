//! The `cluster` command.

mod audit;
mod bench;
mod cli;
mod client;
mod commands;
mod config;
mod deploy;
mod drive;
mod export;
mod folder;
mod input;
mod logs;
mod run;
mod sim;
mod sweep;
mod trace;
mod web;

use std::process::ExitCode;

#[doc(hidden)]
pub use trace::survey_trace_bytes;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    cli::main()
}
