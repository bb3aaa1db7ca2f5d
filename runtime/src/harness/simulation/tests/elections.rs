use spchain_proto::Slot;

use super::*;
use crate::byzantine::{self, Behaviour};
use crate::units::Latency;

fn idle_shard(members: u32) -> Settings {
    let mut settings =
        Settings { rate: Rate::PerSecond(0), costs: Costs::FREE, ..without_epochs(members, 1) };
    settings.links.latency = Latency::fixed(Duration::ZERO);
    settings.links.bandwidth.bits_per_second = 10_000_000_000;
    (settings.params.delta_digest_ms, settings.params.delta_vote_ms) = (2, 2);
    settings
}

/// The leader of each of the first slots, and whether its block became final.
fn slots(mut simulation: Simulation, count: usize) -> Vec<(NodeId, bool)> {
    let slots = Rc::new(RefCell::new(BTreeMap::<Slot, (NodeId, bool)>::new()));
    let seen = slots.clone();
    simulation.watch(move |_, _, event| match event {
        Event::RoundEntered { slot, leader, .. } => {
            _ = seen.borrow_mut().entry(*slot).or_insert((*leader, false))
        }
        Event::Final(done) => {
            _ = seen.borrow_mut().insert(done.head.header.slot, (done.head.header.leader, true))
        }
        _ => {}
    });
    while slots.borrow().len() <= count {
        assert!(simulation.now() < seconds(600), "the shard is stuck");
        simulation.tick();
    }
    assert!(simulation.violations().is_empty());
    slots.take().into_values().take(count).collect()
}

fn chi_square(counts: &[u64]) -> f64 {
    let expected = counts.iter().sum::<u64>() as f64 / counts.len() as f64;
    counts.iter().map(|count| (*count as f64 - expected).powi(2) / expected).sum()
}

#[test]
fn leaders_are_uniform_over_ten_thousand_slots() {
    let leaders = slots(Simulation::new(&idle_shard(5)).unwrap(), 10_000);
    let (mut singles, mut pairs) = ([0; 5], [0; 25]);
    leaders.iter().for_each(|(leader, _)| singles[leader.0 as usize] += 1);
    leaders.chunks(2).for_each(|pair| pairs[(pair[0].0.0 * 5 + pair[1].0.0) as usize] += 1);
    // The 0.1% critical values at 4 and 24 degrees of freedom. Taking turns would fail the second.
    assert!(chi_square(&singles) < 18.47, "{singles:?}");
    assert!(chi_square(&pairs) < 51.18, "{pairs:?}");
}

#[test]
fn a_silent_leader_costs_one_slot() {
    let (mut simulation, silent) =
        (Simulation::new(&idle_shard(5)).unwrap(), [NodeId(1), NodeId(3)]);
    byzantine::install_on(&mut simulation, &silent, Behaviour::Silent, 1);
    let slots = slots(simulation, 200);
    assert!(slots.iter().filter(|(leader, _)| silent.contains(leader)).count() > 50);
    for (slot, (leader, is_final)) in (1..).zip(slots) {
        assert_eq!(is_final, !silent.contains(&leader), "slot {slot}, led by node {leader}");
    }
}
