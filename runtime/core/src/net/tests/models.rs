//! The link model and the rate limit, on a clock that the test moves.

use std::num::NonZeroU64;

use super::super::lanes::Pace;
use super::super::link::Link;
use super::super::status::LogLimiter;
use super::*;

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Plays `(arrival, lane, duration, head start)`, in milliseconds, and gives each frame's finishing time.
fn finishes(frames: &[(u64, Lane, u64, u64)]) -> Vec<u64> {
    let start = Instant::now();
    let mut link = Link::new(start);
    link.set_bandwidth(start, NonZeroU64::new(1000));
    for (index, &(arrival, lane, bits, head_start)) in frames.iter().enumerate() {
        link.push(start + millis(arrival), lane, bits as f64, millis(head_start), index);
    }
    let mut times = vec![0; frames.len()];
    while let Some(due) = link.next_finish() {
        let (at, index) = link.pop(due).unwrap();
        times[index] = ((at - start).as_secs_f64() * 1000.0).round() as u64;
    }
    times
}

#[test]
fn a_higher_lane_interrupts_and_a_lane_keeps_its_order() {
    use Lane::*;
    let frames = [
        (0, Bulk, 100, 0),
        (10, Block, 50, 0),
        (15, Block, 5, 0),
        (20, Control, 1, 0),
        (500, Bulk, 7, 0),
    ];
    assert_eq!(finishes(&frames), [156, 61, 66, 21, 507]);
}

#[test]
fn an_idle_downlink_adds_nothing_and_a_shared_one_is_not_counted_twice() {
    use Lane::*;
    assert_eq!(finishes(&[(1000, Block, 400, 400)]), [1000]);
    assert_eq!(finishes(&[(1000, Block, 400, 400); 3]), [1000, 1400, 1800]);
    assert_eq!(finishes(&[(900, Control, 10, 10), (1000, Block, 400, 400)]), [900, 1010]);
}

#[test]
fn the_rate_limit_passes_100_megabytes_a_second_and_slows_a_flood() {
    let start = tokio::time::Instant::now();
    let mut pace = Pace::new(start);
    assert_eq!(pace.charge(start, limits::frame_bytes(Lane::Bulk)), None);
    assert!((0..10_000).all(|step| pace.charge(start + millis(step), 100_000).is_none()));

    let mut pace = Pace::new(start);
    assert_eq!(
        (0..256).filter_map(|_| pace.charge(start, 1_000_000)).last(),
        Some(start + millis(900))
    );
    let mut pace = Pace::new(start);
    assert_eq!(
        (0..1_000_000).filter_map(|_| pace.charge(start, 0)).last(),
        Some(start + millis(900))
    );
}

#[test]
fn a_warning_is_logged_once_per_topic_and_peer() {
    let limiter = LogLimiter::default();
    let asked = [("a", None), ("a", None), ("a", Some(1)), ("b", Some(1)), ("a", Some(1))];
    assert_eq!(
        asked.map(|(topic, peer)| limiter.allows(topic, peer)),
        [true, false, true, true, false]
    );
}
