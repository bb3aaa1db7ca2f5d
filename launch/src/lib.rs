//! The `cluster` command.

mod cli;
#[allow(dead_code, unused_imports)]
mod input;
mod logs;
mod trace;

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    cli::main()
}
