//! A message's way from an actor's effect, or from a peer's frame, into mailboxes.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rustc_hash::FxHashMap;
use spchain_actors::internal::Delivery;
use spchain_actors::{Role, To};
use spchain_proto::internal::Message;
use spchain_proto::{HostId, Lane, NodeId, VoteSignature, wire};

use super::bulk::Parties;
use super::room::Letter;
use super::{ActorId, Alarm, Core, Notice, Output, Passage, limits};

/// A message, with the host and the node that sent it.
type Posted<'a> = (HostId, NodeId, &'a Message);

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
    /// By node, the last place of a vote of its that the host is to sign.
    unsigned: FxHashMap<NodeId, usize>,
}

impl Coalescer {
    /// A send with no class travels alone. Returns whether it was folded into an earlier one.
    pub fn add(&mut self, from: NodeId, class: Option<u128>, to: To, message: Message) -> bool {
        let (mut first, mut is_unsigned) = (0, false);
        if let (Message::Votes(votes), Some(_)) = (&message, class) {
            is_unsigned = votes.signatures.iter().any(|one| one.1 == VoteSignature::ZERO);
            // A node's own signature must not overtake the joint vote that holds it, and void that.
            first = self.unsigned.get(&from).filter(|_| !is_unsigned).map_or(0, |place| *place);
        }
        let count = self.sends.len();
        let place = self.put(first, class, Outgoing { from, to, message, is_joint: false });
        if is_unsigned {
            let last = self.unsigned.entry(from).or_default();
            *last = place.max(*last);
        }
        place < count
    }

    /// Returns the place that it took, which is `first` or later.
    fn put(&mut self, first: usize, class: Option<u128>, new: Outgoing) -> usize {
        if let (To::Group(group), Some(class)) = (&new.to, class) {
            let earlier = self.open.entry((group.as_ptr(), class)).or_default();
            let candidates = earlier.iter().rev().take(limits::ABSORB_CANDIDATES);
            for place in candidates.filter(|place| **place >= first) {
                let send = &mut self.sends[*place];
                if send.message.absorb(&new.message) {
                    send.is_joint |= send.from != new.from;
                    return *place;
                }
            }
            earlier.push(self.sends.len());
        }
        self.sends.push(new);
        self.sends.len() - 1
    }
}

impl Core {
    pub(super) fn send(
        &mut self,
        Outgoing { from, to, message, is_joint }: Outgoing,
        now: Duration,
    ) {
        self.counters.messages_sent += 1;
        let own = self.directory.own;
        if !self.directory.is_authentic(own, from, &message) {
            return self.refuse(own, "it speaks for a node of another host");
        }
        let latency = self.latency.map(|range| self.random.gen_range(range.min..=range.max));
        if latency.is_none() && self.links.are_sound() {
            return self.send_now((from, now), to, message);
        }
        let waits = self.sort_by_wait(to.nodes(), |core, to| {
            // A joint message holds others' words too, which must not arrive early.
            if to == from && !is_joint {
                return Some(Duration::ZERO);
            }
            let arrives_here = core.directory.place_of(to).is_some();
            let held =
                core.links.fate(Passage { from, to, leaves_here: true }, &mut core.random)?;
            // The driver adds the latency to what leaves the host.
            Some(held + latency.filter(|_| arrives_here).unwrap_or_default())
        });
        for (wait, to) in waits {
            let mail = (own, from, &message);
            if wait.is_zero() {
                self.send_now((from, now), To::Group(to.into()), message.clone());
            } else if self.room.is_half_full(own, message.lane()) {
                self.note_dropped(message.lane(), 1);
            } else if let Some(letter) = self.letter(mail, wire::encoded_len(&message)) {
                self.agenda.add(now + wait, Alarm::Deliver { to: to.into(), letter, sent: now });
            }
        }
    }

    pub(super) fn deliver_late(&mut self, to: Arc<[NodeId]>, letter: Rc<Letter>, sent: Duration) {
        if let Delivery::Peer { from, message } = letter.delivery.clone() {
            drop(letter);
            self.send_now((from, sent), To::Group(to), message);
        }
    }

    fn send_now(&mut self, (from, sent): (NodeId, Duration), to: To, message: Message) {
        let mail = (self.directory.own, from, &message);
        if self.deliver(mail, to.nodes(), || wire::encoded_len(&message)) < to.nodes().len() {
            self.outputs.push_back(Output::Carry { from, to, message, sent });
        }
    }

