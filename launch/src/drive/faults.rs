//! Carries out faults: as signals where they hit whole processes, else through the hosts' route.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use spchain_proto::{HostId, NodeId, ShardId};
use spchain_runtime::locking::lock;
use spchain_runtime::scenario::Strike;
use spchain_runtime::scenario::{Action, ClusterView, Injection, Targets};

use super::Roster;
use crate::output::say_at;

/// Bounds the threads that a dense scenario, or a hanging host, can hold.
const MOST_UNDER_WAY: usize = 64;
const MOST_ENDS_KEPT: usize = 4_096;

/// The hosts as processes, for whoever runs them.
pub(crate) trait Processes: Send + Sync {
    /// Each host with its nodes.
    fn hosts(&self) -> Vec<(HostId, Vec<NodeId>)>;
    /// Carries out a kill, a pause or a damage on all these hosts at once.
    fn strike(&self, hosts: &[HostId], fault: &Injection);
    /// Resumes every host that is paused, and restarts every one that is held down.
    fn heal(&self);
}

pub(crate) struct Injector {
    pub(crate) roster: Arc<Roster>,
    processes: Option<Arc<dyn Processes>>,
    tally: Mutex<Tally>,
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) injected: u64,
    pub(super) failed: u64,
    pub(super) under_way: usize,
    pub(super) last_start: Option<Duration>,
    /// When the faults that last are over.
    pub(super) ends: BTreeSet<Duration>,
    is_closed: bool,
}

impl Injector {
    pub(crate) fn new(roster: Arc<Roster>, processes: Option<Arc<dyn Processes>>) -> Arc<Self> {
        Arc::new(Self { roster, processes, tally: Mutex::default() })
    }

    /// Starts the fault now, whatever its `at`. Gives the nodes that it hits.
    pub(crate) fn inject(&self, fault: Injection) -> Result<Vec<NodeId>> {
        ensure!(self.admit(), "the run is ending, or too many faults are under way");
        self.carry_out(fault)
    }

    /// Like [`Self::inject`], without waiting for the hosts. False if it must be asked again.
    /// A fault that chaos has drawn must be one that the cluster can bear as it is now.
    pub(super) fn inject_later(self: &Arc<Self>, fault: Injection, is_drawn: bool) -> bool {
        let (is_admitted, injector) = (self.admit(), self.clone());
        if is_admitted {
            thread::spawn(move || {
                let fault = if is_drawn { injector.bearable(fault) } else { fault };
                if let Err(error) = injector.carry_out(fault) {
                    injector.tally().failed += 1;
                    tracing::warn!(event = "fault_failed", %fault, reason = format!("{error:#}"));
                    say_at(injector.roster.now(), format_args!("cannot {fault}: {error:#}"));
                }
            });
        }
        is_admitted
    }

    fn bearable(&self, fault: Injection) -> Injection {
        if fault.action == Action::Damage {
            self.roster.refresh();
        }
        fault.bearable(self, self.roster.is_whole(), self.roster.is_handing_over())
    }

    /// Takes no more faults.
    pub(super) fn close(&self) {
        self.tally().is_closed = true;
    }

    /// Ends the faults that are signals. Those inside hosts run their time.
    pub(super) fn heal(&self) {
        self.processes.iter().for_each(|processes| processes.heal());
    }

