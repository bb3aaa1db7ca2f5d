//! Bounds the clusters that run side by side, since each one's defaults count on the whole machine.

use std::sync::{Condvar, Mutex};

/// Held while waiting, so that tests that need one permit do not keep passing one that needs more.
static QUEUE: Mutex<()> = Mutex::new(());
static TAKEN: Mutex<usize> = Mutex::new(0);
static FREED: Condvar = Condvar::new();

/// Given back when dropped.
pub struct Permits(usize);

impl Permits {
    pub fn one() -> Self {
        Self::take(1)
    }

    pub fn several() -> Self {
        Self::take(4)
    }

    fn take(count: usize) -> Self {
        let _first = QUEUE.lock().unwrap();
        *FREED.wait_while(TAKEN.lock().unwrap(), |taken| *taken + count > all()).unwrap() += count;
        Self(count)
    }
}

impl Drop for Permits {
    fn drop(&mut self) {
        *TAKEN.lock().unwrap() -= self.0;
        FREED.notify_all();
    }
}

/// A small cluster mostly waits, and takes about an eighth of a core.
fn all() -> usize {
    7 * std::thread::available_parallelism().map_or(1, usize::from)
}
