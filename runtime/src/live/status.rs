//! What a host says about itself. Counts run from the start of its process.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use spchain_actors::Role;
use spchain_proto::{Epoch, Height, HostId, Lane, NodeId, Round, ShardId};

use super::engine::Engine;
use crate::net::{self, PeerState};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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
    pub address_failure: Option<String>,
    /// False until its first attempt at that has ended.
    pub is_address_tried: bool,
    pub store: StoreStatus,
    pub counters: Counters,
    pub network: net::Counters,
    /// In mailboxes or delayed, by lane: control, block, bulk.
    pub waiting_bytes: [usize; 3],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShardStatus {
    pub shard: ShardId,
    /// The last final block, which may not be durable yet.
    pub height: Height,
    /// The epoch, round and leader of the height after it.
    pub epoch: Epoch,
    pub round: Round,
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
    pub waiting: Option<Waiting>,
}

/// Past a round's deadline, a node had votes from `heard` members.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waiting {
    pub height: Height,
    pub round: Round,
    pub heard: usize,
    pub quorum: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: NodeId,
    /// In the newest member table.
    pub shard: Option<ShardId>,
    pub state: NodeState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub byzantine: Option<String>,
    /// Of all five actors together.
    pub restarts: u64,
    /// Of each actor alone, in the order of [`Role::ALL`].
    pub actor_restarts: [u64; Role::ALL.len()],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Running,
    /// One of its actors waits for its restart.
    Restarting,
    Down,
    Paused,
    Isolated,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerView {
    pub id: HostId,
    pub address: String,
    pub connected: bool,
    /// In words, with the reason if it is not connected.
    pub state: String,
    pub round_trip_micros: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StoreStatus {
    /// Why the disk takes no writes. The host sends nothing meanwhile.
    pub failure: Option<String>,
    pub syncs: u64,
    /// Whether this start found the records of votes damaged or gone.
    pub amnesia: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    pub actor_failures: u64,
    pub actor_restarts: u64,
    pub node_restarts: u64,
    pub faults_injected: u64,
    pub byzantine_acts: u64,
    pub steps: u64,
    pub inputs: u64,
    /// Time spent in actors' steps.
    pub step_micros: u64,
    pub messages_sent: u64,
    /// Sends that were folded into another.
    pub messages_absorbed: u64,
    /// Envelopes from other hosts.
    pub messages_received: u64,
    /// For lack of room, by lane: control, block, bulk.
    pub messages_dropped: [u64; 3],
    /// Copies that an injected fault took.
    pub messages_lost: u64,
    /// Those that did not decode, or spoke for a node of another host.
    pub messages_refused: u64,
    pub transfers_accepted: u64,
    pub transfers_busy: u64,
    pub transfers_debited: u64,
    pub transfers_credited: u64,
    pub blocks_final: u64,
    pub rounds_skipped: u64,
    pub votes: u64,
    /// What an actor found invalid.
    pub refusals: u64,
    pub evidence: u64,
    pub forks: u64,
    pub snapshots_installed: u64,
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
        let nodes: Vec<_> = (0..self.nodes.count()).map(|place| self.node_status(place)).collect();
        let is_probe_over = self.address_failure.has_changed().is_err();
        let address_failure = self.address_failure.borrow().clone();
        HostStatus {
            id: self.directory.own,
            pid: std::process::id(),
            started_at_ms: self.started_at_ms,
            uptime_ms: self.now().as_millis() as u64,
            ready: self.is_ready(),
            epoch: self.directory.epoch(),
            shards: self.host.shards().into_iter().flat_map(|one| self.shard_status(one)).collect(),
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
                byzantine_acts: self.coalition.total_acts(),
                ..self.counters
            },
            network: self.network.counters(),
            waiting_bytes: [Lane::Control, Lane::Block, Lane::Bulk].map(|one| self.room.used(one)),
            nodes,
        }
    }

    fn node_status(&self, place: usize) -> NodeStatus {
        let node = self.nodes.at(place);
        let (restarts, actor_restarts) = node.restarts();
        NodeStatus {
            id: node.id(),
            shard: self.directory.shard_at(place),
            state: self.node_state(place),
            byzantine: node.behaviour().map(String::from),
            restarts,
            actor_restarts,
        }
    }

    fn node_state(&self, place: usize) -> NodeState {
        let node = self.nodes.at(place);
        match node.state() {
            NodeState::Running if self.links.isolates(node.id()) => NodeState::Isolated,
            state => state,
        }
    }

    pub(super) fn shard_status(&self, shard: ShardId) -> Option<ShardStatus> {
        let ledger = self.host.ledger(shard)?;
        let (state, seen) = (ledger.state(), self.reporter.seen(shard));
        let (book, next) = (state.book(), state.height().next());
        let round = if seen.round.0 == next { seen.round.1 } else { Round(0) };
        // A mover's ledger may still be at genesis, and old tables take long to compute again.
        let is_recent = book.epoch.plus(2) >= self.directory.epoch();
        let committee = is_recent.then(|| self.host.tables().committee(book.epoch, shard).ok());
        let committee = committee.flatten();
        let members = committee.as_ref().map_or(&[][..], |committee| committee.ids());
        let local = || members.iter().filter_map(|node| self.directory.place_of(*node));
        let params = self.host.verifier().params();
        Some(ShardStatus {
            shard,
            height: state.height(),
            epoch: book.epoch,
            round,
            leader: committee.as_ref().map(|committee| state.leader(params, committee, round)),
            delta_ms: book.delta_ms,
            pool: self.host.pool_size(shard),
            skipped: seen.skipped,
            members: members.len(),
            quorum: committee.as_ref().map_or(0, |committee| committee.quorum()),
            local_members: local().count(),
            local_voting: local().filter(|one| self.node_state(*one) == NodeState::Running).count(),
            waiting: seen.waiting.filter(|waiting| waiting.height == next),
        })
    }
}
