//! One host as a child process: starting it, signalling it, and reaping it.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use spchain_proto::Hash;
use spchain_runtime::scenario::{Action, Fault, Injection};

use super::harm;
use crate::awake::Moment;
use crate::folder::{BUNDLE, HostEntry, STORE};
use crate::input::escape_controls;
use crate::keeper::Kept;

const STDERR: &str = "stderr.txt";
/// The allocator's huge pages triple the memory of a host with fewer nodes and accounts than this.
const HUGE_PAGE_NODES: usize = 100;
const HUGE_PAGE_ACCOUNTS: usize = 100_000;
/// For one start. A host that is held down for long may be struck again and again.
const MOST_HARMS: usize = 64;
const HUGE_PAGES: &str = "MIMALLOC_ALLOW_THP";

pub(super) struct HostProcess {
    pub(super) entry: HostEntry,
    /// Its file, to be written again if that is deleted or cut.
    pub(super) bundle: Vec<u8>,
    folder: PathBuf,
    child: Option<Child>,
    resume_at: Option<Moment>,
    /// What is done to its store before its next start.
    harms: Vec<Injection>,
}

impl HostProcess {
    pub(super) fn new(entry: HostEntry, bundle: Vec<u8>, folder: PathBuf) -> Self {
        Self { entry, bundle, folder, child: None, resume_at: None, harms: Vec::new() }
    }

    /// For a host that is down, after so many starts.
    pub(super) fn harm_store(&mut self, chain: impl Fn() -> Hash, seed: u64, starts: u32) {
        let (host, store) = (self.entry.id, self.folder.join(STORE));
        for (turn, fault) in (0..).zip(self.harms.drain(..)) {
            let seed = seed ^ (u64::from(host.0) << 48 | u64::from(starts) << 16 | turn);
            harm::strike((host, &store), &chain, fault, seed);
        }
    }

    /// Linux ties a child's death signal to the thread that started it, so that thread must outlive
    /// the child.
    pub(super) fn start(&mut self, vouch: bool, accounts: usize) -> io::Result<u32> {
        // On a full disk it starts all the same, and its last words are lost.
        let stderr = File::create(self.folder.join(STDERR)).map_or(Stdio::null(), Stdio::from);
        let child = this_program().and_then(|program| {
            let is_small =
                self.entry.nodes.len() < HUGE_PAGE_NODES && accounts < HUGE_PAGE_ACCOUNTS;
            let is_open = std::env::var_os(HUGE_PAGES).is_none();
            Command::new(program)
                .arg0("cluster")
                .envs((is_small && is_open).then_some((HUGE_PAGES, "0")))
                .args(["host", "--supervised"])
                .args(vouch.then_some("--vouch"))
                .arg("--")
                .arg(self.folder.join(BUNDLE))
                // The pipe closes when the launcher ends, however it does.
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(stderr)
                // Ctrl-C is for the launcher, which needs its hosts to drain.
                .process_group(0)
                .spawn()
        })?;
        let pid = child.id();
        (self.child, self.entry.pid) = (Some(child), Some(pid));
        Ok(pid)
    }

    /// Resumes the host when its pause is over, and reaps it if it has ended.
    pub(super) fn tend(&mut self) -> Option<(u32, ExitStatus)> {
        if self.resume_at.take_if(|at| Moment::now() >= *at).is_some() {
            self.signal(Signal::CONT);
        }
        let status = self.child.as_mut()?.try_wait().ok()??;
        let pid = self.child.take()?.id();
        (self.entry.pid, self.resume_at) = (None, None);
        Some((pid, status))
    }

    /// The id cannot have passed to another process, because the child is not yet reaped.
    pub(super) fn signal(&self, signal: Signal) {
        if let Some(child) = &self.child {
            let _ = kill_process(Pid::from_child(child), signal);
        }
    }

    /// The last line on its standard error.
    pub(super) fn last_words(&self) -> String {
        let bytes = fs::read(self.folder.join(STDERR)).unwrap_or_default();
        let text = String::from_utf8_lossy(&bytes);
        let line = text.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default();
        escape_controls(line.trim_start_matches("error: ")).to_string()
    }
}

impl Kept<HostProcess> {
    pub(super) fn strike(&mut self, fault: &Injection) {
        let Fault { action, lasts, .. } = **fault;
        let (until, host) = (Moment::now() + lasts.unwrap_or_default(), &mut self.host);
        if action == Action::Pause && host.child.is_some() {
            host.resume_at = host.resume_at.max(Some(until));
            return host.signal(Signal::STOP);
        }
        if action == Action::Damage && host.harms.len() < MOST_HARMS {
            host.harms.push(*fault);
        }
        host.signal(Signal::KILL);
        self.hold_down(until);
    }

    pub(super) fn heal(&mut self) {
        let now = Moment::now();
        (self.start_at, self.host.resume_at) = (now, self.host.resume_at.and(Some(now)));
    }
}

/// Once a build has replaced the file, Linux gives its path with a suffix, and only the link leads
/// to the launcher's own build. The path is tried first because it names the process.
fn this_program() -> io::Result<PathBuf> {
    let path = std::env::current_exe()?;
    Ok(if path.exists() { path } else { "/proc/self/exe".into() })
}
