//! The loop that keeps hosts running, whether they are processes or threads.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spchain_proto::HostId;
use spchain_runtime::locking::lock;

use crate::awake::Moment;

const TICK: Duration = Duration::from_millis(20);
const FIRST_BACK_OFF: Duration = Duration::from_millis(100);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(10);
/// A host that ran this long has recovered, and its back-off starts anew.
const RECOVERED_AFTER: Duration = Duration::from_secs(10);

/// A way to run hosts. No method waits for one.
pub(crate) trait Launcher: Send + 'static {
    type Host: Send;

    /// False if it could not be started.
    fn start(&mut self, kept: &mut Kept<Self::Host>) -> bool;
    /// Whether a running host has ended.
    fn reap(&mut self, kept: &mut Kept<Self::Host>) -> bool;
    /// Asks all hosts to end. It is called in every round until they have.
    fn stop(&mut self, hosts: &Hosts<Self::Host>);
}

pub(crate) type Hosts<H> = BTreeMap<HostId, Kept<H>>;

/// A host, and when it is started next.
pub(crate) struct Kept<H> {
    pub(crate) host: H,
    pub(crate) starts: u32,
    /// A fault ends its present run, which is then no failure of its own.
    pub(crate) is_struck: bool,
    /// It is not started before this.
    pub(crate) start_at: Moment,
    running_since: Option<Moment>,
    back_off: Duration,
}

impl<H> Kept<H> {
    pub(crate) fn new(host: H) -> Self {
        let (start_at, back_off) = (Moment::now(), FIRST_BACK_OFF);
        Self { host, starts: 0, is_struck: false, start_at, running_since: None, back_off }
    }

    /// For a host that a fault kills, or finds down.
    pub(crate) fn hold_down(&mut self, until: Moment) {
        (self.start_at, self.is_struck) = (self.start_at.max(until), self.running_since.is_some());
    }

    fn tend(&mut self, launcher: &mut impl Launcher<Host = H>, may_start: bool) {
        let running_since = self.running_since;
        match running_since {
            Some(since) if launcher.reap(self) => {
                if std::mem::take(&mut self.is_struck) || since.elapsed() > RECOVERED_AFTER {
                    self.back_off = FIRST_BACK_OFF;
                }
                self.running_since = None;
                self.wait_longer();
            }
            None if may_start && Moment::now() >= self.start_at => match launcher.start(self) {
                true => (self.running_since, self.starts) = (Some(Moment::now()), self.starts + 1),
                false => self.wait_longer(),
            },
            _ => {}
        }
    }

    fn wait_longer(&mut self) {
        self.start_at = self.start_at.max(Moment::now() + self.back_off);
        self.back_off = LONGEST_BACK_OFF.min(self.back_off * 2);
    }
}

pub(crate) struct Fleet<L: Launcher> {
    pub(crate) launcher: L,
    pub(crate) hosts: Hosts<L::Host>,
    pub(crate) is_stopping: bool,
}

impl<L: Launcher> Fleet<L> {
    /// Reaps the hosts that have ended, and starts those that are due.
    pub(crate) fn tend(&mut self) {
        if self.is_stopping {
            self.launcher.stop(&self.hosts);
        }
        self.hosts.values_mut().for_each(|kept| kept.tend(&mut self.launcher, !self.is_stopping));
    }

    fn has_stopped(&self) -> bool {
        self.is_stopping && self.hosts.values().all(|kept| kept.running_since.is_none())
    }
}

/// Stops its hosts when dropped, and waits for that.
pub(crate) struct Keeper<L: Launcher> {
    pub(crate) fleet: Arc<Mutex<Fleet<L>>>,
    thread: Option<JoinHandle<()>>,
}

impl<L: Launcher> Keeper<L> {
    /// Each `round` must call [`Fleet::tend`]. All are on one thread, which outlives the hosts.
    pub(crate) fn start(
        launcher: L,
        hosts: Hosts<L::Host>,
        mut round: impl FnMut(&Mutex<Fleet<L>>) + Send + 'static,
    ) -> Self {
        let fleet = Arc::new(Mutex::new(Fleet { launcher, hosts, is_stopping: false }));
        let kept = fleet.clone();
        let thread = thread::spawn(move || {
            while !lock(&kept).has_stopped() {
                round(&kept);
                thread::sleep(TICK);
            }
        });
        Self { fleet, thread: Some(thread) }
    }

    /// Returns when no host is left.
    pub(crate) fn stop(&mut self) {
        lock(&self.fleet).is_stopping = true;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl<L: Launcher> Drop for Keeper<L> {
    fn drop(&mut self) {
        self.stop();
    }
}
