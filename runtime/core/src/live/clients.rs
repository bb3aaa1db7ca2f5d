//! Clients' transfers and requests on their way to the core.

use std::sync::Arc;

use spchain_actors::Admission;
use spchain_actors::internal::BeaconMessage;
use spchain_proto::{Invalid, Request, ShardId, Transfer, wire};

use super::engine::Engine;
use super::{Unavailable, limits};
use crate::net;

impl Engine {
    pub(super) fn submit(&mut self, transfers: &[Transfer]) -> Vec<Admission> {
        let (is_overloaded, trail) = (self.is_overloaded(), &mut self.reporter.trail);
        self.core
            .submit(transfers, is_overloaded, |node, shard, all| trail.submitted(node, shard, all))
    }

    pub(super) fn submit_sparingly(&mut self, transfers: &[Transfer]) -> Vec<Admission> {
        let (host, verifier) = (&self.core.host, self.core.host.verifier());
        let half = verifier.params().pool_transfers as usize / 2;
        let has_room =
            |one: &Transfer| host.pool_size(one.sender().shard(verifier.shards())) < half;
        let rooms: Vec<_> = transfers.iter().map(has_room).collect();
        let open = transfers.iter().zip(&rooms).filter(|(_, room)| **room);
        let mut answers =
            self.submit(&Vec::from_iter(open.map(|(one, _)| one.clone()))).into_iter();
        let answer = |room: bool| room.then(|| answers.next()).flatten().unwrap_or(Admission::Busy);
        rooms.into_iter().map(answer).collect()
    }

    pub(super) fn request(&mut self, request: Request) -> Result<Result<(), Invalid>, Unavailable> {
        if let Err(reason) = self.core.host.screen_request(&request) {
            return Ok(Err(reason));
        }
        let (bytes, mail) = (wire::encoded_len(&request), BeaconMessage::Submit(Arc::new(request)));
        let node = self.core.hand_over(ShardId::BEACON, bytes, mail.into());
        node.map(|_| Ok(())).ok_or(Unavailable::Busy)
    }

    /// Whether what a client hands in now would only wait, or be dropped on its way to the peers.
    pub(super) fn is_overloaded(&self) -> bool {
        let backlog = self.network.backlog(net::Lane::Bulk);
        !self.is_ready()
            || self.core.is_crowded()
            || backlog.fullest > limits::BUSY_QUEUE_SHARE
            || self
                .uplink
                .is_some_and(|link| link.time_to_send(backlog.bytes as _) > limits::BUSY_UPLINK)
    }
}
