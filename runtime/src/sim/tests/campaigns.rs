use std::ops::RangeInclusive;

use crate::sim::campaign::{Campaign, Report, Sighting};

fn passed(campaign: Campaign, seeds: RangeInclusive<u64>) -> Report {
    let report = campaign.run(seeds.clone(), 2, |_| {});
    assert_eq!((report.runs, report.failed), (seeds.count() as u64, 0), "{report}");
    report
}

fn never(report: &Report) -> Vec<Sighting> {
    report.happened.iter().filter(|(_, runs)| **runs == 0).map(|(sighting, _)| *sighting).collect()
}

#[test]
fn the_timing_campaign_passes_and_meets_every_hardship() {
    let report = passed(Campaign::Timing, 0..=199);
    assert_eq!(never(&report), [Sighting::ByzantineAct, Sighting::Evidence], "{report}");
}

#[test]
fn the_byzantine_campaign_passes_across_epochs() {
    use Sighting::*;
    let report = passed(Campaign::Byzantine, 0..=199);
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
