//! The memory for messages that wait. Each host that sends has a share, and can use no other's.

use std::cell::Cell;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use spchain_actors::internal::{Delivery, Mail};
use spchain_proto::{HostId, Lane};

use super::limits;

/// The bytes that one host's letters hold, by lane.
type Used = Rc<[Cell<usize>; 3]>;

pub(crate) struct Room {
    own: HostId,
    peers: usize,
    /// Only admitted hosts get this far.
    used: FxHashMap<HostId, Used>,
    petty: Used,
}

impl Room {
    /// `hosts` counts this one too.
    pub fn new(own: HostId, hosts: usize) -> Self {
        let mut room = Self { own, peers: 1, used: FxHashMap::default(), petty: Used::default() };
        room.divide_among(hosts);
        room
    }

    pub fn divide_among(&mut self, hosts: usize) {
        self.peers = hosts.saturating_sub(1).max(1);
        self.used.retain(|_, used| Rc::strong_count(used) > 1);
    }

    /// By all hosts together.
    pub fn used(&self, lane: Lane) -> usize {
        self.used.values().chain([&self.petty]).map(|used| used[lane as usize].get()).sum()
    }

    fn share(&self, origin: HostId, lane: Lane) -> usize {
        let among = if origin == self.own { 1 } else { self.peers };
        (limits::host_bytes(lane) / among).max(limits::LEAST_SHARE_BYTES)
    }

    pub fn is_half_full(&self, origin: HostId, lane: Lane) -> bool {
        let used = self.used.get(&origin).map_or(0, |used| used[lane as usize].get());
        used > self.share(origin, lane) / 2
    }

    /// `None` if the origin's share of the lane is full. The letter that fills it may overshoot, so
    /// that no share is too small for a message.
    pub(super) fn letter(
        &mut self,
        origin: HostId,
        lane: Lane,
        bytes: usize,
        delivery: Delivery<Mail>,
    ) -> Option<Rc<Letter>> {
        let cost = bytes + limits::LETTER_OVERHEAD_BYTES;
        let is_petty = self.petty[lane as usize].get() + cost <= limits::PETTY_BYTES;
        let share = if is_petty { usize::MAX } else { self.share(origin, lane) };
        let used = if is_petty { &self.petty } else { &*self.used.entry(origin).or_default() };
        (used[lane as usize].get() < share).then(|| {
            used[lane as usize].update(|used| used + cost);
            Rc::new(Letter { delivery, lane, origin, cost, is_petty, used: used.clone() })
        })
    }
}

/// A delivery from outside the node. All its recipients share it, and the last gives its room back.
pub(super) struct Letter {
    pub delivery: Delivery<Mail>,
    pub lane: Lane,
    pub origin: HostId,
    pub cost: usize,
    /// It counts towards no sender's share.
    pub is_petty: bool,
    used: Used,
}

impl Drop for Letter {
    fn drop(&mut self) {
        self.used[self.lane as usize].update(|used| used - self.cost);
    }
}
