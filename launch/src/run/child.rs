//! One host as a child process: starting it, signalling it, and when to start it again.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use spchain_proto::Hash;
use spchain_runtime::scenario::{Action, Fault, Injection};

use super::harm;
use crate::awake::Moment;
use crate::folder::{BUNDLE, HostEntry, STORE};
use crate::input::escape_controls;

const STDERR: &str = "stderr.txt";
const FIRST_BACK_OFF: Duration = Duration::from_millis(100);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(10);
/// A host that ran this long has recovered, and its back-off starts anew.
const RECOVERED_AFTER: Duration = Duration::from_secs(10);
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
    pub(super) starts: u32,
    started_at: Moment,
    /// It is not started before this.
    start_at: Moment,
    resume_at: Option<Moment>,
    back_off: Duration,
    was_struck: bool,
    /// What is done to its store before its next start.
    harms: Vec<Injection>,
}

pub(super) struct Exit {
    pub(super) pid: u32,
    pub(super) status: ExitStatus,
    /// Its last words on standard error, unless a fault killed it.
    pub(super) complaint: Option<String>,
}

impl HostProcess {
    pub(super) fn new(entry: HostEntry, bundle: Vec<u8>, folder: PathBuf) -> Self {
        let now = Moment::now();
        Self {
            entry,
            bundle,
            folder,
            child: None,
            starts: 0,
            started_at: now,
            start_at: now,
            resume_at: None,
            back_off: FIRST_BACK_OFF,
            was_struck: false,
            harms: Vec::new(),
        }
    }

    pub(super) fn is_due(&self) -> bool {
        self.child.is_none() && Moment::now() >= self.start_at
    }

    /// For a host that is down.
    pub(super) fn harm_store(&mut self, chain: impl Fn() -> Hash, seed: u64) {
        let (host, store) = (self.entry.id, self.folder.join(STORE));
        for (turn, fault) in (0..).zip(self.harms.drain(..)) {
            let seed = seed ^ (u64::from(host.0) << 48 | u64::from(self.starts) << 16 | turn);
            harm::strike((host, &store), &chain, fault, seed);
        }
    }

    /// Linux ties a child's death signal to the thread that started it, so that thread must outlive
    /// the child.
    pub(super) fn start(&mut self, vouch: bool, accounts: usize) -> io::Result<u32> {
        // On a full disk it starts all the same, and its last words are lost.
        let stderr = File::create(self.folder.join(STDERR)).map_or(Stdio::null(), Stdio::from);
        let spawned = this_program().and_then(|program| {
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
        });
        let child = spawned.inspect_err(|_| self.wait_longer())?;
        let pid = child.id();
        (self.child, self.entry.pid) = (Some(child), Some(pid));
        (self.started_at, self.starts) = (Moment::now(), self.starts + 1);
        Ok(pid)
    }

    /// Resumes the host when its pause is over, and reaps it if it has ended.
    pub(super) fn tend(&mut self) -> Option<Exit> {
        if self.resume_at.take_if(|at| Moment::now() >= *at).is_some() {
            self.signal(Signal::CONT);
        }
        let status = self.child.as_mut()?.try_wait().ok()??;
        let pid = self.child.take()?.id();
        (self.entry.pid, self.resume_at) = (None, None);
        let was_struck = std::mem::take(&mut self.was_struck);
        if was_struck || self.started_at.elapsed() > RECOVERED_AFTER {
            self.back_off = FIRST_BACK_OFF;
        }
        self.wait_longer();
        let complaint = (!was_struck).then(|| self.last_words());
        Some(Exit { pid, status, complaint })
    }

    pub(super) fn strike(&mut self, fault: &Injection) {
        let Fault { action, lasts, .. } = **fault;
        let until = Moment::now() + lasts.unwrap_or_default();
        if action == Action::Pause && self.child.is_some() {
            self.resume_at = self.resume_at.max(Some(until));
            self.signal(Signal::STOP);
        } else {
            self.start_at = self.start_at.max(until);
            self.was_struck = self.child.is_some();
            if action == Action::Damage && self.harms.len() < MOST_HARMS {
                self.harms.push(*fault);
            }
            self.signal(Signal::KILL);
        }
    }

    pub(super) fn heal(&mut self) {
        let now = Moment::now();
        (self.start_at, self.resume_at) = (now, self.resume_at.and(Some(now)));
    }

    /// The id cannot have passed to another process, because the child is not yet reaped.
    pub(super) fn signal(&self, signal: Signal) {
        if let Some(child) = &self.child {
            let _ = kill_process(Pid::from_child(child), signal);
        }
    }

    fn wait_longer(&mut self) {
        self.start_at = self.start_at.max(Moment::now() + self.back_off);
        self.back_off = LONGEST_BACK_OFF.min(self.back_off * 2);
    }

    fn last_words(&self) -> String {
        let bytes = fs::read(self.folder.join(STDERR)).unwrap_or_default();
        let text = String::from_utf8_lossy(&bytes);
        let line = text.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default();
        escape_controls(line.trim_start_matches("error: ")).to_string()
    }
}

/// Once a build has replaced the file, Linux gives its path with a suffix, and only the link leads
/// to the launcher's own build. The path is tried first because it names the process.
pub(crate) fn this_program() -> io::Result<PathBuf> {
    let path = std::env::current_exe()?;
    Ok(if path.exists() { path } else { "/proc/self/exe".into() })
}
