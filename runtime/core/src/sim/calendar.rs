//! Virtual time, and the queue of what happens at each tick of it.

use std::collections::BTreeMap;
use std::time::Duration;

/// Virtual time since the start, or a span of it.
pub type Nanos = u64;

/// Links, processors and disks are accounted for in nanoseconds, but a node acts once a tick, on
/// everything that has reached it. Nothing is ever handled early.
pub const TICK: Nanos = 1_000_000;

/// Longer spans are cut to this, ten years, so that sums of them stay in range.
const LONGEST: Nanos = 10 * 365 * 86_400 * 1_000_000_000;

/// The ticks ahead that have a bucket ready: past any usual latency.
const RING_TICKS: u64 = 2048;

pub fn nanos(span: Duration) -> Nanos {
    span.as_nanos().min(LONGEST.into()) as Nanos
}

/// Entries of one tick come out in a fixed order, and adding one allocates nothing in the long run.
pub struct Calendar<T> {
    /// The first tick that has not been taken.
    next: u64,
    ring: Vec<Vec<T>>,
    far: BTreeMap<u64, Vec<T>>,
    /// Emptied buckets. Left in the ring, each would keep the room of its largest burst.
    spare: Vec<Vec<T>>,
}

impl<T> Default for Calendar<T> {
    fn default() -> Self {
        let ring = (0..RING_TICKS).map(|_| Vec::new()).collect();
        Self { next: 0, ring, far: BTreeMap::new(), spare: Vec::new() }
    }
}

impl<T> Calendar<T> {
    /// The time of the bucket that [`Self::take`] gives next.
    pub fn next_time(&self) -> Nanos {
        self.next * TICK
    }

    /// Adds an entry to the first tick that is not before `time`. That one must not have been taken.
    #[inline(always)]
    pub fn add(&mut self, time: Nanos, entry: T) {
        let tick = time.div_ceil(TICK);
        if tick.checked_sub(self.next).expect("nothing is planned for the past") >= RING_TICKS {
            return self.far.entry(tick).or_default().push(entry);
        }
        let bucket = &mut self.ring[(tick % RING_TICKS) as usize];
        if bucket.capacity() == 0 {
            *bucket = self.spare.pop().unwrap_or_default();
        }
        bucket.push(entry);
    }

    /// The next tick's entries. Hand the vector back with [`Self::recycle`].
    pub fn take(&mut self) -> Vec<T> {
        let mut bucket = std::mem::take(&mut self.ring[(self.next % RING_TICKS) as usize]);
        if let Some(first) = self.far.first_entry().filter(|first| *first.key() == self.next) {
            bucket.append(&mut first.remove());
        }
        self.next += 1;
        bucket
    }

    pub fn recycle(&mut self, mut bucket: Vec<T>) {
        if bucket.capacity() > 0 {
            bucket.clear();
            self.spare.push(bucket);
        }
    }
}
