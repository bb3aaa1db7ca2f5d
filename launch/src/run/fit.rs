//! Whether a cluster fits this machine: asked before anything is started, and of memory as it runs.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rustix::process::{Resource, getrlimit, setrlimit};
use sysinfo::System;

use crate::config::Config;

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
/// The launcher holds a pipe and a few sockets for each host, and a host a few files a shard.
const FILES_PER_HOST: u64 = 6;
const FILES_PER_SHARD: u64 = 4;
const BASE_FILES: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Amounts {
    pub(super) memory_bytes: u64,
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
        Self {
            memory_bytes: (hosts + 1) * (PROCESS_BYTES + genesis_bytes)
                + hosts * (hosts - 1) * CONNECTION_END_BYTES
                + nodes * NODE_BYTES
                + ledgers_bytes
                + accounts * LAUNCHER_ACCOUNT_BYTES,
            open_files: BASE_FILES + hosts * FILES_PER_HOST + shards * FILES_PER_SHARD,
            disk_bytes: hosts * (HOST_DISK_BYTES + nodes * TABLE_ENTRY_BYTES / 2)
                + accounts * (RUN_ACCOUNT_DISK_BYTES + holders * ACCOUNT_DISK_BYTES)
                + blocks_bytes.min(hosts.saturating_mul(config.store_budget_bytes)),
        }
    }

    /// Also raises this process's limit on open files as far as it may; the hosts inherit that.
    pub(super) fn available(dir: &Path) -> Self {
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum.or(files.current);
        let _ = setrlimit(Resource::Nofile, files);

        // The folder may not exist yet, and the last ancestor of a relative path is empty.
        let mut places = dir.ancestors().chain([Path::new(".")]);
        let disk = places.find_map(|place| rustix::fs::statvfs(place).ok());
        Self {
            memory_bytes: available_memory(),
            open_files: getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX),
            disk_bytes: disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize)),
        }
    }
}

/// The machine's, or its control group's if that is less.
fn available_memory() -> u64 {
    let mut system = System::new();
    system.refresh_memory();
    let group = system.cgroup_limits().map(|group| group.total_memory.saturating_sub(group.rss));
    let memory = [Some(system.available_memory()).filter(|bytes| *bytes > 0), group];
    memory.into_iter().flatten().min().unwrap_or(u64::MAX)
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
    let mut lacks = Vec::new();
    let mut compare = |amount: fn(&Amounts) -> u64, unit: u64, what: &str, advice: &str| {
        let (needed, available) = (amount(&needed), amount(&available));
        if needed > available {
            let (needed, available) = (needed.div_ceil(unit), available / unit);
            lacks.push(format!("about {needed} {what}, with {available} available ({advice})"));
        }
    };
    compare(
        |it| it.memory_bytes,
        MEGABYTE,
        "MB of memory",
        "use fewer processes, nodes or accounts",
    );
    compare(|it| it.open_files, 1, "open files", "raise `ulimit -n`, or use fewer processes");
    compare(|it| it.disk_bytes, MEGABYTE, "MB of disk", "give another --dir, or less load");
    if !lacks.is_empty() {
        let Config { nodes, processes, .. } = config;
        bail!(
            "{nodes} nodes on {processes} processes do not fit this machine: they need {}",
            lacks.join("; and ")
        );
    }
    Ok(())
}
