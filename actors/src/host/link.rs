//! What a host's services and its link know of each other.

use std::collections::BTreeSet;

use spchain_proto::internal::{Message, Subject};
use spchain_proto::{NodeId, ShardId};

use super::shared::Host;
use crate::services::Outlines;

/// The runtime's side.
pub trait Linked {
    /// For a message whose writes are durable, after those of other nodes were folded into it.
    fn sign(&self, message: &mut Message);

    /// Whether a long answer was asked of this peer, and is still of use.
    fn awaits(&self, peer: NodeId, subject: (ShardId, Subject)) -> bool;

    /// A peer's slices have made no answer of their subject.
    fn distrust_slices(&self, peer: NodeId);

    fn note_senders(&self, peers: BTreeSet<NodeId>);

    /// Returns whether more traffic is about to come.
    fn note_crowded(&self, is_crowded: bool) -> bool;

    fn members_per_shard(&self) -> usize;
}

impl Linked for Host {
    fn sign(&self, message: &mut Message) {
        if let Message::Votes(votes) = message {
            self.sign_open_votes(votes);
        }
    }

    fn awaits(&self, peer: NodeId, (shard, subject): (ShardId, Subject)) -> bool {
        let Some(replica) = self.replica(shard) else { return false };
        let sync = replica.sync.read();
        let is_open = sync.fetches_on == Some(replica.state().hash());
        !self.suspects().is_faulty(peer, "slice")
            && match subject {
                Subject::Transfers => {
                    let lacks =
                        || replica.assemblies.read().lacks_transfers(&replica.mempool.read());
                    let is_of =
                        |one: &Option<Outlines>| one.as_ref().is_some_and(|one| one.peer == peer);
                    (is_open && is_of(&sync.outline))
                        || is_of(&sync.final_outlines)
                        || (sync.fillers.contains(&peer) && lacks())
                }
                Subject::Block(block) => {
                    sync.awaits_block(peer, block)
                        && sync.outline.is_none()
                        && is_open
                        && replica.blocks.read().get(block).is_none()
                }
                Subject::History => sync.awaits_history(peer),
                Subject::Part(height, index) => sync.awaits_part(peer, height, index),
            }
    }

    fn distrust_slices(&self, peer: NodeId) {
        self.suspects().find_faulty(peer, "slice");
    }

    fn note_senders(&self, peers: BTreeSet<NodeId>) {
        self.link.senders.replace(peers);
    }

    fn note_crowded(&self, is_crowded: bool) -> bool {
        self.link.is_crowded.set(is_crowded);
        self.link.expects_more.take()
    }

    fn members_per_shard(&self) -> usize {
        self.largest_shard()
    }
}

impl Host {
    pub(crate) fn is_hearing_from(&self, peer: NodeId) -> bool {
        self.link.senders.borrow().contains(&peer)
    }
}
