//! What only an operator can mend, and what shows the cause.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use spchain_actors::{Event, RecordKey, Store};
use spchain_proto::{HostId, NodeId, ShardId, State, Timing};
use utoipa::ToSchema;

use super::engine::Engine;
use super::{Batches, Sendings, Waiting};
use crate::fault::{Injection, Strike};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Concerns {
    /// The hosts that ran twice at one time, since this process began.
    pub duplicates: Vec<Duplicate>,
    pub stalls: Vec<Stall>,
    /// The injected faults that this host keeps up.
    #[serde(default)]
    pub faults: Vec<Strike>,
    /// For each shard whose ledger it holds.
    #[serde(default)]
    pub batches: Vec<Batches>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Duplicate {
    pub host: HostId,
    /// Where the second process called from.
    #[schema(value_type = String)]
    pub address: SocketAddr,
}

/// A shard in which nodes of this host lost their record of votes, and too few members vote
/// for it to go on without them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Stall {
    pub shard: ShardId,
    pub nodes: Vec<NodeId>,
    pub answered: usize,
    pub needed: usize,
}

impl Engine {
    fn has_lost_votes(&self, node: NodeId, shard: ShardId) -> bool {
        self.store.record(RecordKey::Amnesia(node)).is_some()
            && self.store.record(RecordKey::Votes(node, shard)).is_none()
    }

    pub(super) fn note_stall(&mut self, node: NodeId, event: &Event) {
        if let &Event::Waiting { at, heard, quorum } = event
            && self.has_lost_votes(node, at.shard)
        {
            let waiting = Waiting { height: at.height, round: at.round, heard, quorum };
            self.stalls.insert(at.shard, waiting);
        } else if let Event::Final(done) = event {
            let (now, timing) = (self.now(), self.timing(done.ledger.state()));
            let header = &done.head.header;
            self.reporter.sendings.entry(header.shard).or_default().note(now, header, &timing);
        }
    }

    fn timing(&self, state: &State) -> Timing {
        self.core.host.verifier().params().timing(state.metadata().delta_ms)
    }

    fn batches(&self, shard: ShardId) -> Option<Batches> {
        let (ledger, none) = (self.core.host.ledger(shard)?, Sendings::default());
        let sendings = self.reporter.sendings.get(&shard).unwrap_or(&none);
        Some(sendings.batches(self.now(), ledger.state().head(), &self.timing(ledger.state())))
    }

    /// Keeps a fault among the concerns until it ends.
    pub(super) fn note_fault(
        &mut self,
        fault: Injection,
        nodes: &[NodeId],
        far: Option<Vec<NodeId>>,
    ) {
        let lasting = Strike { fault, nodes: Some(nodes.to_vec()), others: far };
        self.reporter.faults.extend(fault.lasts.map(|_| lasting));
    }

    /// `None` once the shard has moved on, or the nodes have a record again.
    fn stall(&self, shard: ShardId, waiting: &Waiting) -> Option<Stall> {
        let ledger = self.core.host.ledger(shard)?;
        let state = Some(ledger.state()).filter(|state| state.height().next() == waiting.height)?;
        let committee = self.core.host.tables().committee(state.metadata().epoch, shard).ok()?;
        let mut nodes = committee.ids().to_vec();
        nodes.retain(|node| self.has_lost_votes(*node, shard));
        (!nodes.is_empty()).then_some(Stall {
            shard,
            nodes,
            answered: waiting.heard,
            needed: waiting.quorum,
        })
    }

    pub(super) fn concerns(&self) -> Concerns {
        let duplicate = |(host, address)| Duplicate { host: HostId(host), address };
        Concerns {
            duplicates: self.network.duplicates().into_iter().map(duplicate).collect(),
            stalls: self.stalls.iter().filter_map(|(shard, one)| self.stall(*shard, one)).collect(),
            faults: self.reporter.faults.clone(),
            batches: self
                .core
                .host
                .shards()
                .into_iter()
                .flat_map(|one| self.batches(one))
                .collect(),
        }
    }
}
