use super::*;
use crate::figures::Histogram;

fn throughput(blocks: impl IntoIterator<Item = (u64, u64)>, load_ms: u64) -> (f64, Span) {
    let mut meter = Meter::new(1);
    for (at_ms, completed) in blocks {
        meter.block(Duration::from_millis(at_ms), ShardId(0), completed);
    }
    meter.throughput(Duration::from_millis(load_ms), Profile::Even)
}

#[test]
fn throughput_does_not_depend_on_where_large_blocks_fall() {
    for offset_ms in (0..8000).step_by(700) {
        let blocks = (1..=6).map(|block| (offset_ms + block * 8000, 4000));
        let (tps, span) = throughput(blocks, 40_000);
        assert!(span.steady && (tps - 500.0).abs() < 0.5, "{tps} at offset {offset_ms}");
    }
}

#[test]
fn a_stall_counts_against_throughput_and_the_drain_does_not_count_for_it() {
    let blocks = (1..=60).map(|second| (second * 1000, 100));
    let (tps, span) = throughput(blocks.clone(), 100_000);
    assert_eq!((span.from_seconds, span.to_seconds), (20.0, 100.0));
    assert!((tps - 50.0).abs() < 0.1, "{tps}");
    let (tps, _) = throughput(blocks.chain([(62_000, 0), (63_000, 50_000)]), 60_000);
    assert!((tps - 100.0).abs() < 0.1, "{tps}");
}

#[test]
fn a_short_load_is_measured_to_its_last_completion() {
    let (tps, span) = throughput([(3000, 900), (4000, 100)], 10);
    assert_eq!((tps, span), (250.0, Span { from_seconds: 0.0, to_seconds: 4.0, steady: false }));
    assert_eq!(throughput([], 0).0, 0.0);
    assert!(throughput([(0, 5)], 0).0.is_finite());
}

#[test]
fn a_run_of_a_month_keeps_its_throughput() {
    let (tps, _) = throughput((1..=45_000).map(|minute| (minute * 60_000, 600)), 2_592_000_000);
    assert!((tps - 10.0).abs() < 0.01, "{tps}");
}

#[test]
fn quantiles_are_within_half_a_percent() {
    for unit_ms in [1, 37, 100_000] {
        let mut histogram = Histogram::default();
        (1..=1000).for_each(|step| histogram.record(Duration::from_millis(step * unit_ms)));
        let Quantiles { mean, p50, p99 } = histogram.quantiles();
        for (found, exact) in [(mean, 500.5), (p50, 500.0), (p99, 990.0)] {
            assert!((found / unit_ms as f64 / exact - 1.0).abs() < 0.005, "{found} for {exact}");
        }
    }
    assert_eq!(Histogram::default().quantiles(), Quantiles::default());
}
