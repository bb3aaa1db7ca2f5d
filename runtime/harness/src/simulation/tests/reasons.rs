//! Each way to make a run fail, and the cause that its reason must begin with.

use serde::Deserialize;
use spchain_runtime_core::units::{Bandwidth, Latency};

use super::*;
use crate::byzantine::{Behaviour, Byzantine, install, install_on};
use crate::campaign::{Campaign, Report, Trial};
use crate::summary::{Fork, Summary};

const HOUR: Duration = seconds(3600);

/// Nodes 0 to 4 are shard 0, and nodes 5 to 9 shard 1.
fn two_shards() -> Settings {
    let (duration, drain_limit, rate) = (seconds(4), seconds(10), Rate::PerSecond(40));
    Settings { duration, drain_limit, rate, ..without_epochs(10, 2) }
}

/// Each fault begins at 2 s, and is never healed.
fn under(settings: &Settings, faults: &[(Action, Target)]) -> Simulation {
    let mut simulation = Simulation::new(settings).unwrap();
    for (action, target) in faults {
        simulation.inject(fault(seconds(2), *action, *target, HOUR));
    }
    simulation
}

fn with_adversary(settings: &Settings, share: f64, behaviour: Behaviour) -> Simulation {
    let mut simulation = Simulation::new(settings).unwrap();
    install(&mut simulation, Byzantine::new(share, behaviour).unwrap(), settings.seed);
    simulation
}

/// Each `*` of `cause` stands for any text within the reason's first clause.
#[track_caller]
fn fails(mut simulation: Simulation, verdict: Verdict, cause: &str) -> Summary {
    let outcome = simulation.finish();
    let (summary, text) = (outcome.summary.clone(), outcome.to_string());
    let first = summary.reason.split("; ").next().unwrap();
    let mut parts = cause.split('*');
    let rest = first.strip_prefix(parts.next().unwrap());
    let rest = parts.fold(rest, |rest, part| Some(rest?.split_once(part)?.1));
    assert!(
        rest.is_some() && summary.verdict == verdict,
        "{}: {}",
        summary.verdict,
        summary.reason
    );
    assert_eq!(text.lines().next().unwrap(), format!("failed      {first}"));
    summary
}

#[track_caller]
fn stalls(simulation: Simulation, cause: &str) -> String {
    fails(simulation, Verdict::NoProgress, cause).reason
}

fn first_fork(summary: &Summary) -> Fork {
    Fork::deserialize(&summary.sim.as_ref().unwrap()["forks"][0]).unwrap()
}

fn with_small_delta(mut settings: Settings, latency: Latency) -> Settings {
    settings.links.latency = latency;
    (settings.params.delta_digest_ms, settings.params.delta_vote_ms) = (10, 10);
    settings
}

#[test]
fn a_cut_between_shards_names_the_fault_and_the_batches_and_no_quorum() {
    let cut = [(Action::Partition { from: Some(Target::Shard(1)) }, Target::Shard(0))];
    let cause = "the fault `partition shard:0 from shard:1 for 3600s` is still on, and batches have \
                 not arrived: * from shard 0 to shard 1 and * from shard 1 to shard 0";
    // Also before any batch is overdue.
    for drain_limit in [seconds(10), millis(500)] {
        let reason = stalls(under(&Settings { drain_limit, ..two_shards() }, &cut), cause);
        assert!(!reason.contains("quorum") && !reason.contains("drain"), "{reason}");
    }
    let three = Settings { duration: seconds(4), drain_limit: seconds(8), ..without_epochs(9, 3) };
    let slight = (Action::Delay { by: millis(5) }, Target::All);
    let reason = stalls(under(&three, &[slight, cut[0]]), cause);
    assert!(!reason.contains("shard 2"), "{reason}");
}

#[test]
fn a_missing_quorum_names_the_fault_and_what_became_of_the_members() {
    let disk = "5 with a disk that takes no writes";
    for (action, members) in [
        (Action::Kill, "5 down"),
        (Action::Pause, "5 paused"),
        (Action::Isolate, "5 isolated"),
        (Action::DiskFull, disk),
        (Action::DiskFail, disk),
    ] {
        let cause = format!(
            "the fault `{} shard:1 for 3600s` is still on, and shard 1 has no quorum: 0 of its 5 \
             members can vote, and a quorum is 3 ({members})",
            action.name()
        );
        // Shard 0 bears the loss of a node, so that is named after the cause.
        let faults = [(Action::Kill, Target::Node(0)), (action, Target::Shard(1))];
        let reason = stalls(under(&two_shards(), &faults), &cause);
        assert!(reason.contains("; the fault `kill node:0 for 3600s` is still on; "), "{reason}");
        assert!(!reason.contains("shard 0 has no"), "{reason}");
    }
}

