use std::ops::RangeInclusive;

use spchain_proto::weaken::{self, Hole, Weakness};

use crate::campaign::adversary::{self, Hunt};
use crate::campaign::{Campaign, Findings, Report, Search, Sighting};

fn passed(campaign: Campaign, seeds: RangeInclusive<u64>) -> Findings {
    let (found, runs) = (Search::new(campaign).run(seeds.clone(), 2, |_| {}), seeds.count() as u64);
    let counts = (found.report.runs, found.shared_hosts, found.report.failed);
    assert_eq!(counts, (runs, runs / 2, 0), "{found}");
    found
}

fn never(report: &Report) -> Vec<Sighting> {
    report.happened.iter().filter(|(_, runs)| **runs == 0).map(|(sighting, _)| *sighting).collect()
}

#[test]
fn the_timing_campaign_passes_and_meets_every_hardship() {
    let Findings { report, supervision, .. } = passed(Campaign::Timing, 0..=199);
    for event in ["state_rebuilt", "node_escalated", "host_escalated"] {
        assert!(supervision.contains_key(event), "{supervision:?}");
    }
    assert_eq!(never(&report), [Sighting::ByzantineAct, Sighting::Evidence], "{report}");
}

#[test]
fn the_byzantine_campaign_passes_across_epochs() {
    use Sighting::*;
    let report = passed(Campaign::Byzantine, 0..=199).report;
    let wanted = [
        ByzantineAct,
        Evidence,
        SkippedRound,
        Reproposal,
        Restart,
        Reshuffle,
        Snapshot,
        RetiredBatch,
        Join,
        Leave,
    ];
    assert!(never(&report).iter().all(|sighting| !wanted.contains(sighting)), "{report}");
}

#[test]
fn neither_threads_nor_a_trace_change_a_result() {
    assert_eq!(Campaign::Timing.run(0..=5, 1, |_| {}), Campaign::Timing.run(0..=5, 3, |_| {}));
    let traced = Campaign::Byzantine.trial(3, Some(Box::new(std::io::sink())));
    assert_eq!(traced.outcome, Campaign::Byzantine.trial(3, None).outcome);
}

#[test]
fn a_failure_comes_with_the_command_that_replays_it() {
    let (mut report, mut trial) = (Report::new(Campaign::Timing), Campaign::Timing.trial(4, None));
    trial.outcome = Err("an invariant broke".to_owned());
    report.add(4, &trial);
    assert_eq!((report.failed, report.violations), (1, 1));
    assert!(
        report.to_string().contains("replay: cluster sim --seeds 4 --campaign timing\n"),
        "{report}"
    );
}

#[test]
fn the_unscripted_adversary_sends_every_kind_of_message_and_breaks_nothing() {
    let report = adversary::run((0..=99, None), 2, |_| {});
    assert_eq!((report.runs, report.real_signatures, report.failed), (100, 2, 0), "{report}");
    assert!(report.reached.values().all(|situations| *situations >= 10), "{:?}", report.reached);
    assert_eq!(adversary::run((1..=5, None), 1, |_| {}), adversary::run((1..=5, None), 3, |_| {}));
}

#[test]
fn the_adversary_finds_an_open_hole_and_shrinks_the_run_to_a_few_moves() {
    weaken::open(Hole::UnaskedSnapshot, || {
        let hunts = (1..100).map(|seed| (seed, Hunt::run((seed, None), None, None)));
        let failed = hunts.filter(|(_, hunt)| hunt.trial.failure().is_some()).take(4);
        let mut shrunk = failed.map(|(seed, hunt)| (seed, hunt.shrink()));
        let (seed, moves) = shrunk.find(|(_, moves)| (1..10).contains(&moves.len())).unwrap();
        assert!(Hunt::run((seed, None), Some(&moves), None).trial.failure().is_some());
        assert_eq!(Hunt::run((seed, None), Some(&[]), None).trial.failure(), None);
    });
}

#[test]
fn a_siege_finds_a_fault_of_each_wait_and_lock_and_shrinks_it_to_a_handful_of_moves() {
    let finds = || {
        let sieges = (2..2_000).step_by(5).map(|seed| (seed, Hunt::run((seed, None), None, None)));
        let (seed, hunt) = { sieges }.find(|(_, hunt)| hunt.trial.failure().is_some()).unwrap();
        let moves = hunt.shrink();
        assert!((1..=12).contains(&moves.len()), "seed {seed}: {moves:?}");
        let replay = Hunt::run((seed, None), Some(&moves), None).trial.failure();
        assert!(replay.is_some_and(|reason| reason.starts_with("violation")), "seed {seed}");
        seed
    };
    use Weakness::*;
    let removed = [NoEcho, NoWaitBeforeVote, NoLock, YesNotPassedOn, ShortWaitOnClosing];
    let seeds = removed.map(|rule| weaken::with(rule, finds));
    for seed in seeds.into_iter().chain([weaken::open(Hole::StaleJustification, finds)]) {
        assert_eq!(Hunt::run((seed, None), None, None).trial.failure(), None);
    }
}
