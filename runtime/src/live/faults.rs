//! Faults that a host carries out on itself.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::{HostId, NodeId, ShardId};

use super::engine::{Alarm, Engine};
use super::links::Harm;
use super::nodes::ActorId;
use crate::scenario::{Action, Fault, Target};
use crate::store::journal::DiskFault;

/// A fault that starts at once, whatever its `at`. Every host that runs a node of its target must
/// be told; the others may be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HostFault {
    pub fault: Fault,
    /// The nodes of its target. Without them the host looks them up, and two hosts may differ on
    /// who leads.
    #[serde(default)]
    pub nodes: Option<Vec<NodeId>>,
    /// Likewise, the far side of a partition.
    #[serde(default)]
    pub others: Option<Vec<NodeId>>,
}

impl From<Fault> for HostFault {
    fn from(fault: Fault) -> Self {
        Self { fault, nodes: None, others: None }
    }
}

impl Engine {
    pub(super) fn inject(&mut self, order: HostFault) -> Result<Vec<NodeId>, String> {
        let HostFault { fault, nodes, others } = order;
        let nodes = nodes.map_or_else(|| self.resolve(fault.target), Ok)?;
        let places: Vec<_> = nodes.iter().flat_map(|node| self.directory.place_of(*node)).collect();
        let now = self.now();
        let until = fault.lasts.map(|lasts| now + lasts);
        let end = || until.ok_or_else(|| format!("`{}` needs `for`", fault.action.name()));
        match fault.action {
            Action::Kill => {
                for place in &places {
                    let back = self.nodes.at_mut(*place).kill(now, fault.lasts);
                    self.agenda.add(back, Alarm::Attend(*place));
                }
            }
            Action::Pause => {
                let end = end()?;
                for place in &places {
                    self.nodes.at_mut(*place).pause(end);
                    self.agenda.add(end, Alarm::Attend(*place));
                }
            }
            Action::Panic { actor } => {
                for place in &places {
                    let actor = ActorId { place: *place, role: actor.into() };
                    if let Some(mailbox) = self.nodes.mailbox(actor) {
                        mailbox.poisoned = true;
                    }
                }
            }
            Action::Isolate => self.links.add(Harm::Isolate, &nodes, end()?)?,
            Action::Partition { from } => {
                let far =
                    others.map(Ok).or_else(|| from.map(|far| self.resolve(far))).transpose()?;
                self.links.add(Harm::Partition(far.map(FromIterator::from_iter)), &nodes, end()?)?
            }
            Action::Loss { share } => self.links.add(Harm::Loss(share), &nodes, end()?)?,
            Action::Delay { by } => self.links.add(Harm::Delay(by), &nodes, end()?)?,
            Action::DiskFull | Action::DiskFail if places.is_empty() => {}
            Action::DiskFull => self.break_disk(DiskFault::Full, end()?),
            Action::DiskFail => self.break_disk(DiskFault::Failing, end()?),
            Action::Damage => {
                return Err("a host cannot damage its own store: that takes the launcher".into());
            }
        }
        self.counters.faults_injected += 1;
        let node = if let [only] = nodes[..] { Some(only.0) } else { None };
        tracing::warn!(event = "fault_started", %fault, node, nodes_here = places.len());
        if let Some(until) = until {
            self.agenda.add(until, Alarm::Heal(Box::new(fault)));
        }
        Ok(nodes)
    }

    fn break_disk(&mut self, fault: DiskFault, until: Duration) {
        self.disk_switch.set(Some(fault));
        self.disk_broken_until = self.disk_broken_until.max(Some(until));
    }

    pub(super) fn heal(&mut self, fault: &Fault, now: Duration) {
        self.links.heal(now);
        if self.disk_broken_until.take_if(|until| *until <= now).is_some() {
            self.disk_switch.set(None);
        }
        tracing::info!(event = "fault_ended", %fault);
    }

    fn resolve(&self, target: Target) -> Result<Vec<NodeId>, String> {
        let table = self.directory.table();
        let members = table.members();
        let nodes: Vec<_> =
            match target {
                Target::All => members.chain(table.retired()).map(|member| member.id).collect(),
                Target::Node(id) => {
                    self.directory.host_of(NodeId(id)).map(|_| NodeId(id)).into_iter().collect()
                }
                Target::Host(id) => {
                    let there = members.chain(table.retired()).filter(|one| one.host == HostId(id));
                    there.map(|member| member.id).collect()
                }
                Target::Shard(id) => {
                    // The newest table is known some blocks before its committees take over.
                    let shard = ShardId(id);
                    let status = self.shard_status(shard).filter(|status| status.members > 0);
                    let epoch = status.map_or(table.epoch, |status| status.epoch);
                    self.host
                        .tables()
                        .committee(epoch, shard)
                        .map_or(Vec::new(), |one| one.ids().to_vec())
                }
                Target::Leader(id) if table.committee(ShardId(id)).is_none() => Vec::new(),
                Target::Leader(id) => {
                    let leader = self.shard_status(ShardId(id)).and_then(|status| status.leader);
                    let own = self.directory.own;
                    vec![leader.ok_or(format!(
                        "host {own} does not follow shard {id}; ask one that does"
                    ))?]
                }
            };
        if nodes.is_empty() { Err(format!("the cluster has no {target}")) } else { Ok(nodes) }
    }
}
