//! Time that stands still while the machine does, or this process. No wait runs out meanwhile, so
//! a stall is never taken for the cluster's failure.

use std::ops::Add;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
/// A longer gap between two ticks is a stall, and counts as one tick.
const STALL: Duration = Duration::from_secs(1);

struct Count {
    read_at: Instant,
    awake: Duration,
    stalled: Duration,
}

static COUNT: LazyLock<Mutex<Count>> = LazyLock::new(|| {
    thread::spawn(|| {
        loop {
            thread::sleep(TICK);
            drop(count());
        }
    });
    Count { read_at: Instant::now(), awake: Duration::ZERO, stalled: Duration::ZERO }.into()
});

fn count() -> MutexGuard<'static, Count> {
    let mut count = COUNT.lock().unwrap_or_else(PoisonError::into_inner);
    let now = Instant::now();
    let gap = now - std::mem::replace(&mut count.read_at, now);
    let awake = if gap > STALL { TICK } else { gap };
    (count.awake, count.stalled) = (count.awake + awake, count.stalled + (gap - awake));
    count
}

/// All that has been left out so far.
pub(crate) fn stalled() -> Duration {
    count().stalled
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(Duration);

impl Moment {
    pub(crate) fn now() -> Self {
        Self(count().awake)
    }

    pub(crate) fn elapsed(&self) -> Duration {
        Self::now().0.saturating_sub(self.0)
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time))
    }
}
