use super::*;
use crate::byzantine::{self, Behaviour};
use crate::scenario::ActorName;

/// The nodes that took a block as final from 3 s to 6 s, under a fault from 2 s to 6 s.
fn finalising_under(action: Action, target: Target) -> (Vec<u32>, Outcome) {
    let faults = vec![fault(seconds(2), action, target, seconds(4))];
    let settings =
        Settings { scenario: Scenario { faults }, duration: seconds(7), ..without_epochs(6, 1) };
    let mut simulation = Simulation::new(&settings).unwrap();
    let log = Log::of(&mut simulation);
    let outcome = simulation.finish();
    assert_passed(&outcome);
    let during = |now| (seconds(3)..seconds(6)).contains(&now);
    let nodes = log.all(|now, node, event| {
        (matches!(event, Event::Final(_)) && during(now)).then_some(node.0)
    });
    (BTreeSet::from_iter(nodes).into_iter().collect(), outcome)
}

#[test]
fn each_fault_stops_the_nodes_of_its_host_and_no_others() {
    let cut = Action::Partition { from: None };
    for action in [
        Action::Kill,
        Action::Pause,
        Action::Isolate,
        cut,
        Action::DiskFull,
        Action::DiskFail,
        Action::Damage,
    ] {
        let (nodes, outcome) = finalising_under(action, Target::Host(1));
        assert_eq!(nodes, [0, 2, 3, 5], "{action:?}");
        let restarts = if matches!(action, Action::Kill | Action::Damage) { 2 } else { 0 };
        assert_eq!(outcome.summary.faults.host_restarts, restarts, "{action:?}");
    }
}

#[test]
fn loss_and_delay_hit_what_the_target_sends() {
    assert_eq!(finalising_under(Action::Loss { share: 1.0 }, Target::All).0, [0; 0]);
    assert_eq!(
        finalising_under(Action::Loss { share: 1.0 }, Target::Node(2)).0,
        [0, 1, 2, 3, 4, 5]
    );
    let (_, outcome) = finalising_under(Action::Delay { by: millis(700) }, Target::Leader(0));
    assert!((800..850).contains(&outcome.sim.vote_delays.max_ms), "{:?}", outcome.sim.vote_delays);
}

#[test]
fn a_partition_from_one_side_leaves_the_rest_in_touch_with_both() {
    let (nodes, _) =
        finalising_under(Action::Partition { from: Some(Target::Node(1)) }, Target::Node(0));
    assert_eq!(nodes, [0, 1, 2, 3, 4, 5]);
}

#[test]
fn every_actor_comes_back_from_a_panic() {
    let panic = |(step, actor): (u64, &ActorName)| Fault {
        at: millis(1000 + 730 * step),
        action: Action::Panic { actor: *actor },
        target: Target::All,
        lasts: None,
    };
    let faults = (0..).zip(ActorName::ALL).map(panic).collect();
    let outcome = run(&Settings { scenario: Scenario { faults }, ..Settings::new(8, 2, 1) });
    assert_passed(&outcome);
    assert_eq!(outcome.summary.faults.actor_restarts, 5 * 8);
}

#[test]
fn a_crash_loses_unsynced_writes_and_all_that_waited_for_them() {
    let costs = Costs { sync_ns: 5_000_000_000, ..Costs::FREE };
    let lost = |seed| {
        let settings = Settings { costs, seed, ..without_epochs(3, 1) };
        let mut simulation = Simulation::new(&settings).unwrap();
        // The first leader has signed its digest, and its disk is still at work.
        simulation.inject(fault(seconds(1), Action::Kill, Target::All, seconds(100)));
        simulation.run_until(seconds(20));
        assert!(!simulation.world.network.traffic.volumes.contains_key("digests"));
        simulation.world.unsynced_writes_lost
    };
    // A random first part of the writes survives.
    assert!((1..=8).map(lost).max() >= Some(2));
}

#[test]
fn clients_get_past_members_that_accept_transfers_and_drop_them() {
    let settings = Settings { rate: Rate::PerSecond(50), accounts: 500, ..without_epochs(9, 1) };
    let mut simulation = Simulation::new(&settings).unwrap();
    byzantine::install_on(
        &mut simulation,
        &[NodeId(0), NodeId(4), NodeId(7)],
        Behaviour::Silent,
        1,
    );
    let outcome = simulation.finish();
    assert_passed(&outcome);
    // A third of the 500 would be lost if the clients did not learn whom to avoid.
    assert!((3..60).contains(&outcome.sim.groups_rerouted), "{}", outcome.sim.groups_rerouted);
}

#[test]
fn transfers_that_wait_for_a_missing_nonce_do_not_keep_it_out_of_the_pool() {
    let mut settings =
        Settings { duration: seconds(2), drain_limit: seconds(20), ..without_epochs(3, 1) };
    settings.params.pool_transfers = 32;
    let mut simulation = Simulation::new(&settings).unwrap();
    simulation.tick();
    let stuck = (1..=32).map(|nonce| test_transfer(&simulation, 0, 1, nonce)).collect();
    simulation.submit(NodeId(0), stuck);
    simulation.run_until(millis(150));
    assert_eq!(simulation.host(NodeId(1)).unwrap().pool_size(ShardId(0)), 32);
    assert_passed(&simulation.finish());
}

#[test]
fn timers_still_ring_after_a_pause_that_ended_while_the_node_was_down() {
    let faults = vec![
        fault(seconds(1), Action::Pause, Target::All, seconds(2)),
        fault(seconds(2), Action::Kill, Target::All, seconds(2)),
    ];
    let quiet = Settings { rate: crate::load::Rate::PerSecond(0), ..without_epochs(1, 1) };
    let settings = Settings { scenario: Scenario { faults }, duration: seconds(7), ..quiet };
    assert_passed(&Simulation::new(&settings).unwrap().finish());
}

#[test]
fn a_backlog_from_many_shards_is_pulled_a_few_batches_at_a_time() {
    let mut settings = without_epochs(20, 20);
    (settings.duration, settings.rate) = (seconds(6), Rate::PerSecond(1000));
    let mut simulation = Simulation::new(&settings).unwrap();
    let largest = Rc::new(RefCell::new(0));
    let seen = largest.clone();
    simulation.script(move |passage| match passage.message {
        spchain_proto::Message::Parcel(cross_shard) if cross_shard.destination == ShardId(1) => {
            seen.replace_with(|most| cross_shard.batches.len().max(*most));
            if passage.now < seconds(6) { Route::Lose } else { Route::Link }
        }
        _ => Route::Link,
    });
    simulation.run_until(seconds(6));
    let source = simulation.host(NodeId(0)).unwrap().ledger(ShardId(0)).unwrap();
    assert!(source.outbox(ShardId(1), 0).count() > 8);
    assert_passed(&simulation.finish());
    assert_eq!(*largest.borrow(), 160 / 19);
}
