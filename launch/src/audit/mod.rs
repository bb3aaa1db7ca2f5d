//! Checks the stores of all hosts against each other and against the genesis.
//!
//! Workers check what a block can show alone, and one thread replays each shard in order. The
//! replay is the audit's own, so it can disagree with the nodes' ledger rules.

mod balances;
mod blocks;
mod certificates;
mod credits;
mod damage;
mod epochs;
mod losses;
mod marks;
mod replay;
mod report;
mod stores;
mod tally;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::mpsc::sync_channel;
use std::thread;

use anyhow::{Context, Result};
use spchain_proto::{Hash, ShardId, Verifier};

pub(crate) use balances::Balances;
use certificates::Certificates;
pub(crate) use marks::Marker;
use replay::Replay;
pub use report::AuditReport;
pub(crate) use stores::Stores;
use tally::Tally;

use crate::folder::RunFolder;
use crate::output;

/// Each worker holds a few blocks, and past this many the replay is what limits the speed.
const MOST_WORKERS: usize = 8;
const BLOCKS_AHEAD: usize = 4;

#[derive(Clone, Copy, Default)]
pub(crate) struct Options<'a> {
    /// Transfers that were reported complete, and so must be credited.
    pub completed: &'a [Hash],
    /// The stores are copies of running hosts, so one shard's may end before another's.
    pub running: bool,
    /// For the audit that ends a run: when that began, in milliseconds since 1970.
    pub run_began_ms: Option<u64>,
}

/// An error means that the stores could not be read. What is wrong with them is in the report.
pub(crate) fn audit(dir: &Path) -> Result<AuditReport> {
    audit_expecting(dir, &[])
}

pub(crate) fn audit_expecting(dir: &Path, completed: &[Hash]) -> Result<AuditReport> {
    audit_with(dir, Options { completed, ..Options::default() })
}

pub(crate) fn audit_with(dir: &Path, mut options: Options) -> Result<AuditReport> {
    let folder = RunFolder::from(dir);
    let (mut stores, tally) = (Stores::open(dir)?, Tally::default());
    stores.are_copies |= options.running;
    options.running = stores.are_copies;
    let damaged = damage::find(&folder, &stores, options, &tally);
    losses::find(&stores, options.run_began_ms.is_some(), &tally)?;
    let verifier = Verifier::new(stores.genesis.clone());
    let epochs = epochs::Epochs::of(&stores, &verifier, &tally);
    let certificates = Certificates::new(epochs.all.clone(), &tally);
    certificates.check_loose(&stores, &verifier);

    let shards = || ShardId::all(stores.genesis.shard_count());
    let jobs =
        || shards().flat_map(|shard| stores.heights(shard).map(move |height| (shard, height)));
    let workers = thread::available_parallelism().map_or(1, usize::from).min(MOST_WORKERS);
    let mut replay = Replay::new(&stores, &verifier, &certificates, epochs, options);
    thread::scope(|scope| {
        // Worker n takes every nth block, so reading them in turn restores the order.
        let start = |worker| {
            let (results, checked) = sync_channel(BLOCKS_AHEAD);
            let (stores, certificates, jobs) = (&stores, &certificates, &jobs);
            scope.spawn(move || {
                let verifier = Verifier::new(stores.genesis.clone());
                jobs().skip(worker).step_by(workers).try_for_each(|(shard, height)| {
                    results.send(blocks::check(stores, &verifier, certificates, shard, height)).ok()
                })
            });
            checked
        };
        let checked: Vec<_> = (0..workers).map(start).collect();
        let all = jobs().count();
        let mut turns = checked.iter().cycle().zip(0..).map(|(turn, done)| {
            output::show(|| format!("auditing  {done} of {all} blocks"));
            turn
        });
        shards().try_for_each(|shard| {
            let turns = stores.heights(shard).zip(turns.by_ref());
            replay.shard(shard, turns.map(|(_, turn)| turn.recv().context("a worker stopped")?))
        })
    })?;
    Ok(AuditReport { damaged, ..replay.finish() })
}
