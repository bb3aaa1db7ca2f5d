//! Clients' transfers and requests on their way to an actor.

use std::collections::BTreeMap;

use spchain_actors::internal::{Delivery, Mail, RouterMessage};
use spchain_actors::{Admission, Role};
use spchain_proto::{Lane, NodeId, ShardId, Transfer, wire};

use super::{ActorId, Core};

impl Core {
    /// One answer per transfer. `taken` hears of those that a node got.
    pub fn submit(
        &mut self,
        transfers: &[Transfer],
        is_overloaded: bool,
        mut taken: impl FnMut(NodeId, ShardId, &[Transfer]),
    ) -> Vec<Admission> {
        let mut answers = match is_overloaded || self.is_crowded() {
            true => vec![Admission::Busy; transfers.len()],
            false => self.host.screen(transfers),
        };
        let shards = self.host.verifier().shards();
        let mut by_shard: BTreeMap<ShardId, Vec<usize>> = BTreeMap::new();
        for (index, transfer) in transfers.iter().enumerate() {
            if answers[index] == Admission::Accepted {
                by_shard.entry(transfer.sender().shard(shards)).or_default().push(index);
            }
        }
        for (shard, indices) in by_shard {
            let bundle: Vec<_> = indices.iter().map(|index| transfers[*index].clone()).collect();
            let (bytes, mail) = (wire::encoded_len(&bundle), RouterMessage::Submit(bundle.clone()));
            match self.hand_over(shard, bytes, mail.into()) {
                Some(node) => {
                    self.counters.transfers_accepted += bundle.len() as u64;
                    taken(node, shard, &bundle);
                }
                None => indices.iter().for_each(|index| answers[*index] = Admission::Busy),
            }
        }
        let busy = answers.iter().filter(|answer| **answer == Admission::Busy).count();
        self.counters.transfers_busy += busy as u64;
        answers
    }

    /// Whether what a client hands in now would only wait.
    pub fn is_crowded(&self) -> bool {
        self.room.is_half_full(self.directory.own, Lane::Bulk)
    }

    /// Puts what crosses no link into one actor's mailbox. Returns whether it went in.
    pub fn hand(
        &mut self,
        (node, role): (NodeId, Role),
        bytes: usize,
        delivery: Delivery<Mail>,
    ) -> bool {
        let Some(place) = self.directory.place_of(node) else { return false };
        let letter = self.room.letter(self.directory.own, Lane::Bulk, bytes, delivery);
        letter.is_some_and(|letter| self.post(ActorId { place, role }, &letter))
    }

    /// Gives a client's message to the fittest node that runs, a member of `shard` if one is as fit as any.
    pub fn hand_over(&mut self, shard: ShardId, bytes: usize, mail: Mail) -> Option<NodeId> {
        let (members, role) = (self.directory.places_in(shard).to_vec(), mail.role());
        let mut place = self.fittest(&members, role);
        if place.is_none_or(|member| self.flaws(member, role) > 0) {
            let everybody: Vec<_> = (0..self.nodes.count()).collect();
            let candidates = place.into_iter().chain(self.fittest(&everybody, role));
            place = candidates.min_by_key(|place| self.flaws(*place, role));
        }
        let node = place.map(|place| self.nodes.at(place)).filter(|node| node.runs(role))?.id();
        self.hand((node, role), bytes, Delivery::Local(mail)).then_some(node)
    }
}
