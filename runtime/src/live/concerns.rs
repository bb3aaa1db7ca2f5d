//! What only an operator can mend.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use spchain_actors::{Event, RecordKey, Store};
use spchain_proto::{HostId, NodeId, ShardId};

use super::Waiting;
use super::engine::Engine;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Concerns {
    /// The hosts that ran twice at one time, since this process began.
    pub duplicates: Vec<Duplicate>,
    pub stalls: Vec<Stall>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Duplicate {
    pub host: HostId,
    /// Where the second process called from.
    pub address: SocketAddr,
}

/// A shard in which nodes of this host lost their record of votes, and too few members tell them
/// how far the chain goes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
        }
    }

    /// `None` once the shard has moved on, or the nodes have a record again.
    fn stall(&self, shard: ShardId, waiting: &Waiting) -> Option<Stall> {
        let ledger = self.core.host.ledger(shard)?;
        let state = Some(ledger.state()).filter(|state| state.height().next() == waiting.height)?;
        let committee = self.core.host.tables().committee(state.book().epoch, shard).ok()?;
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
        }
    }
}
