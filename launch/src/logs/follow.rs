//! The two things that end `--follow`: the run is over, or nobody reads any more.

use std::io::{self};
use std::os::fd::AsFd;
use std::time::Duration;

use sysinfo::{Pid, ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, System};
use tokio::io::Interest;
use tokio::net::unix::pipe::Sender;
use tokio::runtime::{Builder, Runtime};

use crate::folder::{HOST_LIST, HostEntry, RunFolder, SUMMARY};

/// A resumed run still has its old summary, so the hosts must be gone as well.
pub(super) fn run_has_ended(dir: &RunFolder) -> bool {
    let are_gone = |hosts: Vec<HostEntry>| !hosts.iter().filter_map(|host| host.pid).any(is_alive);
    // A simulated run has no hosts.
    dir.has(SUMMARY) && (!dir.has(HOST_LIST) || dir.hosts().is_ok_and(are_gone))
}

fn is_alive(pid: u32) -> bool {
    let (pid, mut system) = (Pid::from_u32(pid), System::new());
    let only_status = ProcessRefreshKind::nothing().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), true, only_status);
    // In a container nobody may reap a host whose launcher is gone.
    system.process(pid).is_some_and(|process| process.status() != ProcessStatus::Zombie)
}

/// Notices that a pipe's reader has left, without having anything to write to it.
pub(super) struct ReaderWatch {
    /// `None` for a plain file, which cannot be watched and never closes.
    output: Option<Sender>,
    runtime: Runtime,
}

impl ReaderWatch {
    pub(super) fn new(output: impl AsFd) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let copy = output.as_fd().try_clone_to_owned()?;
        // The checked form would make the pipe non-blocking for the real writer too.
        let output = runtime.block_on(async { Sender::from_owned_fd_unchecked(copy).ok() });
        Ok(Self { output, runtime })
    }

    /// Waits for `time`, or gives false as soon as the reader leaves.
    pub(super) fn stays_for(&self, time: Duration) -> bool {
        let left = async {
            match &self.output {
                Some(output) => drop(output.ready(Interest::ERROR).await),
                None => std::future::pending().await,
            }
        };
        self.runtime.block_on(async { tokio::time::timeout(time, left).await.is_err() })
    }
}
