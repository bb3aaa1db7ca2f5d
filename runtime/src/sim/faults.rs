//! Carries out a scenario's faults.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::Rng;
use spchain_proto::{NodeId, Round, ShardId};

use super::calendar::nanos;
use super::network::Impairment;
use super::{Chore, Settings, Simulation, Station};
use crate::scenario::{Action, Fault, Target};
use crate::testnet;
use crate::timeline::Restart;

/// How long a supervisor takes to bring back a node that was killed with no `for`.
const SUPERVISOR_DELAY: Duration = Duration::from_millis(500);

/// A fault that has begun and not ended.
pub(super) struct Ongoing {
    action: Action,
    pub stations: Vec<Station>,
}

impl Simulation {
    /// Plans a fault. One whose time has passed begins at the next tick.
    pub fn inject(&mut self, fault: Fault) {
        self.plan(nanos(fault.at), Chore::Begin(fault));
    }

    fn nodes_of(&self, target: Target) -> Vec<NodeId> {
        let all = self.computers.iter().map(|computer| computer.node);
        let known = |shard: u32| Some(ShardId(shard)).filter(|_| shard < self.settings.shards);
        match target {
            Target::Node(node) => vec![NodeId(node)],
            Target::Host(host) => {
                let Settings { nodes, shards, processes, .. } = self.settings;
                let seats = testnet::deal(nodes, shards, processes).into_iter().flatten();
                seats.filter(|(_, home)| home.0 == host).map(|(node, _)| node).collect()
            }
            Target::Shard(shard) => known(shard)
                .map_or(Vec::new(), |shard| self.observer.checker.committee(shard).ids().to_vec()),
            Target::Leader(shard) => {
                Vec::from_iter(known(shard).and_then(|shard| self.leader(shard)))
            }
            Target::All => all.collect(),
        }
    }

    /// Before any round has begun, that of the first.
    fn leader(&self, shard: ShardId) -> Option<NodeId> {
        self.observer.leader(shard).or_else(|| {
            let (ledger, committee) =
                (self.verifier.genesis_ledger(shard), self.observer.checker.committee(shard));
            Some(ledger.state().leader(&self.settings.params, committee, Round(0)))
        })
    }

    /// By station, whether the target holds it.
    fn side(&self, target: Target) -> Vec<bool> {
        let nodes: BTreeSet<_> = self.nodes_of(target).into_iter().collect();
        self.computers.iter().map(|computer| nodes.contains(&computer.node)).collect()
    }

    pub(super) fn begin_fault(&mut self, fault: Fault) {
        let (now, side) = (self.network.now(), self.side(fault.target));
        let stations: Vec<_> =
            (0..).map(Station).zip(&side).filter(|(_, hit)| **hit).map(|(one, _)| one).collect();
        self.observer.trace.line(now, format_args!("fault: {fault}, on {stations:?}"));
        self.timeline().fault(self.now(), fault, fault.lasts);
        self.faults.injected += 1;
        self.last_fault_at = Some(self.now());
        let number = self.faults.injected as usize;
        let impairment = match fault.action {
            Action::Isolate => Some(Impairment::Cut(side, vec![true; self.computers.len()])),
            Action::Partition { from } => {
                let other = from.map_or_else(|| vec![true; side.len()], |from| self.side(from));
                let other = other.iter().zip(&side).map(|(there, here)| *there && !here).collect();
                Some(Impairment::Cut(side, other))
            }
            Action::Loss { share } => Some(Impairment::Loss(side, share.clamp(0.0, 1.0))),
            Action::Delay { by } => Some(Impairment::Delay(side, nanos(by))),
            action => {
                stations.iter().for_each(|station| self.strike(*station, action));
                None
            }
        };
        if let Some(impairment) = impairment {
            self.network.impair(number, impairment, now);
        }
        if !matches!(fault.action, Action::Panic { .. }) {
            self.ongoing.insert(number, Ongoing { action: fault.action, stations });
            self.plan(now + nanos(fault.lasts.unwrap_or(SUPERVISOR_DELAY)), Chore::End(number));
        }
    }

    fn strike(&mut self, station: Station, action: Action) {
        if matches!(action, Action::Kill | Action::Damage) {
            self.power_off(station);
        }
        let computer = &mut self.computers[station.index()];
        match action {
            Action::Damage => {
                computer.disk.damage(computer.node, self.random.gen_bool(0.5));
                self.observer.checker.forgot(computer.node);
            }
            Action::Pause => computer.pauses += 1,
            Action::DiskFull | Action::DiskFail => computer.disk_faults += 1,
            Action::Panic { actor } => {
                let Some(process) = &mut computer.process else { return };
                process.panic(actor.into());
                let text = format!("{actor} of node {}", computer.node);
                self.faults.actor_restarts += 1;
                self.timeline().restart(self.now(), Restart::Actor, text);
                self.network.visit(station, 0);
            }
            _ => {}
        }
    }

    pub(super) fn end_fault(&mut self, number: usize) {
        let Some(Ongoing { action, stations }) = self.ongoing.remove(&number) else { return };
        let now = self.network.now();
        self.observer
            .trace
            .line(now, format_args!("fault over: {}, on {stations:?}", action.name()));
        self.last_fault_at = Some(self.now());
        self.network.heal(number, now);
        for station in stations {
            let computer = &mut self.computers[station.index()];
            match action {
                Action::Pause => computer.pauses -= 1,
                Action::DiskFull | Action::DiskFail => computer.disk_faults -= 1,
                Action::Kill | Action::Damage => {
                    let text = format!("node {}", computer.node);
                    if self.power_on(station) {
                        self.faults.host_restarts += 1;
                        self.timeline().restart(self.now(), Restart::Host, text);
                    }
                }
                _ => {}
            }
            self.network.visit(station, 0);
        }
    }
}
