//! Each behaviour in the simulator, just short of half of every shard: what the coalition says it
//! did, what honest nodes saw of it, and the verdict.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use spchain_actors::Event;
use spchain_proto::{Evidence, Invalid, Message, NodeId};
use spchain_runtime_core::sim::Route;

use super::assert_passed;
use crate::byzantine::censor::is_censored;
use crate::byzantine::{Byzantine, install};
use crate::load::Rate;
use crate::simulation::{Breach, Outcome, Settings, Simulation};
use crate::summary::Verdict;

struct Run {
    outcome: Outcome,
    byzantine: BTreeSet<NodeId>,
    acts: BTreeMap<&'static str, u64>,
    /// Those of honest nodes.
    events: Vec<Event>,
}

/// Two shards of five, without reshuffles, which could hand one of them to the coalition.
fn settings(seconds: u64) -> Settings {
    let mut settings = Settings::new(10, 2, 1);
    settings.duration = Duration::from_secs(seconds);
    settings.rate = Rate::PerSecond(8);
    // The load changes its sender more often for small blocks.
    (settings.params.epoch_blocks, settings.params.block_transfers) = (0, 16);
    settings.params.delta_body_ms = 3 * settings.params.delta_ms();
    settings
}

fn run(setting: &str, settings: &Settings) -> Run {
    run_with(setting, settings, |_, _| {})
}

fn run_with(
    setting: &str,
    settings: &Settings,
    prepare: impl FnOnce(&mut Simulation, &BTreeSet<NodeId>),
) -> Run {
    let (setting, seed): (Byzantine, _) = (setting.parse().unwrap(), settings.seed);
    let mut simulation = Simulation::new(settings).unwrap();
    let byzantine = BTreeSet::from_iter(setting.choose(simulation.genesis(), seed));
    let coalition = install(&mut simulation, setting, seed);
    let events = Rc::new(RefCell::new(Vec::new()));
    let (seen, culprits, nodes) = (events.clone(), byzantine.clone(), settings.nodes);
    simulation.watch(move |_, station, event| {
        if station.0 < nodes && !culprits.contains(&NodeId(station.0)) {
            seen.borrow_mut().push(event.clone());
        }
    });
    prepare(&mut simulation, &byzantine);
    let outcome = simulation.finish();
    Run { outcome, byzantine, acts: coalition.acts(), events: events.take() }
}

impl Run {
    /// The checker fails a run that holds evidence against an honest node.
    #[track_caller]
    fn passed_after(self, acts: &[&str]) -> Self {
        assert_passed(&self.outcome);
        for act in acts {
            assert!(self.acts.contains_key(act), "nobody {act}: {:?}", self.acts);
        }
        for event in &self.events {
            if let Event::Refused { from: peer, .. } | Event::PeerDropped { peer, .. } = event {
                assert!(self.byzantine.contains(peer), "an honest node is accused: {event:?}");
            }
        }
        self
    }

    fn all<T>(&self, pick: impl Fn(&Event) -> Option<T>) -> Vec<T> {
        self.events.iter().filter_map(pick).collect()
    }

    #[track_caller]
    fn assert_refused(&self, subject: &str, fits: impl Fn(&Invalid) -> bool) {
        let reasons = self.all(|event| match event {
            Event::Refused { what, reason, .. } if *what == subject => Some(reason.clone()),
            _ => None,
        });
        let texts = BTreeSet::from_iter(reasons.iter().map(Invalid::to_string));
        assert!(reasons.iter().any(fits), "{subject} was refused only for {texts:?}");
    }

    fn culprits(&self, fits: impl Fn(&Evidence) -> bool) -> BTreeSet<NodeId> {
        BTreeSet::from_iter(self.all(|event| match event {
            Event::Evidence(evidence) if fits(evidence) => Some(evidence.culprit()),
            _ => None,
        }))
    }

    fn skipped_leaders(&self) -> BTreeSet<NodeId> {
        BTreeSet::from_iter(self.all(|event| match event {
            Event::Skipped { leader, .. } => Some(*leader),
            _ => None,
        }))
    }

    fn final_leaders(&self) -> BTreeSet<NodeId> {
        BTreeSet::from_iter(self.all(|event| match event {
            Event::Final(done) => Some(done.head.header.leader),
            _ => None,
        }))
    }
}

#[test]
fn silent_nodes_send_nothing_and_cost_only_their_own_slots() {
    let run = run_with("0.4:silent", &settings(15), |simulation, silent| {
        let silent = silent.clone();
        simulation.script(move |passage| {
            assert!(!silent.contains(&passage.sender));
            Route::Link
        });
    });
    assert_eq!(run.acts["fell silent"], 4);
    let skipped = run.skipped_leaders();
    assert!(!skipped.is_empty() && skipped.is_subset(&run.byzantine), "{skipped:?}");
    run.passed_after(&[]);
}

