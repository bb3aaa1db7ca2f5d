//! What the machine, and the limits that this process runs under, leave it.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::process::{Resource, getrlimit, getuid};
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System, UpdateKind};

use super::Amounts;
use super::cgroup::Groups;

/// Left to themselves, mimalloc reserves a gigabyte at a time, and glibc 64 MB for each thread.
const THRIFTY_ALLOCATORS: [(&str, &str); 2] =
    [("MIMALLOC_ARENA_RESERVE", "32MiB"), ("MALLOC_ARENA_MAX", "1")];

impl Amounts {
    pub(in crate::run) fn available(dir: &Path) -> Self {
        // The folder may not exist yet, and the last ancestor of a relative path is empty.
        let mut places = dir.ancestors().chain([Path::new(".")]);
        let disk = places.find_map(|place| rustix::fs::statvfs(place).ok());
        Self {
            memory_bytes: available_memory(),
            address_bytes: address_limit().unwrap_or(u64::MAX),
            threads: least([Groups::of_this_process().threads_left(), users_threads_left()]),
            open_files: least([limit(Resource::Nofile)]),
            disk_bytes: disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize)),
        }
    }
}

fn limit(resource: Resource) -> Option<u64> {
    getrlimit(resource).current
}

fn least<const N: usize>(limits: [Option<u64>; N]) -> u64 {
    limits.into_iter().flatten().min().unwrap_or(u64::MAX)
}

fn address_limit() -> Option<u64> {
    limit(Resource::As).into_iter().chain(limit(Resource::Data)).min()
}

/// The machine's, or its control groups' if that is less.
pub(super) fn available_memory() -> u64 {
    let mut system = System::new();
    system.refresh_memory();
    let machine = Some(system.available_memory()).filter(|bytes| *bytes > 0);
    least([machine, Groups::of_this_process().memory_left()])
}

/// `ulimit -u` counts all threads of a user other than root. sysinfo lists each as a process.
fn users_threads_left() -> Option<u64> {
    let user = Some(getuid()).filter(|user| !user.is_root())?.as_raw();
    let (most, mut system) = (limit(Resource::Nproc)?, System::new());
    let kind = ProcessRefreshKind::nothing().with_tasks().with_user(UpdateKind::Always);
    system.refresh_processes_specifics(ProcessesToUpdate::All, true, kind);
    let users = system.processes().values().filter_map(|process| process.user_id());
    Some(most.saturating_sub(users.filter(|id| ***id == user).count() as u64))
}

/// Under `ulimit -v` or `-d`, what allocators reserve and never use leaves no room for a thread's
/// stack. They read their settings before `main`, so the program starts again with others, which
/// its children inherit. If it cannot, it goes on as it is.
pub(crate) fn spare_address_space() {
    let unset = THRIFTY_ALLOCATORS.into_iter().filter(|(name, _)| std::env::var_os(name).is_none());
    let (unset, mut words) = (Vec::from_iter(unset), std::env::args_os());
    if address_limit().is_some()
        && !unset.is_empty()
        && let (Ok(program), Some(name)) = (std::env::current_exe(), words.next())
    {
        let _ = Command::new(program).arg0(name).args(words).envs(unset).exec();
    }
}
