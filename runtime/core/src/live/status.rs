//! What a host says about itself. Counts run from the start of its process.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use spchain_actors::Role;
use spchain_proto::{Epoch, Height, HostId, Lane, NodeId, Round, ShardId};
use utoipa::ToSchema;

use super::engine::Engine;
use crate::host::{Counters, NodeState};
use crate::net::{self, PeerState};

/// What a host says of itself, its nodes and its shards.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct HostStatus {
    pub id: HostId,
    pub pid: u32,
    /// Milliseconds since 1970. It tells one start of a host from the next.
    pub started_at_ms: u64,
    pub uptime_ms: u64,
    /// False while its first round waits for peers, and while its disk fails.
    pub ready: bool,
    /// That of its newest member table.
    pub epoch: Epoch,
    /// The shards whose ledger it holds.
    pub shards: Vec<ShardStatus>,
    pub nodes: Vec<NodeStatus>,
    pub peers: Vec<PeerView>,
    /// Its advertised address and the reason, while it cannot reach itself there.
    #[schema(required)]
    pub address_failure: Option<String>,
    /// False until its first attempt at that has ended.
    pub is_address_tried: bool,
    pub store: StoreStatus,
    pub counters: Counters,
    #[schema(value_type = net::Counters<u64>, inline)]
    pub network: net::Counters,
    /// In mailboxes or delayed, by lane: control, block, bulk.
    pub waiting_bytes: [usize; 3],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ShardStatus {
    pub shard: ShardId,
    /// The last final block, which may not be durable yet.
    pub height: Height,
    /// The epoch, round and leader of the height after it.
    pub epoch: Epoch,
    pub round: Round,
    #[schema(required)]
    pub leader: Option<NodeId>,
    pub delta_ms: u32,
    pub pool: usize,
    /// Rounds that this host saw skipped.
    pub skipped: u64,
    pub members: usize,
    pub quorum: usize,
    /// The members on this host, and those of them that are running and not isolated.
    pub local_members: usize,
    pub local_voting: usize,
    /// Set while the height is overdue.
    #[schema(required)]
    pub waiting: Option<Waiting>,
}

/// Past a round's deadline, a node had votes from `heard` members.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Waiting {
    pub height: Height,
    pub round: Round,
    pub heard: usize,
    pub quorum: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct NodeStatus {
    pub id: NodeId,
    /// In the newest member table.
    #[schema(required)]
    pub shard: Option<ShardId>,
    pub state: NodeState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub byzantine: Option<String>,
    /// Of all five actors together.
    pub restarts: u64,
    /// Of each actor alone, in the order of the actors' roles, ShardMember first.
    pub actor_restarts: [u64; Role::ALL.len()],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct PeerView {
    pub id: HostId,
    pub address: String,
    pub connected: bool,
    /// In words, with the reason if it is not connected.
    pub state: String,
    #[schema(required)]
    pub round_trip_micros: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct StoreStatus {
    /// Why the disk takes no writes. The host sends nothing meanwhile.
    #[schema(required)]
    pub failure: Option<String>,
    pub syncs: u64,
    /// Whether this start found the records of votes damaged or gone.
    pub amnesia: bool,
}

pub(super) fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

impl Engine {
    pub(super) fn status(&self) -> HostStatus {
        let peer = |peer: net::PeerStatus| PeerView {
            id: HostId(peer.id),
            connected: matches!(peer.state, PeerState::Connected { .. }),
            state: peer.state.to_string(),
            address: peer.address,
            round_trip_micros: peer.round_trip_micros,
        };
        let nodes: Vec<_> =
            (0..self.core.nodes.count()).map(|place| self.node_status(place)).collect();
        let is_probe_over = self.address_failure.has_changed().is_err();
        let address_failure = self.address_failure.borrow().clone();
        HostStatus {
            id: self.core.directory.own,
            pid: std::process::id(),
            started_at_ms: self.started_at_ms,
            uptime_ms: self.now().as_millis() as u64,
            ready: self.is_ready(),
            epoch: self.core.directory.epoch(),
            shards: self
                .core
                .host
                .shards()
                .into_iter()
                .flat_map(|one| self.shard_status(one))
                .collect(),
            peers: self.network.peer_status().into_iter().map(peer).collect(),
            is_address_tried: is_probe_over || address_failure.is_some(),
            address_failure,
            store: StoreStatus {
                failure: self.disk_failure.as_deref().map(str::to_owned),
                syncs: self.store.reader().syncs(),
                amnesia: self.amnesia,
            },
            counters: Counters {
                actor_restarts: nodes.iter().flat_map(|node| node.actor_restarts).sum(),
                node_restarts: nodes.iter().map(|node| node.restarts).sum(),
                byzantine_acts: (self.count_acts)(),
                ..self.core.counters
            },
            network: self.network.counters(),
            waiting_bytes: [Lane::Control, Lane::Block, Lane::Bulk]
                .map(|one| self.core.room.used(one)),
            nodes,
        }
    }

    fn node_status(&self, place: usize) -> NodeStatus {
        let node = self.core.nodes.at(place);
        let (restarts, actor_restarts) = node.restarts();
        NodeStatus {
            id: node.id(),
            shard: self.core.directory.shard_at(place),
            state: self.node_state(place),
            byzantine: node.cast.as_ref().map(|cast| cast.name.to_owned()),
            restarts,
            actor_restarts,
        }
    }

    fn node_state(&self, place: usize) -> NodeState {
        let node = self.core.nodes.at(place);
        match node.state() {
            NodeState::Running if self.core.links.isolates(node.id()) => NodeState::Isolated,
            state => state,
        }
    }

    pub(super) fn shard_status(&self, shard: ShardId) -> Option<ShardStatus> {
        let ledger = self.core.host.ledger(shard)?;
        let (state, seen) = (ledger.state(), self.reporter.seen(shard));
        let (metadata, next) = (state.metadata(), state.height().next());
        let round = if seen.round.0 == next { seen.round.1 } else { Round(0) };
        // A mover's ledger may still be at genesis, and old tables take long to compute again.
        let is_recent = metadata.epoch.plus(2) >= self.core.directory.epoch();
        let committee =
            is_recent.then(|| self.core.host.tables().committee(metadata.epoch, shard).ok());
        let committee = committee.flatten();
        let members = committee.as_ref().map_or(&[][..], |committee| committee.ids());
        let local = || members.iter().filter_map(|node| self.core.directory.place_of(*node));
        let params = self.core.host.verifier().params();
        Some(ShardStatus {
            shard,
            height: state.height(),
            epoch: metadata.epoch,
            round,
            leader: committee.as_ref().map(|committee| state.leader(params, committee, round)),
            delta_ms: metadata.delta_ms,
            pool: self.core.host.pool_size(shard),
            skipped: seen.skipped,
            members: members.len(),
            quorum: committee.as_ref().map_or(0, |committee| committee.quorum()),
            local_members: local().count(),
            local_voting: local().filter(|one| self.node_state(*one) == NodeState::Running).count(),
            waiting: seen.waiting.filter(|waiting| waiting.height == next),
        })
    }
}