#[test]
fn equivocation_leaves_evidence_against_every_culprit() {
    let run = run("0.4:equivocate", &settings(20));
    let run = run.passed_after(&["proposed two blocks", "voted for two blocks"]);
    assert_eq!(run.culprits(|_| true), run.byzantine);
}

#[test]
fn an_equivocating_majority_splits_the_honest_ledgers() {
    let run = run("0.6:equivocate", &settings(5));
    let Outcome { summary, sim } = &run.outcome;
    assert_eq!((summary.verdict, summary.faults.honest_majority), (Verdict::Violation, false));
    assert_eq!(sim.violations[0].kind, Breach::Fork);
    let finals = BTreeSet::from_iter(run.all(|event| match event {
        Event::Final(done) => Some((done.head.header.parent, done.block.hash())),
        _ => None,
    }));
    let parents = BTreeSet::from_iter(finals.iter().map(|(parent, _)| parent));
    assert!(parents.len() < finals.len(), "no two final blocks have one parent");
    assert!(run.events.iter().any(|event| matches!(event, Event::Fork { .. })));
}

#[test]
fn double_votes_leave_evidence_against_every_culprit() {
    let run = run("0.4:double-vote", &settings(5)).passed_after(&["voted twice"]);
    assert_eq!(run.culprits(|evidence| matches!(evidence, Evidence::Votes { .. })), run.byzantine);
}

#[test]
fn every_kind_of_invalid_block_is_refused_for_its_own_flaw() {
    let run = run("0.4:invalid-block", &settings(30)).passed_after(&["backed a block unchecked"]);
    assert_eq!(run.acts.len(), 7, "{:?}", run.acts);
    run.assert_refused("block", |why| matches!(why, Invalid::Nonce { .. }));
    run.assert_refused("block", |why| matches!(why, Invalid::Digest(_)));
    for reason in [
        Invalid::Funds,
        Invalid::Signature,
        Invalid::Header("it does not follow from the body"),
        Invalid::Header("not its slot's leader"),
    ] {
        run.assert_refused("block", |why| *why == reason);
    }
    assert!(run.final_leaders().is_disjoint(&run.byzantine));
}

#[test]
fn a_withheld_body_is_skipped_or_fetched_from_its_few_holders() {
    let acts = ["withheld a body from all", "withheld a body from most", "withheld batches"];
    let run = run("0.4:withhold", &settings(20)).passed_after(&acts);
    assert!(!run.skipped_leaders().is_disjoint(&run.byzantine));
    assert!(!run.final_leaders().is_disjoint(&run.byzantine));
}

#[test]
fn a_coded_body_is_rebuilt_without_the_withheld_chunks() {
    let mut settings = Settings::new(31, 1, 2);
    (settings.rate, settings.accounts) = (Rate::PerSecond(400), 64);
    (settings.duration, settings.params.epoch_blocks) = (Duration::from_secs(30), 0);
    (settings.params.block_interval_ms, settings.params.settle_ms) = (2000, 100);
    run("0.49:withhold", &settings).passed_after(&["withheld a chunk"]);
}

#[test]
fn censored_transfers_complete_in_honest_leaders_blocks() {
    let acts = ["censored a block", "dropped transfers", "voted against a valid block"];
    let run = run("0.4:censor", &settings(15)).passed_after(&acts);
    let leaders = run.all(|event| match event {
        Event::Final(done) if done.block.body().transfers.iter().any(is_censored) => {
            Some(done.head.header.leader)
        }
        _ => None,
    });
    assert!(!leaders.is_empty() && leaders.iter().all(|one| !run.byzantine.contains(one)));
    assert!(!run.final_leaders().is_disjoint(&run.byzantine));
}

#[test]
fn forged_batches_are_refused_on_the_way_and_in_blocks() {
    let run = run("0.4:forge-batch", &settings(20)).passed_after(&[
        "altered a receipt",
        "renumbered a batch",
        "certified a batch alone",
        "claimed signers for a batch",
        "proposed a forged batch",
    ]);
    run.assert_refused("batch", |why| *why == Invalid::Receipts);
    run.assert_refused("batch", |why| *why == Invalid::Signature);
    run.assert_refused("batch", |why| *why == Invalid::NoQuorum { signers: 2, quorum: 3 });
    run.assert_refused("block", |_| true);
}

#[test]
fn a_majority_that_forges_batches_is_credited_twice() {
    let outcome = run("0.6:forge-batch", &settings(20)).outcome;
    let found = |kind| outcome.sim.violations.iter().any(|violation| violation.kind == kind);
    assert!(found(Breach::DoubleCredit) || found(Breach::FalseCredit), "{}", outcome.summary);
}

#[test]
fn a_replayed_batch_is_credited_once() {
    let run = run("0.4:replay-batch", &settings(15));
    let run = run.passed_after(&["sent an old batch", "proposed a batch twice"]);
    run.assert_refused("block", |why| matches!(why, Invalid::BatchNumber { .. }));
}

