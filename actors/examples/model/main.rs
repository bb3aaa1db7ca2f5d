//! Checks the shipped rules in every state that small bounds allow. `docs/protocol.md` says how.
//!
//! ```sh
//! cargo run --example model -- voting --rounds 3
//! cargo run --example model -- voting --without lock
//! ```

mod handover;
mod keys;
mod search;
#[cfg(test)]
mod tests;
mod transcript;
mod voting;

use std::hash::Hash;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use transcript::Story;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Options {
    #[command(subcommand)]
    model: Which,
    #[command(flatten)]
    limits: search::Limits,
    /// Plays this transcript, and searches nothing.
    #[arg(long, global = true)]
    replay: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Which {
    /// One shard's consensus: promises 1 and 2.
    Voting(voting::Bounds),
    /// The ledgers of two shards across epochs: the supply, and promise 4.
    Handover(handover::Bounds),
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Holds,
    Broken {
        promise: &'static str,
        transcript: String,
    },
    /// Nothing is broken in the states that were visited before a limit was reached.
    Stopped,
    /// These are true in no state, so the search shows less than it should.
    Unreached(Vec<&'static str>),
    /// The rules do not allow the move on this line of a transcript.
    Impossible {
        line: usize,
    },
}

fn main() -> ExitCode {
    let outcome = match check(&Options::parse()) {
        Ok(outcome) => outcome,
        Err(cause) => {
            eprintln!("error: {cause}");
            return ExitCode::from(2);
        }
    };
    match &outcome {
        Outcome::Holds => println!("nothing is broken"),
        Outcome::Broken { promise, transcript } => {
            let words = Vec::from_iter(std::env::args().skip(1)).join(" ");
            print!("# {words}\n# broken: {promise}\n{transcript}");
        }
        Outcome::Stopped => println!("nothing is broken so far, but a limit stopped the search"),
        Outcome::Unreached(goals) => {
            println!("in no state is it true that {}", goals.join(", or that "))
        }
        Outcome::Impossible { line } => println!("the rules do not allow the move on line {line}"),
    }
    ExitCode::from(u8::from(outcome != Outcome::Holds))
}

fn check(options: &Options) -> Result<Outcome, String> {
    match options.model {
        Which::Voting(bounds) => run(voting::Shard::new(bounds)?, options),
        Which::Handover(bounds) => run(handover::Chain::new(bounds), options),
    }
}

fn run<M>(model: M, options: &Options) -> Result<Outcome, String>
where
    M: Story + Send + Sync + 'static,
    M::State: Hash + Clone + PartialEq + Send + Sync,
    M::Action: Clone + PartialEq,
{
    let Some(file) = &options.replay else { return Ok(search::search(model, options.limits)) };
    let text = std::fs::read_to_string(file);
    Ok(transcript::replay(&model, &text.map_err(|cause| format!("{}: {cause}", file.display()))?))
}
