//! Whether a cluster fits this machine: asked before anything is started, and of memory as it runs.

mod cgroup;
mod machine;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use spchain_proto::Genesis;
use spchain_runtime::api::FileLimit;
use spchain_runtime::store::StoreConfig;

use super::host::MayPass;
use crate::config::Config;
use machine::available_memory;
pub(crate) use machine::spare_address_space;

const MEGABYTE: u64 = 1_000_000;
/// Estimates on the low side, so that a run that might fit is not refused.
const PROCESS_BYTES: u64 = 20 * MEGABYTE;
const CONNECTION_END_BYTES: u64 = 40_000;
const NODE_BYTES: u64 = 100_000;
/// Every host keeps the genesis and a few member tables.
const TABLE_ENTRY_BYTES: u64 = 1_000;
/// An account in the genesis, in a ledger, and in the launcher with its key and its label.
const ACCOUNT_BYTES: u64 = 48;
const LAUNCHER_ACCOUNT_BYTES: u64 = 250;
/// In the run's own files, and on each host that holds it: its ledger and three snapshots.
const RUN_ACCOUNT_DISK_BYTES: u64 = 100;
const ACCOUNT_DISK_BYTES: u64 = 150;
/// An empty store and the start of a log.
const HOST_DISK_BYTES: u64 = 8 * MEGABYTE;
const TRANSFER_DISK_BYTES: u64 = 600;
/// The launcher holds a pipe and a few sockets for each host, and a few for each shard's load.
const FILES_PER_HOST: u64 = 6;
const FILES_PER_SHARD: u64 = 4;
const BASE_FILES: u64 = 64;
/// These are not on the low side: a thread that cannot be started ends its process.
const HOST_THREADS: u64 = 20;
/// The launcher watches, asks and follows each host, and sends load on up to 32 threads.
const LAUNCHER_THREADS: u64 = 44;
const THREADS_PER_HOST: u64 = 3;
/// Its stack, and its own part-filled pages of the allocator.
const THREAD_ADDRESS_BYTES: u64 = 4 * MEGABYTE;
/// The program, its libraries, and what the allocator reserves ahead.
const BASE_ADDRESS_BYTES: u64 = 120 * MEGABYTE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Amounts {
    pub(super) memory_bytes: u64,
    /// Of one process, as are the open files.
    pub(super) address_bytes: u64,
    pub(super) threads: u64,
    pub(super) open_files: u64,
    pub(super) disk_bytes: u64,
}

impl Amounts {
    /// `transfers` is how many the run will offer, as far as that is known.
    pub(super) fn needed(config: &Config, accounts: u64, transfers: u64) -> Self {
        let [nodes, shards, hosts] = [config.nodes, config.shards, config.processes].map(u64::from);
        let holders = hosts.min(nodes.div_ceil(shards));
        let genesis_bytes = nodes * TABLE_ENTRY_BYTES + accounts * ACCOUNT_BYTES;
        let ledgers_bytes = (holders * accounts * ACCOUNT_BYTES)
            .min(hosts * u64::from(config.ledger_memory_mb) * MEGABYTE);
        let blocks_bytes = transfers.saturating_mul(holders * TRANSFER_DISK_BYTES);
        let launcher_threads = LAUNCHER_THREADS + hosts * THREADS_PER_HOST;
        let largest_bytes = PROCESS_BYTES
            + genesis_bytes
            + (accounts * LAUNCHER_ACCOUNT_BYTES).max((nodes * NODE_BYTES + ledgers_bytes) / hosts);
        let launcher_files = BASE_FILES + hosts * FILES_PER_HOST + shards * FILES_PER_SHARD;
        Self {
            memory_bytes: (hosts + 1) * (PROCESS_BYTES + genesis_bytes)
                + hosts * (hosts - 1) * CONNECTION_END_BYTES
                + nodes * NODE_BYTES
                + ledgers_bytes
                + accounts * LAUNCHER_ACCOUNT_BYTES,
            address_bytes: address_bytes(launcher_threads, largest_bytes),
            threads: launcher_threads + hosts * HOST_THREADS,
            open_files: FileLimit::needed_beside_pages(launcher_files)
                .max(FileLimit::needed_by_host(config.shards)),
            disk_bytes: hosts * (HOST_DISK_BYTES + nodes * TABLE_ENTRY_BYTES / 2)
                + accounts * (RUN_ACCOUNT_DISK_BYTES + holders * ACCOUNT_DISK_BYTES)
                + blocks_bytes.min(hosts.saturating_mul(config.store_budget_bytes)),
        }
    }

