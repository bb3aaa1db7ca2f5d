//! Makes a fast network behave like a slow one: a frame crosses this host's one uplink, waits out the delay, travels
//! over QUIC, and crosses the receiver's one downlink. Frames held here still count against their queues' bounds.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::Rng;
use spchain_proto::HostId;
use tokio::sync::Notify;

use super::frame::HEADER_BYTES;
use super::inbox::{LaneSender, Received};
use super::link::{self, Link};
use super::outbox::Outbox;
use super::{Lane, Shared, lock};
use crate::topology::Topology;
use crate::units::Latency;

/// Longer delays are cut to this, which keeps the clock's arithmetic in range.
const LONGEST_DELAY: Duration = Duration::from_secs(24 * 3600);

/// The default adds nothing. Bandwidths are for all peers together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shaping {
    /// Added to each frame that this host sends.
    pub delay: Duration,
    /// Each frame draws up to this much more, uniformly and on its own, so frames may overtake each other.
    pub jitter: Duration,
    pub egress_bits_per_second: Option<NonZeroU64>,
    pub ingress_bits_per_second: Option<NonZeroU64>,
}

type Outgoing = (Arc<Outbox>, Bytes);

pub(super) struct Shaper {
    /// False while nothing is shaped or held, so that frames pass without the lock.
    active: AtomicBool,
    state: Mutex<State>,
    sooner: Notify,
}

struct State {
    shaping: Shaping,
    /// This host's place. The topology's delays count in place of the shaping's, which must span them.
    placed: Option<(HostId, Topology)>,
    /// Each frame with its peer.
    uplink: Link<(HostId, Outgoing)>,
    /// By time of release, then by order of arrival.
    delayed: BTreeMap<(Instant, u64), Outgoing>,
    arrivals: u64,
    downlink: Link<(Lane, Received)>,
    /// When the releasing task wakes by itself.
    alarm: Option<Instant>,
}

impl Default for Shaper {
    fn default() -> Self {
        let now = Instant::now();
        let state = State {
            shaping: Shaping::default(),
            placed: None,
            uplink: Link::new(now),
            delayed: BTreeMap::new(),
            arrivals: 0,
            downlink: Link::new(now),
            alarm: None,
        };
        Shaper { active: AtomicBool::new(false), state: Mutex::new(state), sooner: Notify::new() }
    }
}

fn bits(frame: &Bytes) -> f64 {
    8.0 * (HEADER_BYTES + frame.len()) as f64
}

impl Shaper {
    pub(super) fn set(&self, shaping: Shaping) {
        let (mut state, now) = (lock(&self.state), Instant::now());
        state.delay_what_has_left(now);
        state.shaping = shaping;
        state.uplink.set_bandwidth(now, shaping.egress_bits_per_second);
        state.downlink.set_bandwidth(now, shaping.ingress_bits_per_second);
        self.active.store(true, Ordering::Release);
        self.sooner.notify_one();
    }

    pub(super) fn place(&self, own: HostId, topology: Topology) {
        lock(&self.state).placed = Some((own, topology));
    }

    pub(super) fn send(&self, peer: HostId, outbox: &Arc<Outbox>, frame: Bytes) -> bool {
        if !outbox.reserve(&frame) {
            return false;
        }
        if self.active.load(Ordering::Acquire) {
            let (mut state, now) = (lock(&self.state), Instant::now());
            state.uplink.push(
                now,
                outbox.lane,
                bits(&frame),
                Duration::ZERO,
                (peer, (outbox.clone(), frame)),
            );
            self.wake_if_sooner(&mut state);
        } else {
            outbox.push(frame);
        }
        true
    }

    pub(super) fn receive(&self, inboxes: &[LaneSender; 3], lane: Lane, received: Received) {
        if self.active.load(Ordering::Acquire) {
            let (mut state, now) = (lock(&self.state), Instant::now());
            let bits = bits(&received.frame);
            // The sender is taken to be shaped like this host but for its class, and so to have
            // spent this long on the frame.
            let slower = state.placed.as_ref().and_then(|(own, topology)| {
                let speed = |host| Some(topology.bandwidth(host)?.bits_per_second as f64);
                Some(speed(*own)? / speed(HostId(received.from))?)
            });
            let head_start =
                link::duration(bits * slower.unwrap_or(1.0), state.shaping.egress_bits_per_second);
            // Whoever feeds a downlink knows nothing of lanes.
            state.downlink.push(now, Lane::Bulk, bits, head_start, (lane, received));
            self.wake_if_sooner(&mut state);
        } else {
            // A consumer that dropped a lane's receiver does not want its frames.
            let _ = inboxes[lane as usize].send(received);
        }
    }

    fn wake_if_sooner(&self, state: &mut State) {
        let due = state.next_due();
        if state.alarm.is_none() || due < state.alarm {
            state.alarm = due;
            self.sooner.notify_one();
        }
    }

    /// Passes on every frame that is due, and returns when the next one is.
    fn release(&self, inboxes: &[LaneSender; 3]) -> Option<Instant> {
        let (mut state, now) = (lock(&self.state), Instant::now());
        state.delay_what_has_left(now);
        while let Some(entry) = state.delayed.first_entry().filter(|entry| entry.key().0 <= now) {
            let (outbox, frame) = entry.remove();
            outbox.push(frame);
        }
        while let Some((_, (lane, received))) = state.downlink.pop(now) {
            let _ = inboxes[lane as usize].send(received);
        }
        state.alarm = state.next_due();
        self.active
            .store(state.alarm.is_some() || state.shaping != Shaping::default(), Ordering::Release);
        state.alarm
    }
}

impl State {
    fn delay_what_has_left(&mut self, now: Instant) {
        while let Some((left_at, (peer, outgoing))) = self.uplink.pop(now) {
            let regional = self.placed.as_ref().and_then(|(own, all)| all.delay(*own, peer));
            let (least, jitter) = match regional {
                Some(Latency { min, max }) => (min.min(LONGEST_DELAY), max.saturating_sub(min)),
                None => (self.least_delay(), self.shaping.jitter),
            };
            let jitter = rand::thread_rng().gen_range(Duration::ZERO..=jitter.min(LONGEST_DELAY));
            self.arrivals += 1;
            self.delayed.insert((left_at + least + jitter, self.arrivals), outgoing);
        }
    }

    fn least_delay(&self) -> Duration {
        self.shaping.delay.min(LONGEST_DELAY)
    }

    fn next_due(&self) -> Option<Instant> {
        let leaving = self.uplink.next_finish().map(|at| at + self.least_delay());
        let delayed = self.delayed.keys().next().map(|(at, _)| *at);
        [leaving, delayed, self.downlink.next_finish()].into_iter().flatten().min()
    }
}

pub(super) async fn release_forever(shared: Arc<Shared>) {
    let shaper = &shared.shaper;
    loop {
        match shaper.release(&shared.inboxes) {
            Some(due) => drop(tokio::time::timeout_at(due.into(), shaper.sooner.notified()).await),
            None => shaper.sooner.notified().await,
        }
    }
}
