//! Kinds of fault that users of other chains have reported, named after their reports.

use spchain_proto::{Hash, Kind, Round};

use super::*;
use crate::byzantine::{self, Byzantine};
use crate::summary::Limit;

fn start(settings: &Settings) -> (Simulation, Log) {
    let mut simulation = Simulation::new(settings).unwrap();
    let log = Log::of(&mut simulation);
    (simulation, log)
}

fn heights(simulation: &Simulation) -> Vec<u64> {
    simulation.timeline().heights().iter().map(|height| height.0).collect()
}

#[test]
fn harmony_2099_batches_lost_until_the_load_stops_are_credited_once() {
    let (mut simulation, log) = start(&Settings { duration: seconds(5), ..without_epochs(8, 2) });
    simulation.script(|passage| match passage.message {
        Message::Parcel(_) if passage.now >= seconds(2) => Route::Lose,
        _ => Route::Link,
    });
    simulation.run_until(seconds(5));
    let backlog = simulation.host(NodeId(0)).unwrap().ledger(ShardId(0)).unwrap();
    assert!(backlog.outbox(ShardId(1), 0).count() >= 3);
    let outcome = simulation.finish();
    assert_passed(&outcome);
    let receipts = log.all(|_, node, event| match event {
        Event::Final(done) if node.0 % 4 == 0 => Some(
            done.block
                .body()
                .extras
                .batches
                .iter()
                .map(|one| one.receipts.len() as u64)
                .sum::<u64>(),
        ),
        _ => None,
    });
    assert_eq!(receipts.into_iter().sum::<u64>(), outcome.summary.transfers.cross_shard);
}

#[test]
fn harmony_1742_a_cross_shard_transfer_before_the_first_block_completes() {
    let (mut simulation, log) =
        start(&Settings { rate: Rate::PerSecond(0), ..Settings::new(8, 2, 1) });
    simulation.tick();
    let transfer = test_transfer(&simulation, 1, 0, 0);
    // To a node of the wrong shard, at that.
    simulation.submit(NodeId(0), vec![transfer.clone()]);
    assert_eq!(heights(&simulation), [0, 0]);
    assert_passed(&simulation.finish());
    assert_eq!(credited_at(&log, &transfer).len(), 1);
}

#[test]
fn harmony_3620_transfers_around_an_epochs_end_reach_a_lagging_destination() {
    let mut settings = Settings { rate: Rate::PerSecond(100), ..Settings::new(10, 2, 1) };
    settings.params.epoch_blocks = 10;
    let (mut simulation, log) = start(&settings);
    let beacon_block = |wanted: fn(&spchain_proto::Header) -> bool| {
        move |_, event: &Event| match event {
            Event::Final(done)
                if done.head.header.shard == ShardId(0) && wanted(&done.head.header) =>
            {
                Some(done.clone())
            }
            _ => None,
        }
    };
    log.await_event(&mut simulation, beacon_block(|header| header.decision.is_some()));
    simulation.inject(fault(
        simulation.now(),
        Action::Delay { by: seconds(1) },
        Target::Shard(1),
        seconds(4),
    ));
    let last = log.await_event(&mut simulation, beacon_block(|header| header.epoch_end.is_some()));
    let first = log.await_event(&mut simulation, beacon_block(|header| header.epoch.0 == 1));
    assert_eq!(simulation.committee(ShardId(1)).epoch.0, 0);
    assert!(heights(&simulation)[1] + 2 <= heights(&simulation)[0]);
    assert_passed(&simulation.finish());
    for done in [last, first] {
        let leaving =
            done.block.body().transfers.iter().find(|one| one.recipient.shard(2) == ShardId(1));
        assert_eq!(credited_at(&log, leaving.unwrap()).len(), 1);
    }
}

#[test]
fn harmony_2120_a_shard_that_comes_back_node_by_node_resumes_on_one_chain() {
    let kill =
        |node: u32| fault(millis(2300), Action::Kill, Target::Node(node), seconds(2) * (node - 4));
    let faults = (5..10).map(kill).collect();
    let (mut simulation, _) =
        start(&Settings { scenario: Scenario { faults }, ..without_epochs(10, 2) });
    simulation.run_until(millis(2500));
    let stopped_at = heights(&simulation)[1];
    simulation.run_until(seconds(8));
    assert_eq!(heights(&simulation)[1], stopped_at);
    let outcome = simulation.finish();
    assert_passed(&outcome);
    assert!(
        outcome.summary.heights[1] > stopped_at + 3 && outcome.summary.faults.host_restarts == 5
    );
}

