use std::time::Duration;

use super::*;
use crate::summary::Verdict;

fn run(settings: &Settings) -> Outcome {
    Simulation::new(settings).unwrap().finish()
}

#[track_caller]
fn assert_passed(outcome: &Outcome) {
    assert_eq!(outcome.summary.verdict, Verdict::Pass, "{}", outcome.summary.reason);
}

#[test]
fn a_quiet_run_completes_every_transfer_across_an_epoch() {
    let outcome = run(&Settings { duration: Duration::from_secs(15), ..Settings::new(15, 3, 1) });
    assert_passed(&outcome);
    let Outcome { summary, sim } = outcome;
    assert_eq!(summary.transfers.completed, 15 * 30);
    assert!(summary.transfers.cross_shard > 200 && summary.epochs.completed > 0, "{summary}");
    assert_eq!((summary.slots.skipped, sim.groups_rerouted), (0, 0));
    assert!((100..120).contains(&sim.vote_delays.p50_ms), "{:?}", sim.vote_delays);
}

#[test]
fn one_seed_gives_one_result_and_another_seed_another() {
    let with_seed = |seed| {
        let mut settings = Settings::new(10, 2, seed);
        settings.links.latency.min = Duration::from_millis(5);
        settings.scenario = crate::scenario::Scenario::chaos(7, settings.duration, 10, 3, 2);
        run(&settings)
    };
    let (first, other) = (with_seed(1), with_seed(2));
    assert!(first.summary.faults.injected > 2);
    assert_eq!(first, with_seed(1));
    assert_ne!(first.sim.ledger_digest, other.sim.ledger_digest);
    assert_ne!(first.sim.vote_delays, other.sim.vote_delays);
}
