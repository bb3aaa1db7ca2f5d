//! Visits every state of a model.

use std::hash::Hash;
use std::time::{Duration, Instant};

use stateright::{Checker, Expectation, HasDiscoveries};

use crate::Outcome;
use crate::transcript::{self, Story};

const GLANCE: Duration = Duration::from_millis(10);

#[derive(clap::Args, Clone, Copy)]
pub struct Limits {
    /// With more than one, a transcript may not be the shortest.
    #[arg(long, global = true, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    threads: u16,
    /// Stops after so many minutes.
    #[arg(long, global = true, default_value_t = 60)]
    minutes: u32,
    /// Needs far less memory, and gives long transcripts.
    #[arg(long, global = true)]
    depth_first: bool,
    /// Stops after so many million states. A million take up to 400 MB, or 20 MB depth first.
    #[arg(long, global = true, default_value_t = 50)]
    millions: usize,
}

pub fn search<M>(model: M, limits: Limits) -> Outcome
where
    M: Story + Send + Sync + 'static,
    M::State: Hash + Clone + PartialEq + Send + Sync,
    M::Action: Clone + PartialEq,
{
    let checker = model.checker().threads(limits.threads.into());
    let checker = checker.finish_when(HasDiscoveries::AnyFailures);
    match limits.depth_first {
        true => follow(checker.spawn_dfs(), limits),
        false => follow(checker.spawn_bfs(), limits),
    }
}

/// Past a limit its threads run on, until the program ends.
fn follow<M>(mut checker: impl Checker<M>, Limits { minutes, millions, .. }: Limits) -> Outcome
where
    M: Story,
    M::State: Hash + Clone + PartialEq,
    M::Action: Clone + PartialEq,
{
    let started = Instant::now();
    let deadline = started + Duration::from_secs(60) * minutes;
    let workers = checker.handles();
    let is_over = || workers.iter().all(|one| one.is_finished());
    while !is_over()
        && Instant::now() < deadline
        && checker.unique_state_count() / 1_000_000 < millions
    {
        std::thread::sleep(GLANCE);
    }
    let is_whole = is_over();
    for worker in workers.into_iter().filter(|one| one.is_finished()) {
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    }
    let (model, mut found) = (checker.model(), checker.discoveries());
    let (promises, goals): (Vec<_>, Vec<_>) =
        model.properties().into_iter().partition(|one| one.expectation == Expectation::Always);
    let breach = promises.iter().find_map(|one| Some((one.name, found.remove(one.name)?)));
    let (states, depth) = (checker.unique_state_count(), checker.max_depth().saturating_sub(1));
    eprintln!("{states} states, up to {depth} moves deep, in {} s", started.elapsed().as_secs());
    let unreached =
        Vec::from_iter(goals.iter().map(|one| one.name).filter(|one| !found.contains_key(one)));
    match breach {
        Some((promise, path)) => {
            Outcome::Broken { promise, transcript: transcript::write(model, path) }
        }
        None if !is_whole => Outcome::Stopped,
        None if !unreached.is_empty() => Outcome::Unreached(unreached),
        None => Outcome::Holds,
    }
}
