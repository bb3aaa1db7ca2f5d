//! A message's way from an actor's effect, or from a peer's frame, into mailboxes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rustc_hash::FxHashMap;
use spchain_actors::{Input, Role, To};
use spchain_proto::wire::{self, Envelope};
use spchain_proto::{HostId, Lane, Message, NodeId};

use super::engine::{Alarm, Engine};
use super::intake::{Arrival, Decoded};
use super::limits;
use super::links::Passage;
use super::nodes::ActorId;
use super::room::Letter;
use crate::net;

pub(super) struct Outgoing {
    pub from: NodeId,
    pub to: To,
    pub message: Message,
    /// Whether other nodes' sends were folded into it.
    pub is_joint: bool,
}

/// The sends of one flush, with those to the same group folded together.
#[derive(Default)]
pub(super) struct Coalescer {
    pub sends: Vec<Outgoing>,
    /// Places in `sends`, by the group's address and the senders' class.
    open: FxHashMap<(*const NodeId, u128), Vec<usize>>,
}

impl Coalescer {
    /// A send with no class travels alone. Returns whether it was folded into an earlier one.
    pub fn add(&mut self, from: NodeId, class: Option<u128>, to: To, message: Message) -> bool {
        if let (To::Group(group), Some(class)) = (&to, class) {
            let earlier = self.open.entry((group.as_ptr(), class)).or_default();
            for place in earlier.iter().rev().take(limits::ABSORB_CANDIDATES) {
                let send = &mut self.sends[*place];
                if send.message.absorb(&message) {
                    send.is_joint |= send.from != from;
                    return true;
                }
            }
            earlier.push(self.sends.len());
        }
        self.sends.push(Outgoing { from, to, message, is_joint: false });
        false
    }
}

impl Engine {
    pub(super) fn send(&mut self, Outgoing { from, to, message, is_joint }: Outgoing) {
        self.counters.messages_sent += 1;
        let (own, bytes) = (self.directory.own, wire::encoded_len(&message));
        if !self.directory.is_authentic(own, from, &message) {
            return self.refuse(own, "it speaks for a node of another host");
        }
        let latency = self.latency.map(|range| self.random.gen_range(range.min..=range.max));
        if latency.is_none() && self.links.are_sound() {
            return self.dispatch(own, from, to.nodes(), &message, bytes);
        }
        let waits = self.sort_by_wait(to.nodes(), |engine, to| {
            // A joint message holds others' words too, which must not arrive early.
            if to == from && !is_joint {
                return Some(Duration::ZERO);
            }
            let arrives_here = engine.directory.place_of(to).is_some();
            let passage = Passage { from, to, leaves_here: true };
            let held = engine.links.fate(passage, &mut engine.random)?;
            // The transport adds the latency to what leaves the host.
            Some(held + latency.filter(|_| arrives_here).unwrap_or_default())
        });
        self.dispatch_or_hold(own, from, waits, &message, bytes);
    }

    pub(super) fn receive(&mut self, arrival: Arrival) {
        for Decoded { host, envelopes } in arrival.frames {
            match envelopes {
                Ok(all) => all.into_iter().for_each(|(one, bytes)| self.open(host, one, bytes)),
                Err(reason) => self.refuse(host, &reason.to_string()),
            }
        }
    }

    fn open(&mut self, host: HostId, Envelope { from, mut to, message }: Envelope, bytes: usize) {
        self.counters.messages_received += 1;
        if !self.directory.is_authentic(host, from, &message) {
            return self.refuse(host, "it speaks for a node that its host is not known to run");
        }
        // A host relays nothing for its peers.
        to.retain(|node| self.directory.place_of(*node).is_some());
        if self.links.are_sound() {
            return self.dispatch(host, from, &to, &message, bytes);
        }
        let waits = self.sort_by_wait(&to, |engine, to| {
            let passage = Passage { from, to, leaves_here: false };
            engine.links.fate(passage, &mut engine.random)
        });
        self.dispatch_or_hold(host, from, waits, &message, bytes);
    }

    fn refuse(&mut self, host: HostId, reason: &str) {
        self.counters.messages_refused += 1;
        if let Some(suppressed) = self.reporter.allows("message_refused") {
            tracing::warn!(event = "message_refused", peer = host.0, reason, suppressed);
        }
    }

    fn sort_by_wait(
        &mut self,
        recipients: &[NodeId],
        wait: impl Fn(&mut Self, NodeId) -> Option<Duration>,
    ) -> BTreeMap<Duration, Vec<NodeId>> {
        let mut waits: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for node in recipients {
            match wait(self, *node) {
                Some(wait) => waits.entry(wait).or_default().push(*node),
                None => self.counters.messages_lost += 1,
            }
        }
        waits
    }

