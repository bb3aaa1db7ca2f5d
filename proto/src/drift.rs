//! How far a clock may be off, and what that adds to the waits on which safety rests.

use std::ops::RangeInclusive;
use std::time::Duration;

/// The rates, against true time, at which a timely member's clock may run.
pub const CLOCK_RATES: RangeInclusive<f64> = 0.99..=1.01;

/// What a member waits on its own clock, so that `span` has passed on true time. The margin is twice
/// the drift, since a resync also waits for the timer of another member, whose clock may be slow.
pub fn outlast(span: Duration) -> Duration {
    span + span / 50
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resync_on_the_fastest_clock_outlasts_an_answer_put_off_on_the_slowest() {
        let waited = outlast(Duration::from_secs(5)).as_secs_f64() / CLOCK_RATES.end();
        assert!((3.0 + 2.0 / CLOCK_RATES.start()..5.1).contains(&waited), "{waited}");
    }
}
