use super::*;
use crate::load::Pattern;
use crate::timeline::{ShardLoad, View};

fn run(pattern: Pattern, rate: Rate) -> (View, Vec<ShardLoad>) {
    let mut settings = Settings { rate, duration: seconds(8), ..without_epochs(4, 4) };
    settings.params.block_transfers = 64;
    let mut simulation = Simulation::new(&settings).unwrap();
    simulation.follow(&pattern);
    assert_passed(&simulation.finish());
    (simulation.timeline().view(), simulation.timeline().loads())
}

#[test]
fn a_load_has_the_cross_shard_share_that_was_asked_for() {
    for share in [0.0, 0.3, 1.0] {
        let pattern = Pattern { cross_shard: Some(share), ..Pattern::default() };
        let counts = run(pattern, Rate::PerSecond(200)).0.transfers;
        let found = counts.cross_shard as f64 / counts.completed as f64;
        assert!((found - share).abs() <= share * (1.0 - share) / 5.0, "{found} for {share}");
    }
}

#[test]
fn a_hot_shard_gets_its_share_and_has_the_longest_queue() {
    for rate in [Rate::PerSecond(600), Rate::Max] {
        let (view, loads) = run(Pattern { hot_shard: Some(0.7), ..Pattern::default() }, rate);
        let share = loads[3].offered as f64 / view.transfers.offered as f64;
        assert!((0.6..0.75).contains(&share), "{loads:?}");
        assert!(
            loads[..3].iter().all(|load| 2.0 * load.queue_mean < loads[3].queue_mean),
            "{loads:?}"
        );
    }
}

#[test]
fn under_zipfs_law_the_second_account_has_a_quarter_of_the_firsts_load_at_exponent_two() {
    let (_, loads) = run(Pattern { zipf: 2.0, ..Pattern::default() }, Rate::PerSecond(100));
    // The sums of 1/n² over ranks 1, 5, 9 and so on, and over 2, 6, 10, of the whole π²/6.
    for (load, share) in loads.iter().zip([0.653, 0.1875]) {
        assert!((load.offered as f64 / 800.0 - share).abs() < 0.01, "{loads:?}");
    }
}

#[test]
fn a_rate_ramps_steps_bursts_or_follows_a_list_of_moments() {
    let shaped = |shape: &str| Pattern { shape: shape.parse().unwrap(), ..Pattern::default() };
    let listed =
        Pattern { due: [(millis(500), 30), (millis(6500), 100)].into(), ..Pattern::default() };
    for (pattern, expected) in [
        (shaped("ramp"), [20, 60, 100, 140]),
        (shaped("steps:2"), [80, 80, 160, 160]),
        (shaped("bursts:1s/4s"), [80, 0, 80, 0]),
        (listed, [30, 0, 0, 70]),
    ] {
        let (view, _) = run(pattern, Rate::PerSecond(80));
        let offered =
            view.points.chunks(2).map(|pair| pair.iter().map(|one| one.offered).sum::<u64>());
        assert!(
            offered.clone().zip(expected).all(|(found, due)| found.abs_diff(due) < 4),
            "{:?}",
            Vec::from_iter(offered)
        );
        assert_eq!(view.transfers.held_back, 0);
        assert!(view.latency_ms.mean < 3000.0);
    }
}
