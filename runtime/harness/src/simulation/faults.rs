//! Plans a scenario's faults, finds their targets, and keeps their record.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spchain_proto::{HostId, NodeId, Round, ShardId};
use spchain_runtime_core::fault::Device;
use spchain_runtime_core::sim::calendar::nanos;
use spchain_runtime_core::sim::disk::Loss;
use spchain_runtime_core::sim::{Shape, Station};
use spchain_runtime_core::testnet;

use super::{Chore, Settings, Simulation};
use crate::scenario::{Action, AnyAction, ClusterView, Fault, Injection, Target, Targets};
use crate::timeline::Restart;

/// How long the launcher takes to bring back a host that has ended.
const LAUNCHER_DELAY: Duration = Duration::from_millis(500);

/// A fault that has begun and not ended.
pub(crate) struct Ongoing {
    action: Action,
    word: AnyAction,
    makes_late: bool,
    pub nodes: Vec<NodeId>,
    /// Those that it holds whole.
    computers: Vec<Station>,
}

impl Simulation {
    /// Plans a fault. One whose time has passed begins at the next tick.
    pub fn inject(&mut self, fault: Fault) {
        self.inject_any(fault.into());
    }

    /// Like [`Self::inject`], for a fault of any kind.
    #[doc(hidden)]
    pub fn inject_any(&mut self, injection: Injection) {
        self.plan(nanos(injection.at), Chore::Begin(injection));
    }

    /// Sets the rate of a node's clock or processor for the whole run. That is how the machine is
    /// built, so no fault is counted, and no lateness excused.
    pub(crate) fn equip(&mut self, node: NodeId, (device, rate): (Device, f64)) {
        let injection = Injection::at_rate(device, rate, Target::Node(node.0));
        self.world.strike(injection, (&[node], None), &mut self.observer);
    }

    /// From now on each fault is held to what the promises cover as it begins.
    pub fn keep_faults_bearable(&mut self) {
        self.bears_faults = true;
    }

    pub(super) fn begin_fault(&mut self, mut injection: Injection) {
        if self.bears_faults {
            injection = injection.bearable(self, self.is_whole(), self.is_handing_over());
        }
        let (fault, losses) = (injection.fault, self.world.losses.len());
        let nodes_of = |targets: Targets| targets.resolve(self).unwrap_or_default();
        let (mut nodes, far) = (nodes_of(injection.targets()), injection.far_side().map(nodes_of));
        let ids = Vec::from_iter(nodes.iter().map(|node| node.0));
        self.observer.trace.line(nanos(self.now()), format_args!("fault: {injection}, on {ids:?}"));
        self.timeline().struck(self.now(), injection, &nodes, far.as_deref());
        self.observer.faults.injected += 1;
        self.last_fault_at = Some(self.now());
        let computers = self.world.strike(injection, (&nodes, far.as_deref()), &mut self.observer);
        let held = self
            .world
            .residents
            .iter()
            .filter(|one| computers.binary_search(&one.computer).is_ok());
        for resident in held {
            nodes.push(resident.node);
            if self.world.losses[losses..].iter().any(|(_, loss)| *loss == Loss::Votes) {
                self.observer.checker.forgot(resident.node);
            }
        }
        if !matches!(fault.action, Action::Panic { .. }) {
            let (word, makes_late) = (injection.word(), injection.makes_late());
            self.hold(
                Ongoing { action: fault.action, word, makes_late, nodes, computers },
                fault.lasts,
            );
        }
    }

    /// A host has given up, and is started again.
    pub(super) fn revive(&mut self, computer: Station) {
        let nodes = self.world.nodes_by_computer().nth(computer.index()).unwrap_or_default();
        let (action, word) = (Action::Kill, AnyAction::Plain(Action::Kill.name()));
        self.hold(
            Ongoing { action, word, makes_late: false, nodes, computers: vec![computer] },
            None,
        );
    }

    fn hold(&mut self, fault: Ongoing, lasts: Option<Duration>) {
        let (number, end) =
            (self.chores, nanos(self.now()) + nanos(lasts.unwrap_or(LAUNCHER_DELAY)));
        self.ongoing.insert(number, fault);
        self.plan(end, Chore::End(number));
        self.note_hindered();
    }

    pub(super) fn end_fault(&mut self, number: u64) {
        let Some(Ongoing { action, word, computers, .. }) = self.ongoing.remove(&number) else {
            return;
        };
        let now = self.now();
        self.observer.trace.line(nanos(now), format_args!("fault over: {word}"));
        self.last_fault_at = Some(now);
        self.world.network.faults().heal(now);
        for computer in computers {
            if self.world.mend(computer, action) {
                self.observer.faults.host_restarts += 1;
                let noun = if self.world.shape == Shape::HostPerNode { "node" } else { "host" };
                self.timeline().restart(now, Restart::Host, format!("{noun} {}", computer.0));
            }
        }
    }
}

impl ClusterView for Simulation {
    /// Those of a live run, in either shape.
    fn hosts(&self) -> Vec<(HostId, Vec<NodeId>)> {
        let Settings { nodes, shards, processes, ref joins, .. } = self.settings;
        let newcomers =
            (0..joins.len() as u32).map(|new| (NodeId(nodes + new), HostId(processes + new)));
        let mut hosts = BTreeMap::<_, Vec<_>>::new();
        for (node, host) in
            testnet::deal(nodes, shards, processes).into_iter().flatten().chain(newcomers)
        {
            hosts.entry(host).or_default().push(node);
        }
        Vec::from_iter(hosts)
    }

    fn members(&self, shard: ShardId) -> Vec<NodeId> {
        let committee = (shard.0 < self.settings.shards).then(|| self.committee(shard));
        committee.map_or(Vec::new(), |committee| committee.ids().to_vec())
    }

    fn byzantine(&self) -> BTreeSet<NodeId> {
        self.observer.checker.byzantine().iter().copied().collect()
    }

    fn late(&self) -> BTreeSet<NodeId> {
        let hindering = self.ongoing.values().filter(|fault| fault.makes_late);
        hindering.flat_map(|fault| fault.nodes.iter().copied()).collect()
    }

    /// Before any round has begun, that of the first.
    fn leader(&self, shard: ShardId) -> Result<NodeId, String> {
        Ok(self.observer.leader(shard).unwrap_or_else(|| {
            let ledger = self.verifier.genesis_ledger(shard);
            ledger.state().leader(&self.settings.params, self.committee(shard), Round(0))
        }))
    }
}
