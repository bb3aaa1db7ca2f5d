//! The throughput and the limit under each kind of load. The model carries 512 a second.

use super::*;
use crate::summary::Summary;

fn shaped(shape: &str, peak: u64, seconds: u64) -> Model {
    let mut workload = synthetic(config(Rate::PerSecond(peak), Some(seconds)));
    workload.follow(&Pattern { shape: shape.parse().unwrap(), ..Pattern::default() });
    Model::new(workload)
}

#[track_caller]
fn assert_limit(summary: &Summary, limit: Limit, text: &str) {
    assert!(summary.limit == limit && summary.limit_reason.contains(text), "{summary}");
}

#[test]
fn bursts_are_measured_over_whole_periods() {
    for (shape, seconds, mean, span) in [
        ("bursts:1s/30s", 30, 100.0 / 30.0, (0.0, 30.0)),
        ("bursts:1s/30s", 45, 100.0 / 30.0, (0.0, 30.0)),
        ("bursts:1s/30s", 100, 100.0 / 30.0, (30.0, 90.0)),
        ("bursts:2s/10s", 33, 20.0, (10.0, 30.0)),
        ("bursts:100ms/400ms", 21, 25.0, (4.4, 20.8)),
    ] {
        let summary = shaped(shape, 100, seconds).drain();
        let Span { from_seconds, to_seconds, steady } = summary.throughput_span;
        assert_eq!(((from_seconds, to_seconds), steady), (span, true), "{shape}");
        assert!((summary.throughput_tps / mean - 1.0).abs() < 0.03, "{summary}");
        assert_limit(&summary, Limit::Load, "on average");
    }
    let summary = shaped("bursts:1s/30s", 100, 10).drain();
    assert_eq!((summary.throughput_tps, summary.throughput_span.steady), (10.0, false));
}

#[test]
fn a_load_with_no_two_parts_alike_is_measured_whole() {
    let mut timed = replay(Rate::Max, rows(101));
    timed
        .follow(&Pattern { due: [(SECOND, 100), (SECOND * 50, 101)].into(), ..Default::default() });
    for (mut model, mean, text) in [
        (shaped("ramp", 100, 50), 50.0, "a ramp"),
        (shaped("steps:2", 100, 50), 75.0, "steps"),
        (Model::new(timed), 2.02, "--trace-speed"),
    ] {
        let summary = model.drain();
        assert!((0.97..=1.0).contains(&(summary.throughput_tps / mean)), "{summary}");
        assert!(!summary.throughput_span.steady);
        assert_limit(&summary, Limit::Load, text);
    }
}

#[test]
fn overload_that_the_pools_absorb_is_the_clusters_limit_under_every_shape() {
    for (shape, peak, seconds) in [
        ("even", 600, 10),
        ("even", 1000, 1),
        ("ramp", 900, 10),
        ("steps:2", 700, 8),
        ("bursts:500ms/1s", 1200, 8),
    ] {
        let summary = shaped(shape, peak, seconds).drain();
        let found = (summary.transfers.held_back, summary.limit);
        assert_eq!(found, (0, Limit::Cluster), "{shape}: {summary}");
    }
}

#[test]
fn blocks_that_slow_down_and_never_fill_are_the_clusters_limit() {
    for shape in ["even", "ramp"] {
        let mut model = shaped(shape, 16, 30);
        model.run(14).beat = SECOND * 7;
        model.run(7).beat = SECOND * 11;
        let summary = model.drain();
        assert!(!model.workload.meter.left_a_queue);
        assert_eq!(summary.limit, Limit::Cluster, "{summary}");
    }
}

#[test]
fn a_few_transfers_on_their_way_are_no_limit_of_the_cluster() {
    let mut short = 0;
    for (rate, seconds) in (1..=10).flat_map(|rate| (5..15).map(move |seconds| (rate, seconds))) {
        let mut model = steady(Rate::PerSecond(rate), seconds);
        model.beat = SECOND;
        let summary = model.drain();
        let is_short = summary.throughput_tps < 0.95 * rate as f64;
        short += u32::from(is_short && summary.throughput_span.steady);
        assert_eq!(summary.limit, Limit::Load, "{summary}");
    }
    assert!(short > 0, "no steady figure was below its rate");
}

#[test]
fn an_outage_at_the_end_of_a_light_load_is_the_clusters() {
    for shape in ["even", "ramp"] {
        let mut model = shaped(shape, 4, 40);
        model.run(32).beat = SECOND * 1000;
        model.run(16).beat = SECOND / 2;
        assert_eq!(model.drain().limit, Limit::Cluster, "{shape}");
    }
}

#[test]
fn a_trace_that_ran_out_is_told_from_a_load_that_was_short_or_low() {
    let run = |rate, count, seconds: Option<u32>| {
        let mut workload = replay(rate, rows(count));
        workload.config.duration = seconds.map(|seconds| SECOND * seconds);
        Model::new(workload).drain()
    };
    let ten = Rate::PerSecond(10);
    assert_limit(&run(ten, 10, Some(60)), Limit::Load, "the trace ran out before");
    assert_limit(&run(ten, 200, Some(60)), Limit::Load, "10 a second until the trace ran out");
    assert_limit(&run(ten, 900, Some(1)), Limit::Load, "try a longer --duration");
    assert_limit(&run(ten, 900, Some(20)), Limit::Load, "10 a second; try a higher --rate");
    assert_limit(&run(ten, 0, None), Limit::Load, "no rows left");
    assert_limit(&run(Rate::Max, 5000, None), Limit::Cluster, "as fast as it took them");
}

#[test]
fn a_closed_loop_that_ends_while_it_grows_has_not_found_the_limit() {
    let mut config = config(Rate::Max, Some(4));
    (config.block_transfers, config.pool_transfers) = (4096, 32_768);
    let mut model = Model::new(synthetic(LoadConfig { first_window: 1, ..config }));
    model.capacity = 4096;
    let summary = model.drain();
    assert!(summary.throughput_span.steady);
    assert_limit(&summary, Limit::Load, "still rising");
}