    /// For one host on a machine of its own. Its store has a budget.
    fn needed_by_host(genesis: &Genesis) -> Self {
        let memory_bytes = PROCESS_BYTES
            + genesis.shards.iter().flatten().count() as u64 * TABLE_ENTRY_BYTES
            + genesis.accounts.len() as u64 * ACCOUNT_BYTES;
        Self {
            memory_bytes,
            address_bytes: address_bytes(HOST_THREADS, memory_bytes),
            threads: HOST_THREADS,
            open_files: FileLimit::needed_by_host(genesis.shard_count()),
            disk_bytes: 0,
        }
    }

    /// Each amount that falls short, in words.
    fn lacks(self, available: Self, can_shrink: bool) -> Option<String> {
        type Amount = fn(&Amounts) -> u64;
        let amounts: [(Amount, u64, &str, &str, &str); 5] = [
            (
                |it| it.memory_bytes,
                MEGABYTE,
                "MB of memory",
                "free some or raise the control group's limit",
                "processes, nodes or accounts",
            ),
            (
                |it| it.address_bytes,
                MEGABYTE,
                "MB of address space in a process",
                "raise `ulimit -v` and `ulimit -d`",
                "nodes or accounts",
            ),
            (
                |it| it.threads,
                1,
                "threads",
                "raise `ulimit -u` or the control group's limit on tasks",
                "processes",
            ),
            (|it| it.open_files, 1, "open files", "raise `ulimit -n`", "processes or shards"),
            (|it| it.disk_bytes, MEGABYTE, "MB of disk", "give another --dir", "transfers"),
        ];
        let short = amounts.into_iter().filter(|(amount, ..)| amount(&self) > amount(&available));
        let lacks = Vec::from_iter(short.map(|(amount, unit, what, advice, fewer)| {
            let (needed, available) = (amount(&self).div_ceil(unit), amount(&available) / unit);
            let fewer = if can_shrink { format!(", or use fewer {fewer}") } else { String::new() };
            format!("about {needed} {what}, with {available} available ({advice}{fewer})")
        }));
        (!lacks.is_empty()).then(|| lacks.join("; and "))
    }
}

fn address_bytes(threads: u64, memory_bytes: u64) -> u64 {
    BASE_ADDRESS_BYTES + threads * THREAD_ADDRESS_BYTES + memory_bytes
}

/// Ends a run while there is still memory to stop it in order.
pub(super) struct Reserve {
    bytes: u64,
    available: fn() -> u64,
    looked_at: Cell<Option<Instant>>,
    /// What was left when it first fell short.
    left: Cell<Option<u64>>,
}

impl Reserve {
    const LOOK_EVERY: Duration = Duration::from_millis(200);

    pub(super) fn new() -> Self {
        Self::within(available_memory)
    }

    /// A tenth of what is available now, and a gigabyte at most.
    pub(super) fn within(available: fn() -> u64) -> Self {
        let bytes = (available() / 10).min(1000 * MEGABYTE);
        Self { bytes, available, looked_at: Cell::default(), left: Cell::default() }
    }

    /// Once it has failed, it always does.
    pub(super) fn check(&self) -> Result<()> {
        if self.left.get().is_none()
            && self.looked_at.get().is_none_or(|at| at.elapsed() >= Self::LOOK_EVERY)
        {
            self.looked_at.set(Some(Instant::now()));
            self.left.set(Some((self.available)()).filter(|left| *left < self.bytes));
        }
        let Some(left) = self.left.get() else { return Ok(()) };
        bail!(
            "the run was stopped with only {} MB of memory left; free some, or lower \
             ledger_memory_mb or the rate, and resume it with --dir",
            left / MEGABYTE
        )
    }
}

pub(super) fn check(config: &Config, needed: Amounts, available: Amounts) -> Result<()> {
    let Some(lacks) = needed.lacks(available, true) else { return Ok(()) };
    let Config { nodes, processes, .. } = config;
    bail!("{nodes} nodes on {processes} processes do not fit this machine: they need {lacks}")
}

/// Gives the bytes of accounts that a host keeps in memory unless it is told.
pub(super) fn check_host(genesis: &Genesis, available: Amounts) -> Result<u64> {
    let needed = Amounts::needed_by_host(genesis);
    if let Some(lacks) = needed.lacks(available, false) {
        let error = anyhow!("the host does not fit this machine: it needs {lacks}");
        // Other processes may give memory and threads back. Its own limits stay.
        let stays = needed.open_files > available.open_files
            || needed.address_bytes > available.address_bytes;
        return Err(if stays { error } else { MayPass(error).into() });
    }
    let spare = (available.memory_bytes - needed.memory_bytes)
        .min(available.address_bytes - needed.address_bytes);
    // Pools, blocks and queues need the other half.
    Ok((spare / 2).min(StoreConfig::DEFAULT_LEDGER_MEMORY_BYTES))
}