#[test]
fn bad_signatures_are_refused_and_frame_nobody() {
    let run = run("0.4:bad-signature", &settings(10)).passed_after(&[
        "sent a badly signed vote",
        "sent a badly signed digest",
        "sent a badly signed certificate",
        "altered an echo",
        "altered a transfer",
    ]);
    for subject in ["vote", "digest", "certificate", "transfer"] {
        run.assert_refused(subject, |why| *why == Invalid::Signature);
    }
    assert_eq!(run.culprits(|_| true), BTreeSet::new());
}

#[test]
fn a_block_certified_in_secret_is_the_one_that_becomes_final() {
    let run = run("0.4:late-certificate", &settings(40)).passed_after(&[
        "gave a body to few",
        "showed a yes certificate to one member",
        "showed a yes certificate to another shard",
        "showed a commit certificate to one member",
        "showed a commit certificate to another shard",
    ]);
    run.assert_refused("batch", |why| *why == Invalid::NotCommitted);
    let proposed_again = |event: &Event| match event {
        Event::Proposed { digest, .. } => digest.justification.is_some(),
        _ => false,
    };
    assert!(run.events.iter().any(proposed_again));
}

#[test]
fn a_coalition_that_grinds_the_beacon_withholds_blocks_and_breaks_nothing() {
    let mut settings = Settings { nodes: 30, rate: Rate::PerSecond(0), ..settings(100) };
    (settings.params.epoch_blocks, settings.params.rejoin_permille) = (8, 400);
    run("0.2:grind-beacon", &settings).passed_after(&[
        "withheld a block for another placement",
        "withheld a block to lead the closing one",
    ]);
}

#[test]
fn a_node_that_lags_drops_lying_peers_and_catches_up() {
    let settings = Settings { nodes: 21, shards: 1, ..settings(16) };
    let run = run_with("0.35:false-sync", &settings, |simulation, liars| {
        let laggards: Vec<_> =
            (0..21).map(NodeId).filter(|one| !liars.contains(one)).take(8).collect();
        simulation.script(move |passage| {
            let cut = laggards.contains(&passage.recipient) && passage.now.as_secs() < 12;
            let sync = matches!(passage.message, Message::Blocks { .. });
            if cut && (sync || passage.now.as_secs() < 6) { Route::Lose } else { Route::Link }
        });
    });
    let run = run.passed_after(&["served a false block"]);
    assert!(run.events.iter().any(|event| matches!(event, Event::PeerDropped { .. })));
}

#[test]
fn movers_drop_peers_that_serve_false_snapshots() {
    let mut settings = Settings { nodes: 30, ..settings(15) };
    (settings.params.epoch_blocks, settings.params.rejoin_permille) = (9, 400);
    let run = run("0.27:false-sync", &settings);
    let run = run.passed_after(&["served a false manifest", "served a false snapshot part"]);
    let reasons = run.all(|event| match event {
        Event::PeerDropped { reason, .. } => Some(reason.clone()),
        _ => None,
    });
    for text in ["another state root", "a part is not the one asked for"] {
        assert!(reasons.contains(&Invalid::Snapshot(text)), "{reasons:?}");
    }
    assert!(run.events.iter().any(|event| matches!(event, Event::SnapshotInstalled { .. })));
}

#[test]
fn mixed_plays_its_repertoire() {
    run("0.4:mixed", &settings(90)).passed_after(&[
        "fell silent",
        "proposed two blocks",
        "voted twice",
        "backed a block unchecked",
        "withheld batches",
        "voted against a valid block",
        "sent an old batch",
        "sent a badly signed vote",
        "showed a commit certificate to one member",
    ]);
}

#[test]
fn twins_sign_twice_and_are_caught() {
    let run = run("0.4:twins", &settings(30)).passed_after(&["proposed two blocks"]);
    let culprits = run.culprits(|evidence| matches!(evidence, Evidence::Digests { .. }));
    assert!(!culprits.is_empty() && culprits.is_subset(&run.byzantine));
}

#[test]
fn targeting_leaders_costs_every_other_slot_unless_they_rotate() {
    let skipped_share = |rotate_leaders| {
        let mut settings = Settings { nodes: 15, shards: 1, ..settings(12) };
        settings.params.rotate_leaders = rotate_leaders;
        let run = run("0:target-leader", &settings).passed_after(&["silenced the last leader"]);
        let slots = run.outcome.summary.slots;
        slots.skipped as f64 / (slots.skipped + slots.finalised) as f64
    };
    let (rotating, fixed) = (skipped_share(true), skipped_share(false));
    assert!(rotating < 0.2 && fixed > 0.35, "{rotating} and {fixed} of the slots are skipped");
}

#[test]
fn targeting_leaders_leaves_a_shard_its_last_quorum() {
    let mut settings = settings(10);
    settings.params.rotate_leaders = false;
    let run = run("0.4:target-leader", &settings).passed_after(&["stopped a proposal"]);
    assert!(run.outcome.summary.heights.iter().all(|height| *height > 3));
}