#[test]
fn a_full_disk_takes_the_other_nodes_of_a_shared_host() {
    let mut simulation = Simulation::shaped(&two_shards(), Shape::SharedHosts, None).unwrap();
    for node in [0, 1] {
        simulation.inject(fault(seconds(2), Action::DiskFull, Target::Node(node), HOUR));
    }
    stalls(simulation, "the faults `disk-full node:0*`disk-full node:1*(4 with a disk that takes");
}

#[test]
fn a_cut_inside_a_shard_counts_those_who_reach_each_other() {
    let settings =
        Settings { duration: seconds(4), drain_limit: seconds(8), ..without_epochs(6, 1) };
    let apart = [0, 1].map(|host| (Action::Partition { from: None }, Target::Host(host)));
    let cause = "the faults `partition host:0 for 3600s` and `partition host:1 for 3600s` are still \
                 on, and shard 0 has no quorum: at most 2 of its 6 members can reach each other";
    stalls(under(&settings, &apart), cause);
}

#[test]
fn a_lasting_loss_or_delay_is_no_missing_quorum() {
    for action in [Action::Loss { share: 0.9 }, Action::Delay { by: seconds(20) }] {
        let cause = format!(
            "the fault `{} shard:1 * is still on, and messages are lost or delayed in every quorum \
             of shard 1",
            action.name()
        );
        let reason = stalls(under(&two_shards(), &[(action, Target::Shard(1))]), &cause);
        assert!(!reason.contains("can vote") && !reason.contains("overloaded"), "{reason}");
    }
}

#[test]
fn byzantine_members_and_a_crash_are_counted_apart() {
    for (behaviour, lack) in [
        (Behaviour::Silent, "quorum: 2 of its 5 members can vote*(1 down, 2 Byzantine and silent)"),
        (Behaviour::BadSignature, "honest quorum: 2 of its 5 members are*(2 Byzantine, 1 down)"),
    ] {
        let mut simulation = under(&two_shards(), &[(Action::Kill, Target::Node(5))]);
        install_on(&mut simulation, &[NodeId(6), NodeId(7)], behaviour, 1);
        stalls(simulation, &format!("the fault `kill node:5*, and shard 1 has no {lack}"));
    }
}

#[test]
fn a_stalled_beacon_comes_before_the_joins_and_transfers_that_wait_for_it() {
    let settings = Settings { joins: vec![seconds(3)], ..two_shards() };
    let settings = Settings { params: Settings::new(10, 2, 1).params, ..settings };
    let simulation = under(&settings, &[(Action::Pause, Target::Shard(0))]);
    let reason = stalls(simulation, "the fault `pause shard:0*shard 0 has no quorum");
    assert!(reason.contains("; shard 0 is the beacon, so no shard gets a new"), "{reason}");
}

#[test]
fn a_short_drain_is_not_blamed_on_a_fault_that_the_shard_bears() {
    let settings = Settings { drain_limit: millis(200), ..two_shards() };
    for action in [Action::Kill, Action::Partition { from: None }] {
        let cause = "the drain of 200 ms was too short: transfers were still completing";
        stalls(under(&settings, &[(action, Target::Node(1))]), cause);
    }
    let idle = Settings { drain_limit: Duration::ZERO, rate: Rate::PerSecond(0), ..two_shards() };
    stalls(under(&idle, &[]), "the drain of 0 ms was too short: a block may take longer");
}

#[test]
fn late_messages_are_put_down_to_the_links_or_to_delta() {
    let mut narrow = Settings { rate: Rate::PerSecond(500), ..two_shards() };
    narrow.links.bandwidth = Bandwidth { bits_per_second: 200_000 };
    stalls(under(&narrow, &[]), "the links of 200kbps were overloaded, so * sent late messages");
    let far = with_small_delta(two_shards(), Latency::fixed(seconds(3)));
    stalls(under(&far, &[]), "Δ (10 ms) is below the latency (up to 3.00 s), so 5 members of");
}

