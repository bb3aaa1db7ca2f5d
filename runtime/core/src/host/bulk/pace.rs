//! How fast a host may pull, by what else comes in on its link. In whole numbers, which give the same
//! result on every machine.

use std::time::Duration;

/// A slice takes a link a millisecond, within these bounds. One that comes unasked is the shortest.
pub(super) const LEAST_SLICE_BYTES: u32 = 8 << 10;
pub(super) const MOST_SLICE_BYTES: u32 = 256 << 10;

/// On a link of unknown speed, slices grow until they wait for one part in so many of Δ.
const QUEUE_PARTS: u32 = 8;
/// The open questions there, and elsewhere those beyond what the rate needs.
const WINDOW_SLICES: usize = 8;
const SPARE_SLICES: usize = 2;

/// Shares of the link, in thousandths: what slices and all else may fill together; what slices get
/// regardless; what other traffic takes of a crowded one; and what a shard's transfers may.
const FULL: u64 = 900;
const LEAST: u64 = 50;
const CROWDED: u64 = 300;
const EXPECTED: u64 = 700;

/// While a burst of other traffic drains, slices add to the queue. Δ leaves room for this much of
/// them for each member.
const BACKLOG_BYTES: u64 = 1500;

/// The load is measured so many times in a Δ, and the mean is over so many of those.
const LOOKS_PER_DELTA: u32 = 4;
const MEAN_OF_LOOKS: u64 = 16;

pub(super) struct Limits {
    /// In bytes a second. None if the link's speed is not known.
    pub rate: Option<u64>,
    pub slice: u32,
    /// The slices that may be open.
    pub window: usize,
}

#[derive(Default)]
pub(in crate::host) struct Pace {
    /// The link's, if that is known.
    pub bytes_per_second: Option<u64>,
    /// All but slices, since the last look.
    pub received: u64,
    looked_at: Duration,
    next_look: Duration,
    /// The share of the link that those have taken.
    load: u64,
    /// The same, or more where traffic is about to come.
    expected: u64,
    /// The shortest time that a slice has taken, and by how much slices have grown.
    quickest: Option<Duration>,
    growth: u32,
}

impl Pace {
    fn slice_bytes(&self) -> u32 {
        let known =
            self.bytes_per_second.map(|speed| u32::try_from(speed / 1000).unwrap_or(u32::MAX));
        known.unwrap_or(LEAST_SLICE_BYTES + self.growth).clamp(LEAST_SLICE_BYTES, MOST_SLICE_BYTES)
    }

    /// For each slice that has come. What it took beyond the quickest was a queue.
    pub(super) fn note_slice(&mut self, took: Duration, delta: Duration) {
        let quickest = *self.quickest.insert(self.quickest.map_or(took, |least| least.min(took)));
        let now = self.slice_bytes();
        let next =
            if took <= quickest + delta / QUEUE_PARTS { now + now / 32 } else { now - now / 8 };
        self.growth = next.saturating_sub(LEAST_SLICE_BYTES);
    }

    pub(super) fn is_due(&self, now: Duration) -> bool {
        now >= self.next_look && self.bytes_per_second.is_some()
    }

    /// Returns whether the link is crowded.
    pub(super) fn measure(&mut self, now: Duration, delta: Duration) -> bool {
        let (span, look) = ((now - self.looked_at).as_micros().max(1), delta / LOOKS_PER_DELTA);
        let could = u128::from(self.bytes_per_second.unwrap_or(1)) * span;
        let share =
            (u128::from(std::mem::take(&mut self.received)) * 1_000_000_000 / could).min(1000);
        let all = look.as_micros() * u128::from(MEAN_OF_LOOKS);
        let (new, old) = (span.min(all), all - span.min(all));
        for mean in [&mut self.load, &mut self.expected] {
            *mean = ((share * new + u128::from(*mean) * old) / all) as u64;
        }
        (self.looked_at, self.next_look) = (now, now + look);
        self.load >= CROWDED
    }

    /// More traffic is about to come, sooner than the mean would show it.
    pub(super) fn brace(&mut self) {
        self.expected = self.expected.max(EXPECTED);
    }

    pub(super) fn limits(&self, members: usize, delta: Duration) -> Limits {
        let (rate, slice) = (self.rate(members, delta), self.slice_bytes());
        // A busy peer answers late, and then at the speed of its link. So no more is open than the
        // rate needs.
        let round_trip = self.quickest.map_or(delta, |quickest| quickest.max(delta / 2));
        let needed = |rate| rate * round_trip.as_millis() as u64 / 1000 / u64::from(slice);
        let window = rate.map_or(WINDOW_SLICES, |rate| needed(rate) as usize + SPARE_SLICES);
        Limits { rate, slice, window }
    }

    fn rate(&self, members: usize, delta: Duration) -> Option<u64> {
        let speed = self.bytes_per_second?;
        let spare = speed / 1000 * FULL.saturating_sub(self.expected);
        let bursts_ms = (self.expected * delta.as_millis() as u64 / 1000).max(1);
        let bearable = BACKLOG_BYTES * members as u64 * 1000 / bursts_ms;
        Some(spare.min(bearable).max(speed.div_ceil(1000) * LEAST))
    }
}