#[test]
fn hotstuff_15_a_node_that_restarts_in_its_round_gives_no_second_yes() {
    let (mut simulation, log) =
        start(&Settings { rate: Rate::PerSecond(0), ..without_epochs(5, 1) });
    let parent = simulation.verifier.genesis_ledger(ShardId(0)).state().clone();
    let committee = simulation.committee(ShardId(0)).clone();
    let leader = parent.leader(&simulation.settings.params, &committee, Round(0));
    let victim = NodeId((leader.0 + 1) % 5);
    simulation.corrupt(leader, Rc::new(spchain_actors::start));
    // No certificate forms, so the round stays open; and the victim hears only the leader.
    let offering = Rc::new(std::cell::Cell::new(None::<Hash>));
    let offered = offering.clone();
    simulation.script(move |passage| match (passage.message, offered.get()) {
        (Message::Votes(_), _) => Route::Lose,
        (Message::Digest(digest), Some(second)) if digest.block != second => Route::Lose,
        _ => Route::Link,
    });
    let yes = |node, event: &Event| match event {
        Event::Voted(statement)
            if node == victim && statement.at.round.0 == 0 && statement.at.height.0 == 1 =>
        {
            if let Kind::Yes(block) = statement.kind {
                Some(block)
            } else {
                None
            }
        }
        _ => None,
    };
    let first = log.await_event(&mut simulation, yes);
    simulation.inject(fault(simulation.now(), Action::Kill, Target::Node(victim.0), millis(5)));

    let verifier = simulation.verifier.clone();
    let (key, at, slot) =
        (simulation.key(leader).clone(), parent.position(Round(0)), parent.slot(Round(0)));
    let seed = verifier.sign_seed(&key, at.shard, at.epoch, slot);
    let transfer = test_transfer(&simulation, 0, 1, 0);
    let body = spchain_proto::Body { transfers: vec![transfer.clone()], ..Default::default() };
    let rules = spchain_proto::Rules { verifier: &verifier, tables: &Tables::new(&verifier) };
    let block = rules.seal(&parent, (slot, leader, seed), body).unwrap().block().clone();
    let (root, outline_bytes, chunks) = verifier.disperse(&block.compact_block(), 5);
    let (justification, signature) = (None, spchain_proto::Signature::ZERO);
    let digest = spchain_proto::Digest {
        at,
        block: block.hash(),
        root,
        outline_bytes,
        justification,
        signature,
    };
    offering.set(Some(block.hash()));
    simulation.run_until(simulation.now() + millis(10));
    simulation.submit(victim, vec![transfer]);
    simulation.post(leader, victim, Message::Digest(Arc::new(verifier.sign_digest(&key, digest))));
    simulation.post(
        leader,
        victim,
        Message::Chunks(Arc::new(spchain_proto::Chunks { at, chunks })),
    );

    let blamed = log.await_event(&mut simulation, |node, event| match event {
        Event::Evidence(evidence) if node == victim => Some(evidence.culprit()),
        _ => None,
    });
    assert_eq!(blamed, leader);
    assert_passed(&simulation.finish());
    assert_ne!(first, block.hash());
    assert_eq!(log.all(|_, node, event| yes(node, event)), [first]);
}

#[test]
fn hotstuff_70_a_node_that_was_down_for_thousands_of_blocks_catches_up_and_slows_nobody() {
    let mut settings =
        Settings { costs: Costs::FREE, duration: seconds(60), ..without_epochs(3, 1) };
    settings.links = Links {
        latency: spchain_runtime_core::units::Latency::fixed(millis(1)),
        bandwidth: "1Gbps".parse().unwrap(),
    };
    let params = &mut settings.params;
    (params.delta_digest_ms, params.delta_vote_ms, params.pack_ms, params.delta_body_ms) =
        (3, 3, 1, 20);
    settings.scenario.faults = vec![fault(seconds(1), Action::Kill, Target::Node(2), seconds(57))];
    let (mut simulation, log) = start(&settings);
    let mut height_at = |time| {
        simulation.run_until(seconds(time));
        heights(&simulation)[0]
    };
    let [left, before, back, after] = [1, 57, 58, 59].map(&mut height_at);
    assert!(back - left > 2000, "{left} {back}");
    assert!(100 * (after - back) >= 97 * (back - before), "{before} {back} {after}");
    let votes = log.all(|now, node, event| match event {
        Event::Voted(statement) if node == NodeId(2) && statement.at.height.0 > back => Some(now),
        _ => None,
    });
    assert!(votes[0] < millis(58_500), "{:?}", votes[0]);
    assert_passed(&simulation.finish());
}