#[test]
fn a_slight_fault_is_named_after_the_cause() {
    let mut small = Settings { rate: Rate::PerSecond(400), ..two_shards() };
    small.params.block_transfers = 10;
    let mut narrow = Settings { rate: Rate::PerSecond(500), ..two_shards() };
    narrow.links.bandwidth = Bandwidth { bits_per_second: 200_000 };
    for (settings, cause) in [
        (small, "the drain of 10.00 s was too short"),
        (narrow, "the links of 200kbps were overloaded"),
        (with_small_delta(two_shards(), Latency::fixed(seconds(3))), "Δ (10 ms) is below"),
    ] {
        for action in [Action::Delay { by: millis(1) }, Action::Loss { share: 0.001 }] {
            let reason = stalls(under(&settings, &[(action, Target::All)]), cause);
            assert!(reason.contains("for 3600s` is still on; "), "{reason}");
        }
    }
}

#[test]
fn a_fork_under_too_small_a_delta_has_its_signers_and_its_late_members() {
    let settings = Settings { duration: seconds(20), ..two_shards() };
    let settings = with_small_delta(settings, Latency { min: millis(10), max: millis(400) });
    let simulation = with_adversary(&settings, 0.4, Behaviour::Equivocate);
    let byzantine = simulation.byzantine();
    let cause = "Δ (10 ms) is below the latency (up to 400 ms), so half or more of shard * were \
                 Byzantine or late: of its 5 members, 2 Byzantine and 3 late";
    let summary = fails(simulation, Verdict::Violation, cause);
    let Fork { blocks, late, members, .. } = first_fork(&summary);
    let [one, other] = &blocks[..] else { panic!("{blocks:?}") };
    for block in [one, other] {
        assert!(summary.reason.contains(&block.hash.to_string()), "{summary}");
        assert!(members.contains(&block.leader.unwrap()), "{block:?}");
        assert!(block.signers.iter().any(|node| !byzantine.contains_key(node)), "{block:?}");
    }
    let is_late = |(node, millis): &(NodeId, u64)| *millis >= 10 && !byzantine.contains_key(node);
    assert!(late.unwrap().iter().all(is_late));
}

#[test]
fn a_fork_under_a_delay_names_that_fault_though_it_is_over() {
    let settings = Settings { duration: seconds(15), ..two_shards() };
    let mut simulation = with_adversary(&settings, 0.4, Behaviour::Equivocate);
    let delay = Action::Delay { by: millis(500) };
    simulation.inject(fault(seconds(1), delay, Target::All, seconds(12)));
    let cause = "the fault `delay all by 500ms for 12s` was on, so half or more of shard";
    let reason = fails(simulation, Verdict::Violation, cause).reason;
    assert!(!reason.contains('Δ') && !reason.contains("still on"), "{reason}");
}

#[test]
fn a_byzantine_majority_is_the_cause_of_whatever_it_does() {
    use Behaviour::*;
    let busy = Settings { rate: Rate::PerSecond(100), accounts: 2000, ..two_shards() };
    let cause = "shard * had no honest majority: 3 of its 5 members were Byzantine";
    for (behaviour, verdict) in [
        (Equivocate, Verdict::Violation),
        (BadSignature, Verdict::NoProgress),
        (Censor, Verdict::NoProgress),
    ] {
        let reason = fails(with_adversary(&busy, 0.6, behaviour), verdict, cause).reason;
        assert!(!reason.contains("can vote"), "{reason}");
    }
    let cause =
        "shard 0 has no honest majority: 2 of its 5 members can vote*3 Byzantine and silent";
    stalls(with_adversary(&two_shards(), 0.6, Silent), cause);
}

#[test]
fn a_majority_that_a_reshuffle_brought_names_its_epoch() {
    let mut settings = Settings { duration: seconds(60), ..Settings::new(10, 2, 2) };
    (settings.params.epoch_blocks, settings.drain_limit) = (8, seconds(8));
    for (behaviour, verdict) in
        [(Behaviour::Equivocate, Verdict::Violation), (Behaviour::Silent, Verdict::NoProgress)]
    {
        let cause = "shard * no honest majority after the reshuffle into epoch ";
        fails(with_adversary(&settings, 0.4, behaviour), verdict, cause);
    }
}

#[test]
fn the_line_of_a_failed_seed_begins_with_the_cause() {
    let outcome = under(&two_shards(), &[(Action::DiskFull, Target::All)]).finish();
    let mut report = Report::new(Campaign::Timing);
    report.add(7, &Trial { plan: Vec::new(), outcome: Ok(outcome), sightings: [].into() });
    let line = "\nseed 7 failed, no-progress: the fault `disk-full all for 3600s` is still on, and";
    assert!(report.to_string().contains(line), "{report}");
}
