//! Takes a fault to the cores, the computers or the wires.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::Rng;
use rand::seq::SliceRandom;
use spchain_proto::{HostId, NodeId, ShardId};

use super::{Shape, Station, Witness, World, disk};
use crate::fault::{Action, Corruption, Device, Injection, StoreFile};

impl World {
    /// Starts a fault on `nodes`; `far` is the other side of a partition. Returns the computers
    /// that it holds until [`Self::mend`].
    pub fn strike(
        &mut self,
        injection: Injection,
        (nodes, far): (&[NodeId], Option<&[NodeId]>),
        witness: &mut impl Witness,
    ) -> Vec<Station> {
        use Action::*;
        let fault = injection.fault;
        let now = Duration::from_nanos(self.network.now());
        if let Some((device, _)) = injection.speed {
            let struck = self.change_speed(injection, nodes, now);
            return if device == Device::Clock { struck } else { Vec::new() };
        }
        let hosts: Vec<_> = (0..).map(HostId).zip(self.nodes_by_computer()).collect();
        let (whole, left) = fault.action.divide(nodes, &hosts);
        let left_set = BTreeSet::from_iter(&left);
        let partly = hosts.iter().filter(|(_, own)| own.iter().any(|one| left_set.contains(one)));
        let mut partly: Vec<_> = partly.map(|(host, _)| Station(host.0)).collect();
        let mut held: Vec<_> = whole.into_iter().map(|host| Station(host.0)).collect();
        match (fault.action, self.shape) {
            (DiskFull | DiskFail, _) => held = std::mem::take(&mut partly),
            // Thousands of cores need not each keep the list of nodes.
            (Isolate | Partition { .. } | Loss { .. } | Delay { .. }, Shape::HostPerNode) => {
                let until = now.saturating_add(fault.lasts.unwrap_or_default());
                self.network.faults().add(fault.action, (nodes, far), until);
                partly.clear();
            }
            (Isolate | Partition { .. } | Loss { .. } | Delay { .. }, Shape::SharedHosts) => {
                partly = (0..hosts.len() as u32).map(Station).collect();
            }
            _ => {}
        }
        for station in partly {
            if let Some(process) = &mut self.computers[station.index()].process {
                // As live, a host may have too many faults in force to take another.
                _ = process.core.inject(injection, (&left, far), now);
                self.network.visit(station, 0);
            }
        }
        for station in held.iter().copied() {
            if matches!(fault.action, Kill | Damage) {
                self.power_off(station, witness);
            }
            let computer = &mut self.computers[station.index()];
            match fault.action {
                Damage => self.damage(station, injection, &hosts[station.index()].1),
                Pause => computer.pauses += 1,
                DiskFull | DiskFail => computer.disk_faults += 1,
                _ => {}
            }
        }
        held
    }

    /// Returns the computers of these nodes.
    fn change_speed(
        &mut self,
        mut fault: Injection,
        nodes: &[NodeId],
        now: Duration,
    ) -> Vec<Station> {
        fault.fault.at = now;
        let mut struck = BTreeMap::<Station, Vec<NodeId>>::new();
        for node in nodes {
            struck.entry(self.residents[node.0 as usize].computer).or_default().push(*node);
        }
        for (station, nodes) in &struck {
            let computer = &mut self.computers[station.index()];
            computer.speeds.retain(|(old, _)| old.ends_at() > now);
            computer.speeds.push((fault, nodes.clone()));
            computer.process.iter_mut().for_each(|one| one.change_speed(fault, nodes, now));
            self.network.visit(*station, 0);
        }
        struck.into_keys().collect()
    }

    fn damage(&mut self, station: Station, injection: Injection, nodes: &[NodeId]) {
        let all = ShardId::all(self.verifier.shards());
        let (disk, random) = (&mut self.computers[station.index()].disk, &mut self.random);
        let (how, mut files) = match injection.corruption {
            Some(how) => (how, injection.files()),
            None if injection.spares_votes => (Corruption::Rollback, vec![StoreFile::Blocks]),
            None => {
                disk.damage(nodes, random.gen_bool(0.5));
                return self.losses.push((station, disk::Loss::Votes));
            }
        };
        let shards = Vec::from_iter(all.filter(|shard| disk.ledger(*shard).is_some()));
        let shard = shards.choose(random).copied().unwrap_or(ShardId::BEACON);
        files.shuffle(random);
        let loss =
            files.into_iter().find_map(|file| disk.corrupt((how, file), (nodes, shard), random));
        self.losses.extend(loss.map(|loss| (station, loss)));
    }

    /// Ends a fault on a computer that it held. Returns whether that started its process.
    pub fn mend(&mut self, station: Station, action: Action) -> bool {
        let computer = &mut self.computers[station.index()];
        match action {
            Action::Kill | Action::Damage => return self.power_on(station),
            Action::Pause => computer.pauses -= 1,
            Action::DiskFull | Action::DiskFail => computer.disk_faults -= 1,
            _ => {}
        }
        self.network.visit(station, 0);
        false
    }

    pub fn nodes_by_computer(&self) -> impl Iterator<Item = Vec<NodeId>> {
        let node = |station: &Station| self.residents[station.index()].node;
        self.computers.iter().map(move |computer| computer.residents.iter().map(node).collect())
    }
}