#[test]
fn hotstuff_64_one_crash_too_many_names_the_shard_and_its_missing_quorum() {
    let with_dead = |nodes: std::ops::Range<u32>| {
        let faults =
            nodes.map(|node| fault(seconds(2), Action::Kill, Target::Node(node), seconds(3600)));
        let scenario = Scenario { faults: faults.collect() };
        run(&Settings {
            scenario,
            duration: seconds(4),
            drain_limit: seconds(30),
            ..without_epochs(10, 2)
        })
    };
    assert_passed(&with_dead(5..7));
    let summary = with_dead(5..8).summary;
    assert_eq!((summary.verdict, summary.exit_code()), (Verdict::NoProgress, 1));
    let named = ["shard 1", "2 of its 5 members can vote, and a quorum is 3"];
    assert!(named.iter().all(|words| summary.reason.contains(words)), "{}", summary.reason);
}

#[test]
fn nearcore_10755_a_mover_killed_halfway_through_its_snapshot_reaches_the_right_state() {
    let mut settings =
        Settings { accounts: 40_000, duration: seconds(8), ..Settings::new(10, 2, 1) };
    settings.params.epoch_blocks = 9;
    settings.params.handover_blocks = 8;
    let (mut simulation, log) = start(&settings);
    let (mover, shard, height, parts) =
        log.await_event(&mut simulation, |node, event| match event {
            Event::SnapshotStarted { shard, height, parts, .. } => {
                Some((node, *shard, *height, *parts))
            }
            _ => None,
        });
    let stored = |simulation: &Simulation| {
        let store = simulation.host(mover).unwrap().store();
        (0..parts).filter(|index| store.part(shard, height, *index).is_some()).count() as u32
    };
    while stored(&simulation) < parts / 2 {
        simulation.tick();
    }
    simulation.inject(fault(simulation.now(), Action::Kill, Target::Node(mover.0), millis(200)));
    let resumed = log.await_event(&mut simulation, |node, event| match event {
        Event::SnapshotStarted { resumed, .. } if node == mover => Some(*resumed),
        _ => None,
    });
    assert!(0 < resumed && resumed < parts, "{resumed} of {parts}");
    let seated = |node, event: &Event| {
        (node == mover && matches!(event, Event::Seated { shard: joined, .. } if *joined == shard))
            .then_some(())
    };
    log.await_event(&mut simulation, seated);
    // The checker compares each installed snapshot, and each last ledger, with its own model of the accounts.
    assert_passed(&simulation.finish());
}

#[test]
fn block_emulator_10_the_summary_says_whether_the_load_or_the_cluster_was_the_limit() {
    let at_100_a_second = |shards, block_transfers| {
        let mut settings = Settings {
            rate: Rate::PerSecond(100),
            accounts: 400,
            ..without_epochs(3 * shards, shards)
        };
        (settings.duration, settings.params.block_transfers) = (seconds(20), block_transfers);
        settings.params.pool_transfers = 16 * block_transfers;
        run(&settings).summary
    };
    for summary in [at_100_a_second(2, 256), at_100_a_second(4, 256)] {
        assert_eq!(summary.limit, Limit::Load, "{summary}");
        assert!((95.0..105.0).contains(&summary.throughput_tps), "{summary}");
    }
    assert_eq!(at_100_a_second(2, 8).limit, Limit::Cluster);
}

#[test]
fn block_emulator_59_each_byzantine_share_gets_a_verdict() {
    let with_silent = |share: &str| {
        let settings =
            Settings { duration: seconds(3), drain_limit: seconds(30), ..without_epochs(10, 2) };
        let mut simulation = Simulation::new(&settings).unwrap();
        byzantine::install(
            &mut simulation,
            format!("{share}:silent").parse::<Byzantine>().unwrap(),
            1,
        );
        let summary = simulation.finish().summary;
        (summary.verdict, summary.faults.honest_majority)
    };
    let expected = [(Verdict::Pass, true), (Verdict::Pass, true), (Verdict::NoProgress, false)];
    assert_eq!(["0", "0.4", "0.6"].map(with_silent), expected);
}
