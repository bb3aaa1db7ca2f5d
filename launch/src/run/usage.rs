//! CPU, memory and disk over the launcher and all its hosts.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use spchain_runtime::summary::Resources;
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};

pub(super) struct Usage {
    system: System,
    running_cpu_ms: BTreeMap<Pid, u64>,
    ended_cpu_ms: u64,
    peak_memory_bytes: u64,
}

impl Usage {
    pub(super) fn new() -> Self {
        let system = System::new();
        Self { system, running_cpu_ms: BTreeMap::new(), ended_cpu_ms: 0, peak_memory_bytes: 0 }
    }

    /// Gives the resident memory of these processes and this one. Pages that they share, such as
    /// the program's, count once for each.
    pub(super) fn sample(&mut self, hosts: impl Iterator<Item = u32>) -> u64 {
        let pids: Vec<_> = hosts.chain([std::process::id()]).map(Pid::from_u32).collect();
        let kind = ProcessRefreshKind::nothing().without_tasks().with_cpu().with_memory();
        self.system.refresh_processes_specifics(ProcessesToUpdate::Some(&pids), true, kind);
        let mut memory_bytes = 0;
        for process in pids.iter().filter_map(|pid| self.system.process(*pid)) {
            memory_bytes += process.memory();
            let cpu_ms = self.running_cpu_ms.entry(process.pid()).or_default();
            *cpu_ms = process.accumulated_cpu_time().max(*cpu_ms);
        }
        self.peak_memory_bytes = self.peak_memory_bytes.max(memory_bytes);
        memory_bytes
    }

    /// Call this once the process is reaped, since its id may then be used again.
    pub(super) fn forget(&mut self, pid: u32) {
        let pid = Pid::from_u32(pid);
        self.ended_cpu_ms += self.running_cpu_ms.remove(&pid).unwrap_or(0);
        let nothing = ProcessRefreshKind::nothing().without_tasks();
        self.system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), true, nothing);
    }

    pub(super) fn total(&self) -> Resources {
        let cpu_ms = self.ended_cpu_ms + self.running_cpu_ms.values().sum::<u64>();
        Resources { cpu_seconds: cpu_ms as f64 / 1e3, peak_memory_bytes: self.peak_memory_bytes }
    }
}

/// The size of all files under `dir`. Those that vanish meanwhile count as nothing.
pub(super) fn disk_bytes(dir: &Path) -> u64 {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => disk_bytes(&entry.path()),
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    };
    entries.map(size).sum()
}
