//! Keeps a process running for every bundle in the run's folder, and `hosts.json` current.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, bail};
use rustix::process::Signal;
use spchain_proto::{Genesis, HostId, NodeId};
use spchain_runtime::scenario::Injection;
use spchain_runtime::summary::Resources;
use spchain_runtime::timeline::{Restart, Timeline};

use super::child::{Exit, HostProcess};
use super::usage::{self, Usage};
use crate::awake::Moment;
use crate::client::Client;
use crate::drive::{Clock, Processes, Roster};
use crate::folder::{self, BUNDLE, GENESIS, HostEntry, RunFolder, json_bytes};
use crate::output::say_at;

const TICK: Duration = Duration::from_millis(20);
/// Between looks for new bundles, and between samples of memory.
const SURVEY_EVERY: Duration = Duration::from_millis(500);
/// For a host to flush its store, after which it is killed.
const STOP_PATIENCE: Duration = Duration::from_secs(30);
/// The hosts of a launcher that was just killed may hold their stores for a moment.
const STARTS_TRIED: u32 = 4;

/// Stops its hosts when dropped.
pub(super) struct Supervisor {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    dir: RunFolder,
    /// With the length of its file.
    genesis: (Arc<Genesis>, Option<u64>),
    roster: Arc<Roster>,
    clock: Clock,
    timeline: Timeline,
    state: Mutex<State>,
}

struct State {
    hosts: BTreeMap<HostId, HostProcess>,
    usage: Usage,
    is_listed: bool,
    is_stopping: bool,
    /// Whether hosts are started with `--vouch`.
    vouch: bool,
    /// About the first host that keeps ending by itself, or cannot be started.
    failure: Option<String>,
    /// How many exits nobody asked for, and the last of them in words.
    crashes: Option<(u64, String)>,
}

impl Supervisor {
    pub(super) fn start(
        (dir, genesis): (&RunFolder, Arc<Genesis>),
        vouch: bool,
        roster: Arc<Roster>,
        clock: Clock,
        timeline: Timeline,
    ) -> Self {
        let state = Mutex::new(State {
            hosts: BTreeMap::new(),
            usage: Usage::new(),
            is_listed: false,
            is_stopping: false,
            vouch,
            failure: None,
            crashes: None,
        });
        let genesis = (genesis, genesis_bytes(dir));
        let shared = Arc::new(Shared { dir: dir.clone(), genesis, roster, clock, timeline, state });
        shared.adopt();
        let running = shared.clone();
        Self { shared, thread: Some(thread::spawn(move || running.run())) }
    }

    pub(super) fn processes(&self) -> Arc<dyn Processes> {
        self.shared.clone()
    }

    /// The operator's word is about the stores as they were, not about what a later fault does.
    /// Nor does a start that had to be tried again explain what happens under load.
    pub(super) fn begin_run(&self) {
        let mut state = self.shared.state();
        (state.vouch, state.crashes) = (false, None);
    }

    /// Fails if some host keeps failing, or the folder is gone.
    pub(super) fn check(&self) -> Result<()> {
        self.shared.dir.require_run()?;
        match &self.shared.state().failure {
            Some(failure) => bail!("{failure}"),
            None => Ok(()),
        }
    }

    /// Returns when no host is left.
    pub(super) fn stop(&mut self) {
        self.shared.state().is_stopping = true;
        if let Some(thread) = self.thread.take() {
            // Had it panicked, its end would have killed the hosts.
            let _ = thread.join();
        }
    }

    pub(super) fn restarts(&self) -> u64 {
        let state = self.shared.state();
        state.hosts.values().map(|host| u64::from(host.starts.saturating_sub(1))).sum()
    }

    /// A clause on the exits that nobody asked for.
    pub(super) fn crashes(&self) -> Option<String> {
        Some(match self.shared.state().crashes.as_ref()? {
            (1, only) => format!("1 host exit that nobody asked for: {only}"),
            (count, last) => format!("{count} host exits that nobody asked for, the last: {last}"),
        })
    }

