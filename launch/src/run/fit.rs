//! Whether a cluster fits this machine, asked before anything is started.

use std::path::Path;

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
const ACCOUNT_BYTES: u64 = 200;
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
        let blocks_bytes = transfers.saturating_mul(holders * TRANSFER_DISK_BYTES);
        Self {
            memory_bytes: (hosts + 1) * (PROCESS_BYTES + genesis_bytes)
                + hosts * (hosts - 1) * CONNECTION_END_BYTES
                + nodes * NODE_BYTES,
            open_files: BASE_FILES + hosts * FILES_PER_HOST + shards * FILES_PER_SHARD,
            disk_bytes: hosts * (HOST_DISK_BYTES + genesis_bytes / 2)
                + blocks_bytes.min(hosts.saturating_mul(config.store_budget_bytes)),
        }
    }

    /// Also raises this process's limit on open files as far as it may; the hosts inherit that.
    pub(super) fn available(dir: &Path) -> Self {
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum.or(files.current);
        let _ = setrlimit(Resource::Nofile, files);

        let mut system = System::new();
        system.refresh_memory();
        let group =
            system.cgroup_limits().map(|group| group.total_memory.saturating_sub(group.rss));
        let memory = [Some(system.available_memory()).filter(|bytes| *bytes > 0), group];
        // The folder may not exist yet, and the last ancestor of a relative path is empty.
        let mut places = dir.ancestors().chain([Path::new(".")]);
        let disk = places.find_map(|place| rustix::fs::statvfs(place).ok());
        Self {
            memory_bytes: memory.into_iter().flatten().min().unwrap_or(u64::MAX),
            open_files: getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX),
            disk_bytes: disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize)),
        }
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
    compare(|it| it.memory_bytes, MEGABYTE, "MB of memory", "use fewer processes or nodes");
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
