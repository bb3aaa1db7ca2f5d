//! How many connections fit under the process's limit on open files.

use rustix::process::{Resource, getrlimit};

use super::limits;

/// What a host holds besides its clients' connections: logs, databases, files that are being read
/// or written, and for each shard its open segments and a snapshot on its way.
const HOST_FILES: u64 = 48;
const SHARD_FILES: u64 = 3;
/// Room for the launcher's calls and streams, with some left for probes.
const LEAST_CONNECTIONS: u64 = 48;
/// A launcher needs most of its files for its hosts. Pages get one in so many.
const PAGES_PARTS: u64 = 8;

/// A process's limit on open files, and how its servers keep within it.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct FileLimit(pub(super) u64);

impl FileLimit {
    pub(super) fn of_this_process() -> Self {
        Self(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
    }

    /// The lowest limit under which a host of so many shards can serve its clients.
    pub fn needed_by_host(shards: u32) -> u64 {
        own_files(shards) + LEAST_CONNECTIONS
    }

    /// The lowest under which [`super::serve_routes`] leaves a process so many files.
    pub fn needed_beside_pages(files: u64) -> u64 {
        files + files.div_ceil(PAGES_PARTS - 1).min(limits::CONNECTIONS as u64)
    }

    pub(super) fn page_connections(self) -> usize {
        (self.0 / PAGES_PARTS).clamp(1, limits::CONNECTIONS as u64) as usize
    }

    pub(super) fn host_connections(self, shards: u32) -> usize {
        let spare = self.0.saturating_sub(own_files(shards));
        spare.clamp(LEAST_CONNECTIONS, limits::CONNECTIONS as u64) as usize
    }
}

fn own_files(shards: u32) -> u64 {
    HOST_FILES + SHARD_FILES * u64::from(shards)
}
