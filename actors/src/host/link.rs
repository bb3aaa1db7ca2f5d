//! What a host's services and its link know of each other.

use std::collections::BTreeSet;

use spchain_proto::internal::{Message, Subject};
use spchain_proto::{NodeId, ShardId};

use super::shared::Host;
use crate::services::Awaited;

/// The runtime's side.
pub trait Linked {
    /// For a message whose writes are durable, after those of other nodes were folded into it.
    fn sign(&self, message: &mut Message);

    /// Whether a long answer was asked of this peer, and is still of use.
    fn awaits(&self, peer: NodeId, subject: (ShardId, Subject)) -> bool;

    /// A peer's slices have made no answer of their subject.
    fn distrust_slices(&self, peer: NodeId);

    /// All the answers that are being pulled, and those that have just been given up.
    fn note_pulls(
        &self,
        coming: BTreeSet<(NodeId, (ShardId, Subject))>,
        broken_off: Vec<(NodeId, (ShardId, Subject))>,
    );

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
        let has_block =
            || sync.wanted_block().is_some_and(|block| replica.blocks.read().get(block).is_some());
        let is_open = || sync.fetches_on == Some(replica.state().hash());
        !self.suspects().is_faulty(peer, "slice")
            && !self.link.broken_off.borrow().contains(&(peer, (shard, subject)))
            && match subject {
                Subject::Transfers => {
                    let lacks =
                        || replica.assemblies.read().lacks_transfers(&replica.mempool.read());
                    (sync.outlines.contains_key(&peer) && is_open() && !has_block())
                        || sync.final_outlines.as_ref().is_some_and(|all| all.peer == peer)
                        || (sync.fillers.contains(&peer) && lacks())
                }
                Subject::Block(block) => {
                    sync.awaits_block(peer, block) && is_open() && !has_block()
                }
                Subject::History => sync.awaits_history(peer),
                Subject::Part(height, index) => sync.awaits_part(peer, height, index),
            }
    }

    fn distrust_slices(&self, peer: NodeId) {
        self.suspects().find_faulty(peer, "slice");
    }

    fn note_pulls(&self, coming: BTreeSet<Awaited>, broken_off: Vec<Awaited>) {
        self.link.coming.replace(coming);
        let mut all = self.link.broken_off.borrow_mut();
        all.extend(broken_off);
        all.retain(|(_, (shard, _))| self.replica(*shard).is_some());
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
    pub(crate) fn is_hearing(&self, peer: NodeId, subject: (ShardId, Subject)) -> bool {
        self.link.coming.borrow().contains(&(peer, subject))
    }
}