    pub(super) fn tally(&self) -> MutexGuard<'_, Tally> {
        lock(&self.tally)
    }

    fn admit(&self) -> bool {
        let mut tally = self.tally();
        let is_admitted = !tally.is_closed && tally.under_way < MOST_UNDER_WAY;
        tally.under_way += usize::from(is_admitted);
        is_admitted
    }

    fn carry_out(&self, fault: Injection) -> Result<Vec<NodeId>> {
        let began_at = self.roster.now();
        let outcome = self.deliver(fault);
        if let Ok(nodes) = &outcome {
            tracing::warn!(event = "fault_injected", %fault, nodes = nodes.len());
            self.roster.timeline.struck(began_at, fault, nodes, None);
            say_at(began_at, format_args!("fault: {fault}"));
        }
        let (now, mut tally) = (self.roster.now(), self.tally());
        tally.under_way -= 1;
        if outcome.is_ok() {
            tally.injected += 1;
            tally.last_start = Some(now);
            tally.ends.extend(fault.lasts.map(|lasts| now + lasts));
            if tally.ends.len() > MOST_ENDS_KEPT {
                tally.ends.pop_first();
            }
        }
        outcome
    }

    /// Carries the fault out, and keeps no record of it.
    pub(crate) fn deliver(&self, fault: Injection) -> Result<Vec<NodeId>> {
        let resolve = |targets: Targets| targets.resolve(self).map_err(anyhow::Error::msg);
        let (hit, others) = (resolve(fault.targets())?, fault.far_side().map(resolve).transpose()?);
        let (struck, left) = match (&self.processes, fault.action) {
            (Some(processes), action) => action.divide(&hit, &processes.hosts()),
            (None, Action::Damage) => bail!("only the launcher of a host can damage its store"),
            (None, _) => (Vec::new(), hit.clone()),
        };
        if let Some(processes) = self.processes.as_ref().filter(|_| !struck.is_empty()) {
            processes.strike(&struck, &fault);
        }
        if !left.is_empty() {
            let sent = self.send(&Strike { fault, nodes: Some(left), others });
            if struck.is_empty() {
                sent?;
            }
        }
        Ok(hit)
    }

    /// Both ends of a link apply a fault of the network, so it goes to every host. Any other goes
    /// to the hosts of its nodes. One host that takes it is enough.
    fn send(&self, fault: &Strike) -> Result<()> {
        use Action::{Delay, Isolate, Loss, Partition};
        let is_network =
            matches!(fault.fault.action, Isolate | Partition { .. } | Loss { .. } | Delay { .. });
        let nodes: BTreeSet<_> = fault.nodes.iter().flatten().collect();
        let hosts = self.hosts();
        let is_concerned = |id: &HostId| {
            let runs_one = |(host, own): &(HostId, Vec<NodeId>)| {
                host == id && own.iter().any(|node| nodes.contains(node))
            };
            is_network || hosts.iter().any(runs_one)
        };
        let up = self.roster.up();
        let outcomes: Vec<_> = thread::scope(|scope| {
            let concerned = up.iter().filter(|(id, ..)| is_concerned(id));
            let calls: Vec<_> =
                concerned.map(|(_, client, _)| scope.spawn(|| client.fault(fault))).collect();
            calls.into_iter().filter_map(|call| call.join().ok()).collect()
        });
        let best = outcomes.into_iter().min_by_key(Result::is_err);
        Ok(best.context("its hosts are down or paused")?.map(drop)?)
    }
}

impl ClusterView for Injector {
    fn byzantine(&self) -> BTreeSet<NodeId> {
        self.roster.byzantine().clone()
    }

    fn late(&self) -> BTreeSet<NodeId> {
        let (strikes, now) = (self.roster.timeline.strikes(), self.roster.now());
        let is_late = |one: &Strike| one.fault.makes_late() && one.fault.ends_at() > now;
        strikes.into_iter().filter(is_late).flat_map(|one| one.nodes).flatten().collect()
    }

    fn members(&self, shard: ShardId) -> Vec<NodeId> {
        self.roster.members(shard).iter().map(|member| member.id).collect()
    }

    fn leader(&self, shard: ShardId) -> Result<NodeId, String> {
        // Leaders change faster than hosts are asked.
        self.roster.refresh();
        let leader = self.roster.holders(shard).iter().find_map(|host| host.leader);
        leader.ok_or_else(|| format!("no host knows the leader of shard {shard}"))
    }

    fn hosts(&self) -> Vec<(HostId, Vec<NodeId>)> {
        if let Some(processes) = &self.processes {
            return processes.hosts();
        }
        let Some(table) = self.roster.latest_table() else { return Vec::new() };
        let nodes_of = |host| {
            let members = table.shards.iter().flatten();
            members.filter(|member| member.host == host).map(|member| member.id).collect()
        };
        table.hosts.iter().map(|host| (host.id, nodes_of(host.id))).collect()
    }
}
