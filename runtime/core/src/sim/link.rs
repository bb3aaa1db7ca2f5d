//! One node's uplink and downlink. On the uplink a higher lane interrupts a lower one at once. The
//! downlink knows no lanes: it is first in, first out.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::{Lane, NodeId};

use super::Station;
use super::calendar::{Nanos, TICK, nanos};
use super::flight::Flight;
use crate::units::{Bandwidth, Latency};

const LANES: usize = 3;

/// A lane or a downlink that has this much waiting, all copies counted, drops what is added.
const QUEUE_BYTES: u64 = 32 << 20;

/// Every node has a link of this bandwidth in each direction.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Links {
    pub latency: Latency,
    pub bandwidth: Bandwidth,
}

impl Links {
    pub const PAPER: Self = Self {
        latency: Latency::fixed(Duration::from_millis(100)),
        bandwidth: Bandwidth { bits_per_second: 20_000_000 },
    };

    pub fn or_paper(latency: Option<Latency>, bandwidth: Option<Bandwidth>) -> Self {
        Self {
            latency: latency.unwrap_or(Self::PAPER.latency),
            bandwidth: bandwidth.unwrap_or(Self::PAPER.bandwidth),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Destination {
    Station(Station),
    Clients,
}

pub(super) enum Copies {
    One(Destination),
    /// All but the place `own`, going round from the `next` of those.
    Group {
        nodes: Arc<[NodeId]>,
        own: usize,
        next: usize,
    },
}

impl Copies {
    pub fn count(&self) -> usize {
        match self {
            Self::One(_) => 1,
            Self::Group { nodes, own, .. } => nodes.len() - usize::from(*own < nodes.len()),
        }
    }

    fn take(&mut self) -> Destination {
        let count = self.count();
        match self {
            Self::One(destination) => *destination,
            Self::Group { nodes, own, next } => {
                let node = nodes[*next + usize::from(*next >= *own)];
                *next = if *next + 1 == count { 0 } else { *next + 1 };
                Destination::Station(Station(node.0))
            }
        }
    }
}

struct Outgoing {
    flight: Rc<Flight>,
    copies: Copies,
    left: usize,
    /// What the copy under way still needs of the link.
    remaining: Nanos,
}

/// It is brought up to date only when somebody asks, which the latency leaves time for. So a copy
/// costs no event of its own until it arrives.
#[derive(Default)]
pub(super) struct Uplink {
    clock: Nanos,
    waiting_bytes: [u64; LANES],
    lanes: [VecDeque<Outgoing>; LANES],
}

impl Uplink {
    /// Call [`Self::advance`] first. Returns whether there was room.
    pub fn push(&mut self, flight: Rc<Flight>, copies: Copies) -> bool {
        let (lane, left) = (flight.lane as usize, copies.count());
        let room = self.waiting_bytes[lane] < QUEUE_BYTES;
        if room && left > 0 {
            self.waiting_bytes[lane] += flight.bytes * left as u64;
            let remaining = flight.link_time;
            self.lanes[lane].push_back(Outgoing { flight, copies, left, remaining });
        }
        room
    }

    /// Reports each copy whose last byte has left by `until`, with that moment.
    #[inline]
    pub fn advance(&mut self, until: Nanos, mut left: impl FnMut(Nanos, &Rc<Flight>, Destination)) {
        let until = until.max(self.clock);
        for (lane, waiting_bytes) in self.lanes.iter_mut().zip(&mut self.waiting_bytes) {
            while *waiting_bytes > 0 {
                let head = &mut lane[0];
                if self.clock + head.remaining > until {
                    head.remaining -= until - self.clock;
                    self.clock = until;
                    return;
                }
                self.clock += head.remaining;
                left(self.clock, &head.flight, head.copies.take());
                *waiting_bytes -= head.flight.bytes;
                (head.left, head.remaining) = (head.left - 1, head.flight.link_time);
                if head.left == 0 {
                    lane.pop_front();
                }
            }
        }
        self.clock = until;
    }

    /// When the next copy will have left, unless a higher lane interrupts it.
    pub fn next_departure(&self) -> Option<Nanos> {
        self.lanes.iter().find_map(VecDeque::front).map(|head| self.clock + head.remaining)
    }

    pub fn waiting_bytes(&self, lane: Lane) -> u64 {
        self.waiting_bytes[lane as usize]
    }
}

/// Cut-through: a frame that finds the link idle has crossed it when its last byte arrives,
/// unless it came from a faster link.
#[derive(Default)]
pub(super) struct Downlink {
    free_at: Nanos,
    waiting_bytes: u64,
    /// Those of them that are clients' transfers.
    waiting_load: u64,
    /// Whether a digest or a vote has been late behind a queue that was mostly that.
    pub was_overloaded: bool,
    /// Each frame with when it is through.
    queue: VecDeque<(Nanos, Rc<Flight>)>,
}

fn load(flight: &Flight) -> u64 {
    if flight.lane == Lane::Bulk { flight.bytes } else { 0 }
}

impl Downlink {
    /// Takes a frame that arrived in the tick that ends `now`. Returns whether there was room.
    /// Without a `speed`, the link is as fast as the sender's.
    #[inline]
    pub fn receive(
        &mut self,
        (now, speed): (Nanos, Option<Bandwidth>),
        flight: Rc<Flight>,
        inbox: &mut Vec<Rc<Flight>>,
    ) -> bool {
        if self.waiting_bytes >= QUEUE_BYTES {
            return false;
        }
        let time = speed.map_or(flight.link_time, |speed| nanos(speed.time_to_send(flight.bytes)));
        let if_idle = now.saturating_sub(TICK) + time.saturating_sub(flight.link_time);
        self.free_at = (self.free_at + time).max(if_idle);
        if self.free_at <= now && self.queue.is_empty() {
            inbox.push(flight);
        } else {
            let is_late = flight.bound.is_some_and(|one| {
                flight.lane == Lane::Control && self.free_at + TICK > one.since + one.delta
            });
            self.was_overloaded |= is_late && 3 * self.waiting_load > 2 * self.waiting_bytes;
            self.waiting_bytes += flight.bytes;
            self.waiting_load += load(&flight);
            self.queue.push_back((self.free_at, flight));
        }
        true
    }

    /// Moves the frames that are through to the inbox. Returns when the next one will be.
    #[inline]
    pub fn advance(&mut self, now: Nanos, inbox: &mut Vec<Rc<Flight>>) -> Option<Nanos> {
        while let Some((_, flight)) = self.queue.pop_front_if(|first| first.0 <= now) {
            self.waiting_bytes -= flight.bytes;
            self.waiting_load -= load(&flight);
            inbox.push(flight);
        }
        self.queue.front().map(|first| first.0)
    }
}
