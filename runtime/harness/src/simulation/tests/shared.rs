//! The shape of a live run: many nodes on a few hosts.

use super::*;
use crate::byzantine::{Agent, Conduct, Custom, Fate, install_custom};
use crate::scenario::ActorName;

fn shared(settings: &Settings) -> Simulation {
    Simulation::shaped(settings, Shape::SharedHosts, None).unwrap()
}

#[test]
fn hosts_fold_their_votes_through_reshuffles() {
    let mut settings = Settings::new(24, 2, 1);
    settings.params.epoch_blocks = 10;
    let (folded, single) = (shared(&settings).finish(), run(&settings));
    assert_passed(&folded);
    assert!(folded.summary.epochs.completed > 0);
    assert!(folded.summary.to_string().contains("on 3 shared hosts"));
    let votes =
        |outcome: &Outcome| outcome.sim.traffic["votes"].messages / outcome.summary.slots.finalised;
    assert!(5 * votes(&folded) < votes(&single), "{} and {}", votes(&folded), votes(&single));
}

#[test]
fn hosts_fold_the_resyncs_that_they_begin_with() {
    let settings = Settings { duration: seconds(2), ..without_epochs(120, 1) };
    let outcome = shared(&Settings { shards: 1, ..settings }).finish();
    assert_passed(&outcome);
    let sent: u64 = ["votes", "digests", "certificates"]
        .iter()
        .map(|kind| outcome.sim.traffic[*kind].messages)
        .sum();
    // Unfolded, each of the 120 nodes would send at least one to each of two other hosts.
    assert!(sent < 240, "{sent}");
}

#[test]
fn a_kill_takes_a_process_only_if_it_hits_all_its_nodes() {
    for (target, hosts) in [(Target::Node(1), 0), (Target::Host(1), 1), (Target::All, 3)] {
        let mut simulation = shared(&without_epochs(9, 1));
        simulation.inject(fault(seconds(2), Action::Kill, target, seconds(2)));
        simulation.run_until(seconds(3));
        let is_up = |node| simulation.host(NodeId(node)).is_some();
        assert_eq!([is_up(1), is_up(4), is_up(0)], [false, hosts == 0, hosts < 3], "{target}");
        let outcome = simulation.finish();
        assert_passed(&outcome);
        assert_eq!(outcome.summary.faults.host_restarts, hosts, "{target}");
    }
}

#[test]
fn a_panic_at_any_point_of_a_step_leaves_the_other_nodes_a_whole_ledger() {
    let rebuilt = (1..=24).filter(|seed| {
        let mut settings = Settings { duration: seconds(4), ..Settings::new(6, 2, *seed) };
        (settings.processes, settings.params.epoch_blocks) = (2, 0);
        let mut simulation = shared(&settings);
        simulation.world.failpoint = Some((24, seconds(2)));
        let action = Action::Panic { actor: ActorName::ShardMember };
        simulation.inject(Fault { at: seconds(1), action, target: Target::All, lasts: None });
        let outcome = simulation.finish();
        assert_passed(&outcome);
        assert_eq!(outcome.summary.faults.actor_restarts, 6);
        simulation.observer.supervision.contains("state_rebuilt")
    });
    assert!(rebuilt.count() > 0);
}

#[test]
#[should_panic(expected = "a real bug")]
fn no_supervisor_hides_a_panic_that_was_not_injected() {
    let mut simulation = shared(&without_epochs(6, 1));
    simulation.corrupt(NodeId(0), Rc::new(|_, _, _, _| panic!("a real bug")));
    simulation.tick();
}

#[test]
fn a_delay_that_a_host_adds_counts_as_late() {
    let mut simulation = shared(&without_epochs(6, 1));
    simulation.inject(fault(seconds(2), Action::Delay { by: seconds(2) }, Target::All, seconds(3)));
    let votes = simulation.finish().sim.vote_delays;
    assert!(votes.late > 0 && votes.max_ms > 2000, "{votes:?}");
}

/// How often a node asks for a resync in the rest of the run.
fn resyncs(mut simulation: Simulation, node: NodeId) -> usize {
    let times = Rc::new(RefCell::new(BTreeSet::new()));
    let seen = times.clone();
    simulation.script(move |passage| {
        if passage.sender == node && matches!(passage.message, Message::GetHead { .. }) {
            seen.borrow_mut().insert(passage.now);
        }
        Route::Link
    });
    assert_passed(&simulation.finish());
    times.take().len()
}

#[test]
fn a_member_that_lost_mail_in_a_pause_asks_for_a_resync() {
    for (flood, expected) in [(0, 0), (200_000, 1)] {
        let mut simulation = shared(&without_epochs(6, 1));
        simulation.inject(fault(seconds(2), Action::Pause, Target::Node(3), seconds(1)));
        simulation.run_until(millis(2500));
        let question = Message::GetHead { shard: ShardId(0) };
        (0..flood).for_each(|_| simulation.post(NodeId(0), NodeId(3), question.clone()));
        assert_eq!(resyncs(simulation, NodeId(3)), expected);
    }
}

#[test]
fn a_member_asks_for_a_resync_when_a_stranger_joins_its_shard() {
    for (joins, expected) in [(Vec::new(), 0), (vec![millis(100)], 1)] {
        let mut settings = Settings { joins, duration: seconds(20), ..Settings::new(4, 1, 1) };
        (settings.params.epoch_blocks, settings.params.work_bits) = (10, 2);
        assert_eq!(resyncs(Simulation::new(&settings).unwrap(), NodeId(0)), expected);
    }
}

#[test]
fn a_byzantine_node_does_not_hold_up_the_catching_up_of_its_host() {
    #[derive(Clone)]
    struct Mute;

    impl Conduct for Mute {
        fn say(&mut self, _: &spchain_actors::To, _: &Message, _: &mut Agent) -> Fate {
            Fate::Drop
        }
    }

    let mut simulation = shared(&Settings { processes: 4, ..without_epochs(8, 1) });
    install_custom(&mut simulation, &[NodeId(0)], &Custom::new("mute", Mute));
    for at in [1, 4, 7] {
        simulation.inject(fault(seconds(at), Action::Kill, Target::Host(0), seconds(2)));
    }
    let said = Rc::new(RefCell::new(Vec::new()));
    let heard = said.clone();
    simulation.script(move |passage| {
        heard.borrow_mut().extend((passage.sender == NodeId(0)).then(|| passage.message.clone()));
        Route::Link
    });
    assert_passed(&simulation.finish());
    let said = said.take();
    assert!(said.iter().any(|message| matches!(message, Message::GetBlocks { .. })));
    assert!(!said.iter().any(|message| matches!(message, Message::Votes(_))));
}

/// The shard stands still until host 0 has caught up, so only its members' timers make it ask.
#[test]
fn a_member_that_is_cut_off_does_not_keep_its_host_from_catching_up() {
    for cut_off in (250..=700).step_by(50).chain([3000]).map(millis) {
        let faults = vec![
            fault(seconds(0), Action::Loss { share: 1.0 }, Target::Node(0), seconds(3600)),
            fault(seconds(2), Action::Partition { from: None }, Target::Host(0), cut_off),
            fault(seconds(2) + cut_off, Action::Kill, Target::Host(1), seconds(3600)),
        ];
        let settings = Settings { scenario: Scenario { faults }, ..without_epochs(9, 1) };
        assert_passed(&shared(&settings).finish());
    }
}