    pub(super) fn resources(&self) -> Resources {
        let mut state = self.shared.state();
        state.sample();
        state.usage.total()
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn run(&self) {
        let mut surveyed_at = Moment::now();
        while !self.state().is_stopping && self.dir.require_run().is_ok() {
            self.tend();
            if surveyed_at.elapsed() >= SURVEY_EVERY {
                surveyed_at = Moment::now();
                self.adopt();
                let memory_bytes = self.state().sample();
                self.timeline.resources(
                    self.clock.now(),
                    memory_bytes,
                    usage::disk_bytes(&self.dir),
                );
            }
            thread::sleep(TICK);
        }
        self.state().is_stopping = true;
        let signal_all = |signal| self.state().hosts.values().for_each(|host| host.signal(signal));
        signal_all(Signal::TERM);
        signal_all(Signal::CONT);
        let stopped_at = Moment::now();
        while self.state().hosts.values().any(|host| host.entry.pid.is_some()) {
            thread::sleep(TICK);
            if stopped_at.elapsed() > STOP_PATIENCE {
                signal_all(Signal::KILL);
            }
            self.state().sample();
            self.tend();
        }
    }

    /// Takes on the bundles that are new, such as those that `cluster join` writes.
    fn adopt(&self) {
        for id in self.dir.other_hosts_with(BUNDLE, |id| self.state().hosts.contains_key(&id)) {
            if let Ok(bundle) = self.dir.bundle(id) {
                let entry = HostEntry::of(&bundle, bundle.api);
                self.roster.add(id, Client::new(&entry.api));
                self.state()
                    .hosts
                    .insert(id, HostProcess::new(entry, json_bytes(&bundle), self.dir.home(id)));
            }
        }
    }

    fn tend(&self) {
        let state = &mut *self.state();
        for (id, host) in &mut state.hosts {
            let mut failure = None;
            if let Some(exit) = host.tend() {
                state.usage.forget(exit.pid);
                self.roster.mark_down(*id);
                failure = report_exit(*id, exit, state.is_stopping);
                if let Some(last) = failure.clone() {
                    let earlier = state.crashes.take().map_or(0, |(count, _)| count);
                    state.crashes = Some((earlier + 1, last));
                }
                state.is_listed = false;
            } else if host.is_due() && !state.is_stopping {
                failure = self.start(*id, host, state.vouch).err();
                state.is_listed = false;
            }
            if let Some(failure) = failure {
                say_at(self.clock.now(), &failure);
                if !(1..STARTS_TRIED).contains(&host.starts) {
                    state.failure.get_or_insert(failure);
                }
            }
        }
        if !state.is_listed {
            let hosts = state.hosts.values().map(|it| it.entry.clone()).collect();
            // A full disk must not end the supervision. The next tick tries again.
            state.is_listed = self.dir.write_hosts(hosts).is_ok();
        }
    }

    /// Writes again what a host reads at its start, if that was deleted or damaged meanwhile.
    fn restore(&self, id: HostId, host: &HostProcess) -> Result<()> {
        let (dir, (genesis, bytes)) = (&self.dir, &self.genesis);
        let is_cut = genesis_bytes(dir) != *bytes && dir.genesis().is_err();
        if is_cut || folder::require_sound(&dir.join(GENESIS)).is_err() {
            dir.write_json(GENESIS, genesis)?;
        }
        if !dir.home(id).join(BUNDLE).exists() {
            dir.mark_as_started(id)?;
        }
        match folder::require_sound(&dir.home(id).join(BUNDLE)).is_ok() && dir.bundle(id).is_ok() {
            true => Ok(()),
            false => dir.write_home(id, BUNDLE, &host.bundle),
        }
    }

    fn start(&self, id: HostId, host: &mut HostProcess, vouch: bool) -> Result<(), String> {
        // If this fails, so does the start, with the cause.
        let _ = self.restore(id, host);
        host.harm_store(|| self.genesis.0.chain_id(), self.timeline.view().setup.seed);
        let pid = host.start(vouch, self.genesis.0.accounts.len()).map_err(|error| {
            tracing::error!(event = "host_spawn_failed", host = id.0, reason = %error);
            format!("cannot start host {id}: {error}")
        })?;
        match host.starts - 1 {
            0 => tracing::info!(event = "host_spawned", host = id.0, pid),
            restarts => {
                tracing::warn!(event = "host_restarted", host = id.0, pid, restarts);
                let (now, text) = (self.clock.now(), format!("host {id} restarted"));
                say_at(now, &text);
                self.timeline.restart(now, Restart::Host, text);
            }
        }
        Ok(())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn genesis_bytes(dir: &RunFolder) -> Option<u64> {
    dir.join(GENESIS).metadata().ok().map(|file| file.len())
}

/// Logs a host's end, and puts it in words if nobody asked for it.
fn report_exit(id: HostId, exit: Exit, is_stopping: bool) -> Option<String> {
    let Exit { pid, status, complaint } = exit;
    if is_stopping && status.success() {
        return None;
    }
    let reason = complaint.as_deref().filter(|words| !words.is_empty());
    tracing::warn!(event = "host_exited", host = id.0, pid, %status, reason);
    let reason = reason.map(|words| format!(": {words}")).unwrap_or_default();
    complaint.filter(|_| !is_stopping).map(|_| format!("host {id} ended ({status}){reason}"))
}

impl State {
    fn sample(&mut self) -> u64 {
        self.usage.sample(self.hosts.values().filter_map(|host| host.entry.pid))
    }
}

impl Processes for Shared {
    fn hosts(&self) -> Vec<(HostId, Vec<NodeId>)> {
        self.state().hosts.iter().map(|(id, host)| (*id, host.entry.nodes.clone())).collect()
    }

    fn strike(&self, hosts: &[HostId], fault: &Injection) {
        let mut state = self.state();
        // The CPU time of a process is lost once it is reaped.
        state.sample();
        for (id, host) in state.hosts.iter_mut().filter(|(id, _)| hosts.contains(id)) {
            host.strike(fault);
            self.roster.mark_down(*id);
        }
    }

    fn heal(&self) {
        self.state().hosts.values_mut().for_each(HostProcess::heal);
    }
}
