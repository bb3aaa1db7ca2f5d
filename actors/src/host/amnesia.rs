//! What the store says of a node that has lost its record of votes.

use spchain_proto::{Epoch, NodeId, Position};

use super::shared::Host;
use crate::store::{Amnesia, Record, RecordKey, VoteRecord};

impl Amnesia {
    /// Whether the node may have signed in this epoch before it forgot.
    pub(crate) fn binds(self, epoch: Epoch) -> bool {
        match self {
            Self::Unbounded => true,
            Self::Through(last) => epoch <= last,
        }
    }
}

impl Host {
    /// Whether the node is a member that casts no vote of its own here, because it lost its records.
    pub(crate) fn abstains(&self, node: NodeId, at: &Position) -> bool {
        let amnesia = self.store().record(RecordKey::Amnesia(node));
        let Some(&Record::Amnesia(amnesia)) = amnesia.as_deref() else { return false };
        let bound = match self.store().record(RecordKey::Votes(node, at.shard)).as_deref() {
            Some(Record::Votes(floor)) => {
                floor.height > at.height
                    && *floor == VoteRecord { height: floor.height, ..VoteRecord::default() }
            }
            _ => amnesia.binds(at.epoch),
        };
        let committee = self.tables().committee(at.epoch, at.shard);
        bound
            && at.epoch >= self.oldest_epoch()
            && committee.is_ok_and(|one| one.place(node).is_some())
    }
}
