//! What a process's control groups leave it. Each limit of a group's ancestors binds too: a systemd
//! slice's or a Slurm job's is above the group that holds the process.
//!
//! sysinfo reads only the root group.

use std::fs;
use std::path::{Path, PathBuf};

pub(super) struct Groups {
    /// As in `/proc/self/cgroup`: lines of `NUMBER:CONTROLLERS:PATH`. Version 2 names no controller.
    membership: String,
    mount: PathBuf,
}

impl Groups {
    pub(super) fn of_this_process() -> Self {
        Self::new(fs::read_to_string("/proc/self/cgroup").unwrap_or_default(), "/sys/fs/cgroup")
    }

    pub(super) fn new(membership: String, mount: impl Into<PathBuf>) -> Self {
        Self { membership, mount: mount.into() }
    }

    /// Cached files count as free, since the kernel drops them first.
    pub(super) fn memory_left(&self) -> Option<u64> {
        let left = |group: PathBuf| {
            let stat = fs::read_to_string(group.join("memory.stat")).unwrap_or_default();
            let entry = |name: &str| {
                let found = stat.lines().filter_map(|line| line.split_once(' '));
                found.filter(|(key, _)| *key == name).find_map(|(_, value)| value.parse().ok())
            };
            // Past `memory.high` a group is slowed until it stands still. The last is how version 1
            // tells of ancestors that a container does not see.
            let limits = ["memory.max", "memory.high", "memory.limit_in_bytes"];
            let limits = limits.map(|name| number(&group, name));
            let limit =
                limits.into_iter().flatten().chain(entry("hierarchical_memory_limit")).min()?;
            let used = number(&group, "memory.current").or(number(&group, "memory.usage_in_bytes"));
            let cached = ["active_file", "inactive_file"]
                .map(|name| entry(&format!("total_{name}")).or(entry(name)).unwrap_or(0));
            Some(limit.saturating_sub(used.unwrap_or(0).saturating_sub(cached.iter().sum())))
        };
        self.with("memory").filter_map(left).min()
    }

    /// Each thread counts, as does each process.
    pub(super) fn threads_left(&self) -> Option<u64> {
        let left = |group: PathBuf| {
            let used = number(&group, "pids.current").unwrap_or(0);
            Some(number(&group, "pids.max")?.saturating_sub(used))
        };
        self.with("pids").filter_map(left).min()
    }

    /// The folders of the process's group and of its ancestors. A container may have only the last.
    fn with(&self, controller: &'static str) -> impl Iterator<Item = PathBuf> {
        let place = move |line| {
            let (controllers, path) = str::split_once(line, ':')?.1.split_once(':')?;
            let applies =
                controllers.is_empty() || controllers.split(',').any(|it| it == controller);
            applies.then(|| (self.mount.join(controllers), Path::new(path.trim_start_matches('/'))))
        };
        let places = self.membership.lines().filter_map(place);
        places.flat_map(|(mount, path)| path.ancestors().map(move |group| mount.join(group)))
    }
}

/// None also for `max`, which is no limit.
fn number(group: &Path, file: &str) -> Option<u64> {
    fs::read_to_string(group.join(file)).ok()?.trim().parse().ok()
}
