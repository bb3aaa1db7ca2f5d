//! Keeps a process running for every bundle in the run's folder, and `hosts.json` current.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};
use rustix::process::Signal;
use spchain_proto::{Genesis, HostId, NodeId};
use spchain_runtime::locking::lock;
use spchain_runtime::scenario::Injection;
use spchain_runtime::summary::Resources;
use spchain_runtime::timeline::Restart;

use super::child::HostProcess;
use super::usage::{self, Usage};
use crate::awake::Moment;
use crate::client::Client;
use crate::drive::{Processes, Roster};
use crate::folder::{self, BUNDLE, GENESIS, HostEntry, RunFolder, json_bytes};
use crate::keeper::{Fleet, Hosts, Keeper, Kept, Launcher};
use crate::output::say_at;

/// Between looks for new bundles, and between samples of memory.
const SURVEY_EVERY: Duration = Duration::from_millis(500);
/// For a host to flush its store, after which it is killed.
const STOP_PATIENCE: Duration = Duration::from_secs(30);
/// The hosts of a launcher that was just killed may hold their stores for a moment.
const STARTS_TRIED: u32 = 4;

/// Stops its hosts when dropped.
pub(super) struct Supervisor(Keeper<Children>);

struct Children {
    dir: RunFolder,
    /// With the length of its file.
    genesis: (Arc<Genesis>, Option<u64>),
    roster: Arc<Roster>,
    usage: Usage,
    is_listed: bool,
    stopped_at: Option<Moment>,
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
    ) -> Self {
        let children = Children {
            dir: dir.clone(),
            genesis: (genesis, genesis_bytes(dir)),
            roster: roster.clone(),
            usage: Usage::new(),
            is_listed: false,
            stopped_at: None,
            vouch,
            failure: None,
            crashes: None,
        };
        let (dir, mut surveyed_at) = (dir.clone(), Moment::now());
        let hosts = adopt(&dir, &roster, |_| false);
        Self(Keeper::start(children, hosts, move |fleet| {
            lock(fleet).tend_and_list();
            if !lock(fleet).is_stopping && surveyed_at.elapsed() >= SURVEY_EVERY {
                surveyed_at = Moment::now();
                let new = adopt(&dir, &roster, |id| lock(fleet).hosts.contains_key(&id));
                lock(fleet).hosts.extend(new);
                let memory_bytes = lock(fleet).sample();
                roster.timeline.resources(roster.now(), memory_bytes, usage::disk_bytes(&dir));
            }
        }))
    }

    pub(super) fn processes(&self) -> Arc<dyn Processes> {
        self.0.fleet.clone()
    }

    /// The operator's word is about the stores as they were, not about what a later fault does.
    /// Nor does a start that had to be tried again explain what happens under load.
    pub(super) fn begin_run(&self) {
        let children = &mut lock(&self.0.fleet).launcher;
        (children.vouch, children.crashes) = (false, None);
    }

    /// Fails if some host keeps failing, or the folder is gone.
    pub(super) fn check(&self) -> Result<()> {
        let children = &lock(&self.0.fleet).launcher;
        children.dir.require_run()?;
        children.failure.as_ref().map_or(Ok(()), |failure| bail!("{failure}"))
    }

    /// Returns when no host is left.
    pub(super) fn stop(&mut self) {
        self.0.stop();
    }

    pub(super) fn restarts(&self) -> u64 {
        lock(&self.0.fleet).hosts.values().map(|it| u64::from(it.starts.saturating_sub(1))).sum()
    }

    /// A clause on the exits that nobody asked for.
    pub(super) fn crashes(&self) -> Option<String> {
        Some(match lock(&self.0.fleet).launcher.crashes.as_ref()? {
            (1, only) => format!("1 host exit that nobody asked for: {only}"),
            (count, last) => format!("{count} host exits that nobody asked for, the last: {last}"),
        })
    }

    pub(super) fn resources(&self) -> Resources {
        let mut fleet = lock(&self.0.fleet);
        fleet.sample();
        fleet.launcher.usage.total()
    }
}

/// Takes on the bundles that are new, such as those that `cluster join` writes.
fn adopt(
    dir: &RunFolder,
    roster: &Arc<Roster>,
    is_known: impl Fn(HostId) -> bool,
) -> Hosts<HostProcess> {
    let take_on = |id| {
        let bundle = dir.bundle(id).ok()?;
        let entry = HostEntry::of(&bundle, bundle.api);
        roster.add(id, Client::new(&entry.api));
        Some((id, Kept::new(HostProcess::new(entry, json_bytes(&bundle), dir.home(id)))))
    };
    dir.other_hosts_with(BUNDLE, is_known).into_iter().filter_map(take_on).collect()
}

