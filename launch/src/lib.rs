//! The `cluster` command.

mod audit;
mod cli;
#[allow(dead_code, unused_imports)]
mod client;
#[allow(dead_code, unused_imports)]
mod config;
mod export;
#[allow(dead_code)]
mod folder;
#[allow(dead_code, unused_imports)]
mod input;
mod logs;
mod sim;
#[allow(dead_code)]
mod trace;
#[allow(dead_code)]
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
