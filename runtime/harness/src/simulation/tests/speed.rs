//! Clocks that run fast or slow, slow processors, and faults on ranges.

use spchain_proto::Kind;
use spchain_runtime_core::sim::Shape;

use super::*;
use crate::scenario::{Device, Injection, Schedule};

fn under(faults: &str, (settings, shape): (&Settings, Shape)) -> (Log, Outcome) {
    let mut simulation = Simulation::shaped(settings, shape, None).unwrap();
    let schedule: Schedule = toml::from_str(&format!("fault = [{faults}]")).unwrap();
    schedule.faults.into_iter().for_each(|fault| simulation.inject_any(fault));
    let log = Log::of(&mut simulation);
    let outcome = simulation.finish();
    assert_passed(&outcome);
    (log, outcome)
}

/// A lone member's heights take just its wait of Δd, which is 400 ms.
fn yes_votes_ms(faults: &str) -> Vec<u128> {
    let mut settings =
        Settings { costs: Costs::FREE, duration: seconds(4), ..without_epochs(1, 1) };
    let params = &mut settings.params;
    (params.delta_digest_ms, params.block_interval_ms, params.settle_ms) = (400, 0, 0);
    let (log, _) = under(faults, (&settings, Shape::HostPerNode));
    let is_yes =
        |event: &Event| matches!(event, Event::Voted(vote) if matches!(vote.kind, Kind::Yes(_)));
    log.all(|now, _, event| is_yes(event).then_some(now.as_millis()))
}

#[test]
fn a_wait_follows_the_clock_even_while_it_runs() {
    let sound = yes_votes_ms("");
    let (wait, from) = (sound[2] - sound[1], sound[1] + 100);
    for (rate, lasts, gain) in [(2.0, 100, 100_i32), (1.5, 100, 50), (0.5, 600, -300)] {
        let keys = format!("at = '{from}ms', rate = {rate}, for = '{lasts}ms'");
        let votes = yes_votes_ms(&format!("{{ action = 'clock', target = 'node:0', {keys} }}"));
        let gained = sound[2] as i32 - votes[2] as i32;
        assert!(gained.abs_diff(gain) <= 4, "{rate}: {votes:?} against {sound:?}");
        assert!((votes[4] - votes[3]).abs_diff(wait) <= 2, "{rate}: {votes:?}");
    }
}

#[test]
fn a_clock_keeps_its_rate_over_a_restart() {
    let votes = yes_votes_ms(
        "{ at = '0s', action = 'clock', target = 'all', rate = 4 },
         { at = '1s', action = 'kill', target = 'all', for = '100ms' }",
    );
    assert!((95..110).contains(&(votes[votes.len() - 1] - votes[votes.len() - 2])), "{votes:?}");
}

#[test]
fn a_slow_node_falls_behind_alone_also_on_a_shared_host() {
    for shape in [Shape::HostPerNode, Shape::SharedHosts] {
        let settings = Settings { duration: seconds(12), ..without_epochs(9, 1) };
        let slow = "{ at = '1s', action = 'slow', target = 'node:4', rate = 0.001, for = '10s' }";
        let (log, _) = under(slow, (&settings, shape));
        let during = |now| (seconds(2)..seconds(11)).contains(&now);
        let voters = log.all(|now, node, event| {
            (matches!(event, Event::Voted(_)) && during(now)).then_some(node.0)
        });
        let votes = |node| voters.iter().filter(|one| **one == node).count();
        assert!(
            (0..9).all(|node| node == 4 || votes(node) > 2 * votes(4).max(4)),
            "{shape:?}: {voters:?}"
        );
    }
}

#[test]
fn a_range_is_one_side_of_a_partition() {
    let cut = "{ at = '2s', action = 'partition', target = 'node:1..5', for = '4s' }";
    let (log, outcome) = under(cut, (&without_epochs(6, 1), Shape::HostPerNode));
    let during = |now| (seconds(3)..seconds(6)).contains(&now);
    let nodes = log.all(|now, node, event| {
        (matches!(event, Event::Final(_)) && during(now)).then_some(node.0)
    });
    assert_eq!(BTreeSet::from_iter(nodes), [1, 2, 3, 4].into());
    assert_eq!(outcome.summary.faults.injected, 1);
}

#[test]
fn only_a_clock_beyond_the_bound_costs_the_premise() {
    for (rate, holds) in [(0.98, false), (0.99, true), (1.01, true), (1.02, false)] {
        let mut simulation = Simulation::new(&without_epochs(3, 1)).unwrap();
        simulation.corrupt(NodeId(0), std::rc::Rc::new(spchain_actors::start));
        simulation.inject_any(Injection::at_rate(Device::Clock, rate, Target::Node(1)));
        assert_eq!(simulation.finish().summary.premise_held(), Some(holds), "{rate}");
    }
}

#[test]
fn a_node_whose_slow_processor_is_never_idle_still_takes_transfers() {
    let mut settings = Settings { duration: seconds(5), ..without_epochs(1, 1) };
    settings.params.block_interval_ms = 0;
    let slow = "{ at = '0s', action = 'slow', target = 'all', rate = 0.02 }";
    let transfers = under(slow, (&settings, Shape::HostPerNode)).1.summary.transfers;
    assert!(transfers.offered > 10 && transfers.completed == transfers.offered, "{transfers:?}");
}
