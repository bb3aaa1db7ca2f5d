//! Clients' transfers and requests on their way to an actor.

use std::collections::BTreeMap;
use std::sync::Arc;

use spchain_actors::{Admission, Input, Role};
use spchain_proto::{Invalid, Lane, NodeId, Request, ShardId, Transfer, wire};

use super::engine::Engine;
use super::nodes::ActorId;
use super::{Unavailable, limits};
use crate::net;

impl Engine {
    pub(super) fn submit(&mut self, transfers: Vec<Transfer>) -> Vec<Admission> {
        let mut answers = match self.is_overloaded() {
            true => vec![Admission::Busy; transfers.len()],
            false => self.host.screen(&transfers),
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
            let (bytes, input) = (wire::encoded_len(&bundle), Input::Submit(bundle.clone()));
            match self.hand_over(shard, Role::CrossShardRouter, Lane::Bulk, bytes, input) {
                Some(node) => {
                    self.counters.transfers_accepted += bundle.len() as u64;
                    self.reporter.trail.submitted(node, shard, &bundle);
                }
                None => indices.iter().for_each(|index| answers[*index] = Admission::Busy),
            }
        }
        let busy = answers.iter().filter(|answer| **answer == Admission::Busy).count();
        self.counters.transfers_busy += busy as u64;
        answers
    }

    pub(super) fn request(&mut self, request: Request) -> Result<Result<(), Invalid>, Unavailable> {
        if let Err(reason) = self.host.screen_request(&request) {
            return Ok(Err(reason));
        }
        let (bytes, input) = (wire::encoded_len(&request), Input::Request(Arc::new(request)));
        let node = self.hand_over(ShardId::BEACON, Role::BeaconCommittee, Lane::Bulk, bytes, input);
        node.map(|_| Ok(())).ok_or(Unavailable::Busy)
    }

    /// Whether what a client hands in now would only wait, or be dropped on its way to the peers.
    pub(super) fn is_overloaded(&self) -> bool {
        let backlog = self.network.backlog(net::Lane::Bulk);
        !self.is_ready()
            || self.room.is_half_full(self.directory.own, Lane::Bulk)
            || backlog.fullest > limits::BUSY_QUEUE_SHARE
            || self
                .uplink
                .is_some_and(|link| link.time_to_send(backlog.bytes as _) > limits::BUSY_UPLINK)
    }

    /// Gives an input to the fittest node that runs, a member of `shard` if one is as fit as any.
    fn hand_over(
        &mut self,
        shard: ShardId,
        role: Role,
        lane: Lane,
        bytes: usize,
        input: Input,
    ) -> Option<NodeId> {
        let members = self.directory.places_in(shard).to_vec();
        let mut place = self.fittest(&members, role);
        if place.is_none_or(|member| self.flaws(member, role) > 0) {
            let everybody: Vec<_> = (0..self.nodes.count()).collect();
            let candidates = place.into_iter().chain(self.fittest(&everybody, role));
            place = candidates.min_by_key(|place| self.flaws(*place, role));
        }
        let place = place.filter(|place| self.nodes.at(*place).can_step(role))?;
        let letter = self.room.letter(self.directory.own, lane, bytes, input)?;
        self.post(ActorId { place, role }, &letter).then(|| self.nodes.at(place).id())
    }
}
