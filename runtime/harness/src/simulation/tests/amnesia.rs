//! Members that lost their record of votes, in a shard that has no quorum without them.

use super::*;
use crate::byzantine::{Behaviour, install_on};

/// Nodes 0 and 1 lose their disks at 3 s.
fn damaged(members: u32, seed: u64) -> Simulation {
    let settings = Settings { seed, drain_limit: seconds(30), ..without_epochs(members, 1) };
    let mut simulation = Simulation::new(&settings).unwrap();
    for node in 0..2 {
        simulation.inject(fault(seconds(3), Action::Damage, Target::Node(node), seconds(1)));
    }
    simulation
}

fn with_a_silent_member(members: u32, seed: u64) -> Simulation {
    let mut simulation = damaged(members, seed);
    install_on(&mut simulation, &[NodeId(members - 1)], Behaviour::Silent, seed);
    simulation
}

#[test]
fn half_of_a_shard_goes_on_with_those_who_second_it() {
    for seed in 0..4 {
        assert_passed(&with_a_silent_member(6, seed).finish());
    }
}

#[test]
fn fewer_than_half_wait_for_an_operator_and_the_verdict_says_why() {
    for seed in 0..4 {
        let summary = with_a_silent_member(5, seed).finish().summary;
        assert_eq!(summary.verdict, Verdict::NoProgress);
        let cause = "shard 0 cannot safely go on: 2 of its members lost their record of votes, and \
                     only 2 of its 5 members can vote";
        assert!(
            summary.reason.starts_with(cause) && summary.reason.contains("--vouch"),
            "{summary}"
        );
        let mut vouched = with_a_silent_member(5, seed);
        vouched.vouch();
        assert_passed(&vouched.finish());
    }
}

/// Nobody is Byzantine. Nodes 2 and 3 hear nothing of node 4, and for 9 s nothing of the
/// damaged ones: just as if node 4 were silent and those were down. So any rule that went on in the
/// test above would go on here, where the three have decided blocks, and only node 4 still has them.
#[test]
fn no_rule_could_go_on_there_since_the_silent_member_may_hold_blocks() {
    let play = |vouched: bool| {
        let settings = Settings { duration: seconds(25), ..without_epochs(5, 1) };
        let mut simulation = Simulation::new(&settings).unwrap();
        simulation.script(|passage| {
            let side = |node: NodeId| match node.0 {
                0 | 1 => passage.now < seconds(9),
                other => other == 4,
            };
            // Nothing is on its way when the two forget.
            let is_lull = (millis(8_800)..seconds(9)).contains(&passage.now);
            let crosses = side(passage.sender) != side(passage.recipient);
            if crosses || is_lull { Route::Lose } else { Route::Link }
        });
        simulation.run_until(seconds(9));
        for node in (0..2).map(NodeId) {
            simulation.world.power_off(Station(node.0), &mut simulation.observer);
            simulation.world.computers[node.0 as usize].disk.damage(&[node], true);
            simulation.observer.checker.forgot(node);
            simulation.world.power_on(Station(node.0));
        }
        if vouched {
            simulation.vouch();
        }
        simulation.finish()
    };
    let summary = play(true).summary;
    assert!(summary.audit.forks > 0, "{summary}");
    assert_passed(&play(false));
}