impl Fleet<Children> {
    fn tend_and_list(&mut self) {
        self.is_stopping |= self.launcher.dir.require_run().is_err();
        self.tend();
        if !self.launcher.is_listed {
            let hosts = self.hosts.values().map(|it| it.host.entry.clone()).collect();
            // A full disk must not end the supervision. The next round tries again.
            self.launcher.is_listed = self.launcher.dir.write_hosts(hosts).is_ok();
        }
    }

    fn sample(&mut self) -> u64 {
        self.launcher.sample(&self.hosts)
    }
}

impl Launcher for Children {
    type Host = HostProcess;

    fn start(&mut self, kept: &mut Kept<HostProcess>) -> bool {
        let (id, restarts, host) = (kept.host.entry.id, kept.starts, &mut kept.host);
        let (genesis, timeline) = (&self.genesis.0, &self.roster.timeline);
        // If this fails, so does the start, with the cause.
        let _ = self.restore(id, host);
        host.harm_store(|| genesis.chain_id(), timeline.view().setup.seed, restarts);
        match host.start(self.vouch, genesis.accounts.len()) {
            Ok(pid) if restarts == 0 => tracing::info!(event = "host_spawned", host = id.0, pid),
            Ok(pid) => {
                tracing::warn!(event = "host_restarted", host = id.0, pid, restarts);
                let (now, text) = (self.roster.now(), format!("host {id} restarted"));
                say_at(now, &text);
                timeline.restart(now, Restart::Host, text);
            }
            Err(error) => {
                tracing::error!(event = "host_spawn_failed", host = id.0, reason = %error);
                self.complain(restarts, format!("cannot start host {id}: {error}"));
            }
        }
        self.is_listed = false;
        host.entry.pid.is_some()
    }

    fn reap(&mut self, kept: &mut Kept<HostProcess>) -> bool {
        let Some((pid, status)) = kept.host.tend() else { return false };
        let (id, is_stopping) = (kept.host.entry.id, self.stopped_at.is_some());
        self.usage.forget(pid);
        self.roster.mark_down(id);
        self.is_listed = false;
        if is_stopping && status.success() {
            return true;
        }
        let words = (!kept.is_struck).then(|| kept.host.last_words());
        let reason = words.as_deref().filter(|words| !words.is_empty());
        tracing::warn!(event = "host_exited", host = id.0, pid, %status, reason);
        if !kept.is_struck && !is_stopping {
            let reason = reason.map(|words| format!(": {words}")).unwrap_or_default();
            let crash = format!("host {id} ended ({status}){reason}");
            let earlier = self.crashes.take().map_or(0, |(count, _)| count);
            self.crashes = Some((earlier + 1, crash.clone()));
            self.complain(kept.starts, crash);
        }
        true
    }

    fn stop(&mut self, hosts: &Hosts<HostProcess>) {
        let signals: &[_] = match self.stopped_at {
            None => &[Signal::TERM, Signal::CONT],
            Some(at) if at.elapsed() > STOP_PATIENCE => &[Signal::KILL],
            Some(_) => &[],
        };
        self.stopped_at.get_or_insert_with(Moment::now);
        for signal in signals {
            hosts.values().for_each(|kept| kept.host.signal(*signal));
        }
        self.sample(hosts);
    }
}

impl Children {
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

    fn complain(&mut self, starts: u32, failure: String) {
        say_at(self.roster.now(), &failure);
        if !(1..STARTS_TRIED).contains(&starts) {
            self.failure.get_or_insert(failure);
        }
    }

    fn sample(&mut self, hosts: &Hosts<HostProcess>) -> u64 {
        self.usage.sample(hosts.values().filter_map(|kept| kept.host.entry.pid))
    }
}

fn genesis_bytes(dir: &RunFolder) -> Option<u64> {
    dir.join(GENESIS).metadata().ok().map(|file| file.len())
}

impl Processes for Mutex<Fleet<Children>> {
    fn hosts(&self) -> Vec<(HostId, Vec<NodeId>)> {
        lock(self).hosts.iter().map(|(id, kept)| (*id, kept.host.entry.nodes.clone())).collect()
    }

    fn strike(&self, hosts: &[HostId], fault: &Injection) {
        let fleet = &mut *lock(self);
        // The CPU time of a process is lost once it is reaped.
        fleet.sample();
        for (id, kept) in fleet.hosts.iter_mut().filter(|(id, _)| hosts.contains(id)) {
            kept.strike(fault);
            fleet.launcher.roster.mark_down(*id);
        }
    }

    fn heal(&self) {
        lock(self).hosts.values_mut().for_each(Kept::heal);
    }
}