    fn dispatch_or_hold(
        &mut self,
        origin: HostId,
        from: NodeId,
        waits: BTreeMap<Duration, Vec<NodeId>>,
        message: &Message,
        bytes: usize,
    ) {
        for (wait, to) in waits {
            if wait.is_zero() {
                self.dispatch(origin, from, &to, message, bytes);
            } else if self.room.is_half_full(origin, message.lane()) {
                self.note_dropped(message.lane(), 1);
            } else if let Some(letter) = self.letter(origin, from, message, bytes) {
                self.agenda.add(self.now() + wait, Alarm::Deliver { origin, to, letter, bytes });
            }
        }
    }

    /// Puts a message into the mailboxes of this host, and into one envelope for each other host.
    pub(super) fn dispatch(
        &mut self,
        origin: HostId,
        from: NodeId,
        to: &[NodeId],
        message: &Message,
        bytes: usize,
    ) {
        let (mut places, mut remote) = (Vec::new(), BTreeMap::<HostId, Vec<NodeId>>::new());
        for node in to {
            if let Some(place) = self.directory.place_of(*node) {
                places.push(place);
            } else if let Some(host) = self.directory.host_of(*node) {
                remote.entry(host).or_default().push(*node);
            }
        }
        if !remote.is_empty() {
            let encoded = wire::encode(message);
            for (host, to) in remote {
                self.framer.add(host, message.lane(), from, &to, &encoded);
            }
        }
        places.retain(|place| {
            let node = self.nodes.at(*place);
            node.is_honest() || self.coalition.takes_input(node.id())
        });
        let role = Role::of(message);
        if message.once_per_host() {
            places = self.fittest(&places, role).into_iter().collect();
        }
        if !places.is_empty()
            && let Some(letter) = self.letter(origin, from, message, bytes)
        {
            places.into_iter().for_each(|place| _ = self.post(ActorId { place, role }, &letter));
        }
    }

    fn letter(
        &mut self,
        origin: HostId,
        from: NodeId,
        message: &Message,
        bytes: usize,
    ) -> Option<Arc<Letter>> {
        let input = Input::Message { from, message: message.clone() };
        let letter = self.room.letter(origin, message.lane(), bytes, input);
        self.note_dropped(message.lane(), letter.is_none().into());
        letter
    }

    /// Returns whether the letter went in and displaced nothing.
    pub(super) fn post(&mut self, actor: ActorId, letter: &Arc<Letter>) -> bool {
        // Actors that stand still must not take the room of those that run.
        let is_stalled = !self.nodes.at(actor.place).can_step(actor.role);
        let dropped = match self.nodes.mailbox(actor) {
            None => return false,
            Some(_) if is_stalled && self.room.is_half_full(letter.origin, letter.lane) => 1,
            Some(mailbox) => mailbox.post(letter),
        };
        self.note_dropped(letter.lane, dropped);
        dropped == 0
    }

    fn note_dropped(&mut self, lane: Lane, count: usize) {
        self.counters.messages_dropped[lane as usize] += count as u64;
        if count > 0
            && let Some(suppressed) = self.reporter.allows("messages_dropped")
        {
            let lane = net_lane(lane).name();
            tracing::warn!(event = "messages_dropped", lane, count, suppressed);
        }
    }

    /// The node that is most likely to do a job for the whole host. Equals take turns.
    pub(super) fn fittest(&mut self, places: &[usize], role: Role) -> Option<usize> {
        self.turn = self.turn.wrapping_add(1);
        let (late, early) = places.split_at(self.turn.checked_rem(places.len())?);
        let mut best = None;
        for place in early.iter().chain(late) {
            let flaws = self.flaws(*place, role);
            if flaws == 0 {
                return Some(*place);
            }
            best = best.filter(|(least, _)| *least <= flaws).or(Some((flaws, *place)));
        }
        best.map(|(_, place)| place)
    }

    /// 0 for an honest node whose actor runs and whose links are sound. Less is better.
    pub(super) fn flaws(&self, place: usize, role: Role) -> u8 {
        let node = self.nodes.at(place);
        let class = self.links.class(node.id());
        let worst_first = [
            node.is_down(),
            !node.can_step(role),
            !node.is_honest(),
            class.is_none(),
            class > Some(0),
        ];
        worst_first.into_iter().fold(0, |flaws, flaw| flaws << 1 | u8::from(flaw))
    }

    pub(super) fn send_frames(&mut self) {
        for (lane, host, frame) in self.framer.take() {
            // The transport counts what it drops, and the protocol asks again for what it needs.
            self.network.send(host.0, net_lane(lane), frame);
        }
    }
}

fn net_lane(lane: Lane) -> net::Lane {
    match lane {
        Lane::Control => net::Lane::Control,
        Lane::Block => net::Lane::Block,
        Lane::Bulk => net::Lane::Bulk,
    }
}
