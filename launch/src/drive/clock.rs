//! The time of a run.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::awake::Moment;

/// Counts from the start of the load, and stands at zero before it. Clones share that start.
#[derive(Clone, Default)]
pub(crate) struct Clock(Arc<OnceLock<Moment>>);

impl Clock {
    pub(super) fn start(&self) {
        self.0.get_or_init(Moment::now);
    }

    pub(crate) fn now(&self) -> Duration {
        self.0.get().map_or(Duration::ZERO, Moment::elapsed)
    }
}