    /// A message from another host, whose encoding had so many bytes. A host relays nothing.
    pub fn receive(&mut self, mail: Posted, to: &[NodeId], bytes: usize) {
        let (host, from, message) = mail;
        self.counters.messages_received += 1;
        if !matches!(message, Message::Slice { .. }) {
            self.bulk.pace.received += bytes as u64;
        }
        if !self.directory.is_authentic(host, from, message) {
            return self.refuse(host, "it speaks for a node that its host is not known to run");
        }
        let spared = (!self.links.are_sound()).then(|| {
            let mut waits = self.sort_by_wait(to, |core, to| {
                core.links.fate(Passage { from, to, leaves_here: false }, &mut core.random)
            });
            waits.remove(&Duration::ZERO).unwrap_or_default()
        });
        self.deliver(mail, spared.as_deref().unwrap_or(to), || bytes);
    }

    pub fn refuse(&mut self, peer: HostId, reason: &str) {
        self.counters.messages_refused += 1;
        self.notice(Notice::Refused { peer, reason: reason.to_owned() });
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

    /// Puts a message into this host's mailboxes. Returns how many of its recipients are here.
    pub(super) fn deliver(
        &mut self,
        mail: Posted,
        to: &[NodeId],
        bytes: impl FnOnce() -> usize,
    ) -> usize {
        let (mut places, role) = (std::mem::take(&mut self.places), Role::from(mail.2));
        places.extend(to.iter().filter_map(|node| self.directory.place_of(*node)));
        let here = places.len();
        places.retain(|place| self.nodes.at(*place).cast.as_ref().is_none_or(|cast| cast.listens));
        if let Message::Slice { .. } | Message::GetSlice { .. } = mail.2 {
            let own = places.drain(..).next().map(|place| self.nodes.at(place).id());
            let parties = own.map(|own| Parties { host: mail.0, peer: mail.1, own });
            self.bulk.arrived.extend(parties.map(|parties| (parties, mail.2.clone())));
        } else if places.len() > 1 && mail.2.once_per_host() {
            places = Vec::from_iter(self.fittest(&places, role));
        }
        if !places.is_empty() {
            let actors = places.iter().map(|place| ActorId { place: *place, role });
            match self.letter(mail, bytes()) {
                Some(letter) => actors.for_each(|actor| _ = self.post(actor, &letter)),
                None => actors.for_each(|actor| self.note_loss(actor, mail.2.lane())),
            }
        }
        places.clear();
        self.places = places;
        here
    }

    fn letter(&mut self, (origin, from, message): Posted, bytes: usize) -> Option<Rc<Letter>> {
        let delivery = Delivery::Peer { from, message: message.clone() };
        let letter = self.room.letter(origin, message.lane(), bytes, delivery);
        self.note_dropped(message.lane(), letter.is_none().into());
        letter
    }

    /// Returns whether the letter went in and displaced nothing.
    pub(super) fn post(&mut self, actor: ActorId, letter: &Rc<Letter>) -> bool {
        // Actors that stand still must not take the room of those that run.
        let is_stalled = self.is_stalled(actor);
        let dropped = match self.nodes.mailbox(actor) {
            None => return false,
            Some(_) if is_stalled && self.room.is_half_full(letter.origin, letter.lane) => 1,
            Some(mailbox) => mailbox.post(letter),
        };
        if dropped > 0 {
            self.note_loss(actor, letter.lane);
        }
        self.note_dropped(letter.lane, dropped);
        dropped == 0
    }

    fn is_stalled(&self, actor: ActorId) -> bool {
        self.stands_still || !self.nodes.at(actor.place).can_step(actor.role)
    }

    /// A member that loses mail while it cannot read needs a resync. Else the sender has flooded it.
    fn note_loss(&mut self, actor: ActorId, lane: Lane) {
        if (actor.role, lane) == (Role::ShardMember, Lane::Control)
            && (self.is_stalled(actor) || self.awaits_disk())
        {
            self.nodes.at_mut(actor.place).has_lost_mail = true;
        }
    }

    fn note_dropped(&mut self, lane: Lane, count: usize) {
        if count > 0 {
            self.counters.messages_dropped[lane as usize] += count as u64;
            self.notice(Notice::Dropped { lane, count });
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
}
