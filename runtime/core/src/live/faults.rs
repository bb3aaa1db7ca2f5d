//! An operator's faults, on their way to the core or to the disk.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use spchain_proto::{HostId, NodeId, ShardId};
use utoipa::ToSchema;

use super::engine::Engine;
use crate::fault::{Action, Fault, Strike};
use crate::host::ClusterView;
use crate::store::journal::DiskFault;

/// A fault that starts at once. Every host that runs a node of its target must be told; the others
/// may be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct HostFault {
    /// The API takes no `at` but 0s. With `nodes` it may be the time in a scenario that the caller
    /// has waited for.
    #[schema(value_type = crate::fault::FaultEntry)]
    pub fault: Fault,
    /// The nodes of its target. Without them the host looks them up, and two hosts may differ on
    /// who leads.
    #[serde(default)]
    pub nodes: Option<Vec<NodeId>>,
    /// Likewise, the far side of a partition. Only with that action.
    #[serde(default)]
    pub others: Option<Vec<NodeId>>,
}

impl From<Fault> for HostFault {
    fn from(fault: Fault) -> Self {
        Self { fault, nodes: None, others: None }
    }
}

impl From<HostFault> for Strike {
    fn from(HostFault { fault, nodes, others }: HostFault) -> Self {
        Self { fault: fault.into(), nodes, others }
    }
}

impl Engine {
    pub(super) fn inject(&mut self, order: Strike) -> Result<Vec<NodeId>, String> {
        let Strike { fault, nodes, others } = order;
        let nodes = nodes.map_or_else(|| fault.targets().resolve(self), Ok)?;
        let far = match (fault.far_side(), others) {
            (Some(far), None) => Some(far.resolve(self)?),
            (_, others) => others.filter(|_| matches!(fault.action, Action::Partition { .. })),
        };
        let now = self.now();
        let nodes_here = self.core.inject(fault, (&nodes, far.as_deref()), now)?;
        let disk = match fault.action {
            Action::DiskFull => Some(DiskFault::Full),
            Action::DiskFail => Some(DiskFault::Failing),
            _ => None,
        };
        if disk.is_some() && nodes_here > 0 {
            self.disk_switch.set(disk);
            self.disk_broken_until = self.disk_broken_until.max(fault.lasts.map(|one| now + one));
        }
        let node = if let [only] = nodes[..] { Some(only.0) } else { None };
        tracing::warn!(event = "fault_started", %fault, node, nodes_here);
        self.note_fault(fault, &nodes, far);
        Ok(nodes)
    }

    pub(super) fn heal_disk(&mut self) {
        let now = self.now();
        if self.disk_broken_until.take_if(|until| *until <= now).is_some() {
            self.disk_switch.set(None);
        }
    }
}

impl ClusterView for Engine {
    fn hosts(&self) -> Vec<(HostId, Vec<NodeId>)> {
        let (table, mut hosts) = (self.core.directory.table(), BTreeMap::<_, Vec<_>>::new());
        for member in table.members().chain(table.retired()) {
            hosts.entry(member.host).or_default().push(member.id);
        }
        Vec::from_iter(hosts)
    }

    /// The newest table is known some blocks before its committees take over.
    fn members(&self, shard: ShardId) -> Vec<NodeId> {
        let status = self.shard_status(shard).filter(|status| status.members > 0);
        let epoch = status.map_or(self.core.directory.epoch(), |status| status.epoch);
        self.core.host.tables().committee(epoch, shard).map_or(Vec::new(), |one| one.ids().to_vec())
    }

    fn leader(&self, shard: ShardId) -> Result<NodeId, String> {
        let own = self.core.directory.own;
        let leader = self.shard_status(shard).and_then(|status| status.leader);
        leader.ok_or_else(|| format!("host {own} does not follow shard {shard}; ask one that does"))
    }
}
