//! A model of one direction of a slow link. Time is an argument.
//!
//! A frame occupies the link for its bytes divided by the bandwidth. A higher lane interrupts a lower one at once, and
//! within a lane frames go in order. Finishing times are computed rather than slept for, so late timers cost no
//! bandwidth.

use std::collections::VecDeque;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use super::Lane;

/// Idle stretches remembered for head starts. Forgetting the oldest only makes the link a little slower.
const IDLE_STRETCHES: usize = 4096;

pub(super) struct Link<T> {
    bits_per_second: Option<NonZeroU64>,
    /// The time up to which the link's work is accounted for.
    clock: Instant,
    /// Each frame with the bits that it still has to move.
    lanes: [VecDeque<(f64, T)>; 3],
    idle: VecDeque<(Instant, Instant)>,
    finished: VecDeque<(Instant, T)>,
}

pub(super) fn duration(bits: f64, bits_per_second: Option<NonZeroU64>) -> Duration {
    bits_per_second.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bits / rate.get() as f64))
}

impl<T> Link<T> {
    pub(super) fn new(now: Instant) -> Self {
        Link {
            bits_per_second: None,
            clock: now,
            lanes: Default::default(),
            idle: VecDeque::new(),
            finished: VecDeque::new(),
        }
    }

    pub(super) fn set_bandwidth(&mut self, now: Instant, bits_per_second: Option<NonZeroU64>) {
        self.advance(now);
        self.bits_per_second = bits_per_second;
    }

    /// Adds a frame whose first bit was ready `head_start` ago. It is credited with what the link left unused since,
    /// so that a frame crosses an uplink and an idle downlink in the time of one, as its packets would.
    pub(super) fn push(
        &mut self,
        now: Instant,
        lane: Lane,
        bits: f64,
        head_start: Duration,
        item: T,
    ) {
        self.advance(now);
        let credit = self.claim_idle(
            now.checked_sub(head_start).unwrap_or(now),
            duration(bits, self.bits_per_second),
        );
        let left = (bits - self.bits_in(credit)).max(0.0);
        self.lanes[lane as usize].push_back((left, item));
    }

    /// The next frame that has crossed by `now`, and when it did.
    pub(super) fn pop(&mut self, now: Instant) -> Option<(Instant, T)> {
        self.advance(now);
        self.finished.pop_front()
    }

    /// When [`Link::pop`] next has a frame, unless a higher lane interrupts.
    pub(super) fn next_finish(&self) -> Option<Instant> {
        let moving = || self.lanes.iter().find_map(VecDeque::front);
        let finished = self.finished.front().map(|(at, _)| *at);
        finished.or_else(|| {
            moving().map(|(bits, _)| self.clock + duration(*bits, self.bits_per_second))
        })
    }

    fn bits_in(&self, time: Duration) -> f64 {
        self.bits_per_second.map_or(0.0, |rate| time.as_secs_f64() * rate.get() as f64)
    }

    fn advance(&mut self, now: Instant) {
        let now = now.max(self.clock);
        for lane in 0..self.lanes.len() {
            while let Some((bits, item)) = self.lanes[lane].pop_front() {
                let finish = self.clock + duration(bits, self.bits_per_second);
                if finish > now {
                    let left = (bits - self.bits_in(now - self.clock)).max(0.0);
                    self.lanes[lane].push_front((left, item));
                    self.clock = now;
                    return;
                }
                self.clock = finish;
                self.finished.push_back((finish, item));
            }
        }
        match self.idle.back_mut() {
            Some((_, end)) if *end == self.clock => *end = now,
            _ if now > self.clock => self.idle.push_back((self.clock, now)),
            _ => {}
        }
        self.idle.drain(..self.idle.len().saturating_sub(IDLE_STRETCHES));
        self.clock = now;
    }

    /// Uses up to `wanted` of the idle time after `since`, earliest first, and returns how much there was.
    fn claim_idle(&mut self, since: Instant, wanted: Duration) -> Duration {
        let first = self.idle.partition_point(|(_, end)| *end <= since);
        let mut claimed = Duration::ZERO;
        for (start, end) in self.idle.split_off(first) {
            let from = start.max(since);
            let taken = (end - from).min(wanted - claimed);
            claimed += taken;
            self.idle.extend(
                [(start, from), (from + taken, end)].into_iter().filter(|(start, end)| start < end),
            );
        }
        claimed
    }
}
