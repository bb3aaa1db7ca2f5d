//! The time of a run.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// Counts from the start of the load, and stands at zero before it. Clones share that start.
#[derive(Clone, Default)]
pub(crate) struct Clock(Arc<OnceLock<Instant>>);

impl Clock {
    pub(super) fn start(&self) {
        self.0.get_or_init(Instant::now);
    }

    pub(crate) fn now(&self) -> Duration {
        self.0.get().map_or(Duration::ZERO, Instant::elapsed)
    }
}
