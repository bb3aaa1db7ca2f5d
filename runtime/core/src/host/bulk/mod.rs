//! Long answers, which the asker pulls in slices at its own pace.
//!
//! A downlink knows no lanes, so a vote waits behind whatever has come before it. Only the receiver
//! knows how much is on its way there. The actors see none of this: one sends a whole answer, and
//! another gets it whole.

mod offers;
mod pace;
mod pulls;
#[cfg(test)]
mod tests;

use std::time::Duration;

use offers::Offers;
use pace::Pace;
use pulls::Pulls;
use spchain_actors::internal::Linked;
use spchain_actors::{Role, To};
use spchain_proto::internal::{Message, guards};
use spchain_proto::{HostId, NodeId, wire};

use super::delivery::Outgoing;
use super::{Alarm, Core};
use crate::units::Bandwidth;

/// A peer's host and node, and this host's node that it deals with.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Parties {
    pub host: HostId,
    pub peer: NodeId,
    pub own: NodeId,
}

#[derive(Default)]
pub(super) struct Bulk {
    /// Slices and questions for them, until the next look at the clock.
    pub arrived: Vec<(Parties, Message)>,
    pub pace: Pace,
    offers: Offers,
    pulls: Pulls,
    /// The alarm that is set for it.
    wakes_at: Option<Duration>,
}

impl Core {
    /// Without it, the host goes by how long its slices take.
    pub fn know_link(&mut self, speed: Bandwidth) {
        self.bulk.pace.bytes_per_second = Some((speed.bits_per_second / 8).max(1));
    }

    /// How long a slice may take.
    fn slice_timeout(&self) -> Duration {
        let params = self.host.verifier().params();
        params.timing(params.delta_ms()).delta * 4
    }

    /// Puts its first slice in the place of a long answer to another host.
    pub(super) fn offer(&mut self, send: &mut Outgoing, now: Duration) {
        let (To::Node(peer), Some(subject)) = (&send.to, send.message.subject()) else { return };
        let host = self.directory.host_of(*peer).filter(|host| *host != self.directory.own);
        if let Some(host) = host
            && wire::encoded_len(&send.message) > pace::LEAST_SLICE_BYTES as usize
            && guards().bulk_is_paced
        {
            let (parties, bytes) =
                (Parties { host, peer: *peer, own: send.from }, wire::encode(&send.message));
            let when = (now, self.slice_timeout());
            send.message = self.bulk.offers.add(parties, (subject, bytes.into()), when);
        }
    }

    /// Takes in and serves slices, and asks for those that are due.
    pub(super) fn tend_bulk(&mut self, now: Duration) {
        let delta = || Duration::from_millis(self.host.verifier().params().delta_ms().into());
        if self.bulk.pace.is_due(now) {
            let is_crowded = self.bulk.pace.measure(now, delta());
            if self.host.note_crowded(is_crowded) {
                self.bulk.pace.brace();
            }
        }
        let Bulk { arrived, offers, pulls, .. } = &self.bulk;
        if arrived.is_empty() && offers.is_empty() && pulls.is_idle() {
            return;
        }
        let (delta, when) = (delta(), (now, self.slice_timeout()));
        self.bulk.offers.expire(now);
        let mut sends = Vec::new();
        for (parties, message) in std::mem::take(&mut self.bulk.arrived) {
            match message {
                Message::GetSlice { answer, offset, length } => {
                    let slice = self.bulk.offers.slice(parties, answer, (offset, length), when);
                    sends.extend(slice.map(|slice| (parties, slice)));
                }
                Message::Slice { answer, offset, bytes } => {
                    if let Some(asked) = self.bulk.pulls.take_in(parties, answer, (offset, bytes)) {
                        self.bulk.pace.note_slice(now.saturating_sub(asked), delta);
                    }
                }
                _ => {}
            }
        }
        let Bulk { pulls, pace, .. } = &mut self.bulk;
        let broken_off = pulls.retain(when, |(peer, subject)| self.host.awaits(peer, subject));
        self.host.note_pulls(pulls.coming(), broken_off);
        let next = pulls.ask(&mut sends, pace.limits(self.host.members_per_shard(), delta), when);
        for (parties, subject, bytes) in pulls.take_whole() {
            match wire::decode::<Message>(&bytes).ok().filter(|one| one.subject() == Some(subject))
            {
                Some(message) => {
                    _ = self.deliver((parties.host, parties.peer, &message), &[parties.own], || {
                        bytes.len()
                    })
                }
                None => {
                    self.host.distrust_slices(parties.peer);
                    self.refuse(parties.host, "its slices make no answer");
                }
            }
        }
        for (Parties { peer, own, .. }, message) in sends {
            let place = self.directory.place_of(own);
            if place.is_some_and(|place| self.nodes.at(place).runs(Role::ShardMember)) {
                self.send(
                    Outgoing { from: own, to: To::Node(peer), message, is_joint: false },
                    now,
                );
            }
        }
        if let Some(due) =
            next.filter(|due| self.bulk.wakes_at.is_none_or(|set| set <= now || *due < set))
        {
            self.bulk.wakes_at = Some(due);
            self.agenda.add(due, Alarm::Bulk);
        }
    }
}
