//! The two things that end `--follow`: the run is over, or nobody reads any more.

use std::io::{self};
use std::os::fd::AsFd;
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::unix::pipe::Sender;
use tokio::runtime::{Builder, Runtime};

use crate::folder::{HOST_LIST, HostEntry, RunFolder, SUMMARY};

/// Not every run leaves a summary, and a resumed one may still have its old one.
pub(super) fn run_has_ended(dir: &RunFolder) -> bool {
    let are_gone = |hosts: Vec<HostEntry>| !hosts.iter().any(HostEntry::is_alive);
    // A simulated run has no hosts.
    let is_over =
        || if dir.has(HOST_LIST) { dir.hosts().is_ok_and(are_gone) } else { dir.has(SUMMARY) };
    !dir.is_in_use() && is_over()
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
