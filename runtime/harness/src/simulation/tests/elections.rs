use spchain_proto::{Round, Slot};
use spchain_runtime_core::units::Latency;

use super::*;
use crate::byzantine::{self, Behaviour};

fn idle_shard(members: u32) -> Settings {
    let mut settings =
        Settings { rate: Rate::PerSecond(0), costs: Costs::FREE, ..without_epochs(members, 1) };
    settings.links.latency = Latency::fixed(Duration::ZERO);
    settings.links.bandwidth.bits_per_second = 10_000_000_000;
    (settings.params.delta_digest_ms, settings.params.delta_vote_ms) = (2, 2);
    settings.params.block_interval_ms = 0;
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

fn uniform(settings: &Settings) -> Simulation {
    let amend = |genesis: &mut Genesis| {
        genesis.draw_leaders_uniformly();
        Ok(())
    };
    Simulation::amended(settings, Shape::HostPerNode, None, amend).unwrap()
}

/// The heights before the first active set binds.
const FIRST_HEIGHTS: usize = 5;

#[test]
fn a_silent_member_soon_leads_no_more_unless_the_draw_is_uniform() {
    let (settings, silent) = (idle_shard(9), [1, 3, 5].map(NodeId));
    let wasted = |mut simulation| {
        byzantine::install_on(&mut simulation, &silent, Behaviour::Silent, 1);
        let slots = slots(simulation, 200);
        assert!(slots.iter().all(|(leader, is_final)| *is_final != silent.contains(leader)));
        let mut blocks = 0;
        let later = slots.into_iter().skip_while(|(_, is_final)| {
            blocks += usize::from(*is_final);
            blocks <= FIRST_HEIGHTS
        });
        later.filter(|(_, is_final)| !is_final).count()
    };

    let (narrow, wide) = (wasted(Simulation::new(&settings).unwrap()), wasted(uniform(&settings)));
    assert!(narrow == 0 && wide > 40, "{narrow} and {wide}");
}

#[test]
fn a_member_that_returns_gets_its_turn_back() {
    let mut simulation = Simulation::new(&idle_shard(5)).unwrap();
    let (target, lasts) = (Target::Node(2), Some(millis(300)));
    simulation.inject(Fault { at: Duration::ZERO, action: Action::Kill, target, lasts });
    simulation.run_until(millis(300));
    let turns =
        slots(simulation, 400).into_iter().filter(|slot| *slot == (NodeId(2), true)).count();
    assert!((55..=105).contains(&turns), "{turns} of 400");
}

#[test]
fn a_third_that_bends_the_active_set_and_the_seeds_gains_few_slots_and_no_blocks() {
    let mut simulation = Simulation::new(&idle_shard(9)).unwrap();
    let coalition = byzantine::install(&mut simulation, "0.34:grab-slots".parse().unwrap(), 1);
    let all = slots(simulation, 3000);
    let blocks = Vec::from_iter(all.iter().copied().filter(|(_, is_final)| *is_final));
    let is_theirs = |(leader, _): &(NodeId, bool)| coalition.is_enlisted(*leader);
    let share =
        |all: &[_]| all.iter().filter(|one| is_theirs(one)).count() as f64 / all.len() as f64;
    assert!(
        (0.34..0.45).contains(&share(&all)) && share(&blocks) < 0.4,
        "{} and {}",
        share(&all),
        share(&blocks)
    );
    assert!(blocks.split(|one| !is_theirs(one)).all(|run| run.len() <= 10));
}

#[test]
fn an_attacker_stops_the_chain_only_if_it_strikes_within_two_slots() {
    let blocks = |behaviour: &str, after_slots| {
        let settings = Settings { duration: seconds(30), ..without_epochs(30, 1) };
        let mut simulation = Simulation::new(&settings).unwrap();
        let setting: byzantine::Byzantine = format!("0.34:{behaviour}").parse().unwrap();
        byzantine::install(&mut simulation, setting.attacking_after(after_slots), 1);
        simulation.run_until(settings.duration);
        simulation.timeline().heights()[0].0
    };
    let [calm, slow, quick] =
        [blocks("silent", 3), blocks("target-leader", 3), blocks("target-leader", 1)];
    assert!(10 * slow >= 8 * calm && (1..calm / 3).contains(&quick), "{calm}, {slow} and {quick}");
}

/// When each of the first blocks was final.
fn block_times(mut simulation: Simulation, until: Duration) -> Vec<Duration> {
    let times = Rc::new(RefCell::new(BTreeMap::new()));
    let seen = times.clone();
    simulation.watch(move |now, _, event| {
        if let Event::Final(done) = event {
            seen.borrow_mut().entry(done.head.header.height).or_insert(now);
        }
    });
    simulation.run_until(until);
    times.take().into_values().collect()
}

/// Links of 100 ms on which nothing else takes time, and a Δ of 110 ms.
fn distant_shard(members: u32) -> Settings {
    let mut settings = idle_shard(members);
    settings.links.latency = Latency::fixed(millis(100));
    (settings.params.delta_digest_ms, settings.params.delta_vote_ms) = (110, 110);
    settings
}

#[test]
fn with_concurrent_voting_a_height_takes_two_hops_and_without_it_four() {
    let hops = |concurrent_voting| {
        let mut settings = distant_shard(9);
        settings.params.concurrent_voting = concurrent_voting;
        200.0 / block_times(Simulation::new(&settings).unwrap(), seconds(20)).len() as f64
    };
    assert!((2.0..2.3).contains(&hops(true)), "{}", hops(true));
    assert!((3.9..4.4).contains(&hops(false)), "{}", hops(false));
}

/// By the number of rounds that were skipped: the longest time from the block before to a block.
fn longest_gaps(setting: &str) -> BTreeMap<u64, Duration> {
    let mut simulation = uniform(&distant_shard(9));
    byzantine::install(&mut simulation, setting.parse().unwrap(), 1);
    let finals = Rc::new(RefCell::new(BTreeMap::new()));
    let seen = finals.clone();
    simulation.watch(move |now, _, event| {
        if let Event::Final(done) = event {
            seen.borrow_mut().entry(done.head.header.slot.0).or_insert(now);
        }
    });
    simulation.run_until(seconds(40));
    let (finals, mut gaps) = (Vec::from_iter(finals.take()), BTreeMap::new());
    for pair in finals[2..].windows(2) {
        let longest: &mut Duration = gaps.entry(pair[1].0 - pair[0].0 - 1).or_default();
        *longest = (pair[1].1 - pair[0].1).max(*longest);
    }
    gaps
}

#[test]
fn a_silent_leader_costs_a_hop_and_one_that_never_proposes_a_deadline_more() {
    let deadline = distant_shard(9).params.timing(110).digest_deadline(Round(0), 0);
    for (setting, wait) in [("0.45:silent", Duration::ZERO), ("0.45:no-proposal", deadline)] {
        let gaps = longest_gaps(setting);
        for skipped in 1..=3 {
            // The block after them takes the wait on closing, or a hop and Δ, and two hops.
            let expected = (wait + millis(100)) * skipped + millis(420);
            let gap = gaps[&skipped.into()];
            assert!(gap.abs_diff(expected) < millis(30), "{setting}: {gaps:?}");
        }
    }
}

/// The slots of a shard of nine in which node 4 gets no chunks at some heights.
fn starved_at(is_starved: impl Fn(u64) -> bool + 'static) -> Vec<(NodeId, bool)> {
    let mut simulation = Simulation::new(&distant_shard(9)).unwrap();
    simulation.script(move |passage| match passage.message {
        Message::Chunks(one) if passage.recipient == NodeId(4) && is_starved(one.at.height.0) => {
            Route::Lose
        }
        _ => Route::Link,
    });
    slots(simulation, 120)
}

#[test]
fn a_leader_that_keeps_its_chunks_from_its_successor_does_not_cost_it_the_slot() {
    let fed = starved_at(|_| false);
    let before_own =
        (1..).zip(fed.windows(2)).filter(|(_, pair)| pair[1].0 == NodeId(4) && pair[0] != pair[1]);
    let heights: Vec<u64> = before_own.map(|(height, _)| height).collect();
    assert!(heights.len() > 5);
    assert_eq!(starved_at(move |height| heights.contains(&height)), fed);
}

#[test]
fn a_member_that_never_gets_chunks_stays_in_the_active_set_by_its_commit_votes() {
    let turns =
        starved_at(|_| true).into_iter().skip(20).filter(|slot| slot.0 == NodeId(4)).count();
    assert!(turns > 5, "{turns}");
}
