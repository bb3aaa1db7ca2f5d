use std::collections::BTreeSet;
use std::sync::Arc;

use super::world::{World, with};
use crate::election::draw_among;
use crate::header::Candidates;
use crate::*;

/// A body that records yes votes of the first members for a height so far back.
fn recording(world: &World, heights_back: u64, voters: usize) -> Body {
    let next = world.state(0).position(Round(0));
    let at = Position { height: Height(next.height.0 - heights_back), ..next };
    let statement = Statement { at, kind: Kind::Yes(Hash::ZERO) };
    let reports = vec![world.aggregate(statement, &world.committee(0).ids()[..voters])];
    with(Extras { reports, ..Extras::default() })
}

fn world_at(version: u16, height: u64) -> World {
    let params = Params { epoch_blocks: 0, ..Params::default() };
    let mut world = World::in_scheme(Scheme::StandIn, version, params);
    (0..height).for_each(|_| _ = world.extend(0, Body::default()).unwrap());
    world
}

#[test]
fn only_recent_and_genuine_votes_count_and_none_in_a_windows_last_blocks() {
    let records = |world: &World, back| world.seal(0, recording(world, back, 2)).is_ok();
    let heights = (1..=14).filter(|height| records(&world_at(FORMAT_VERSION, height - 1), 1));
    assert_eq!(Vec::from_iter(heights), [1, 2, 3, 6, 7, 8, 9, 10, 11, 14]);
    let world = world_at(FORMAT_VERSION, 6);
    assert_eq!([0, 1, 3, 4].map(|back| records(&world, back)), [false, true, true, false]);
    assert!(!records(&world_at(1, 6), 1) && !records(&world_at(258, 6), 1));

    let mut forged = recording(&world, 1, 2);
    Arc::make_mut(&mut forged.extras.reports[0]).signers.insert(2);
    assert_eq!(world.seal(0, forged).unwrap_err(), Invalid::Signature);
}

/// A committee of 250, and a header for its draws.
fn large(chain: Hash) -> (Arc<Committee>, Header) {
    let world = world_at(FORMAT_VERSION, 0);
    let key = world.committee(0).members()[0].key.clone();
    let member = |id| Arc::new(Member { id: NodeId(id), host: HostId(0), key: key.clone() });
    let shards = vec![(0..250).map(member).collect(), vec![member(250)]];
    let genesis = Genesis { shards, ..Genesis::clone(world.verifier.genesis()) };
    let committee = Table::genesis(&genesis, chain).committees()[0].clone();
    (committee, Header { chain, ..world.state(0).head().clone() })
}

#[test]
fn an_active_set_binds_the_next_window_if_it_is_long_enough_and_recent_leaders_sit_out() {
    let (committee, head) = large(Hash::ZERO);
    let head = Header { height: Height(4), ..head };
    assert_eq!(ActiveSet::least(250), 150);
    for (voters, recent, height, leaders) in [
        (150, 0, 6, 0..150),
        (150, 0, 5, 0..250),
        (149, 0, 6, 0..250),
        (150, 125, 6, 125..150),
        (149, 125, 6, 125..250),
    ] {
        let (heard, recent_leaders) = ((0..voters).collect(), (0..recent).collect());
        let candidates = Candidates { heard, recent_leaders, ..Candidates::default() };
        let draw = |slot| {
            draw_among((&head, Some(&candidates)), &committee, (Height(height), Slot(slot))).0
        };
        assert_eq!(BTreeSet::from_iter((0..4000).map(draw)), BTreeSet::from_iter(leaders));
    }
}

#[test]
fn a_draw_ends_whatever_committee_its_sets_are_of() {
    let (committee, head) = large(Hash::ZERO);
    let candidates = Candidates {
        active: (0..500).collect(),
        recent_leaders: (0..250).collect(),
        ..Candidates::default()
    };
    assert!(draw_among((&head, Some(&candidates)), &committee, (Height(1), Slot(1))) < NodeId(250));
}

/// The first 83 of 250 have led so far, and may write any active set and withhold as they like.
#[test]
fn a_coalition_that_writes_the_active_set_runs_out_of_members() {
    let (committee, head) = large(Hash::ZERO);
    let mut candidates = Candidates { active: (0..150).collect(), ..Candidates::default() };
    let mut ally_in = |slots: std::ops::Range<u64>| {
        let draw =
            |slot| draw_among((&head, Some(&candidates)), &committee, (Height(1), Slot(slot)));
        let ally = slots.map(draw).find(|leader| leader.0 < 83)?;
        Some(candidates.recent_leaders.insert(ally.0 as usize))
    };
    let led = (0..200).map_while(|turn| ally_in(turn * 2000..(turn + 1) * 2000)).count();
    assert_eq!(led, 83);
}

#[test]
fn recent_leaders_go_on_sitting_out_in_the_next_epoch_at_their_new_places() {
    let (own, head) = large(Hash::ZERO);
    let genesis = Genesis::clone(world_at(FORMAT_VERSION, 0).verifier.genesis());
    let shards = vec![own.members()[10..].to_vec(), own.members()[..10].to_vec()];
    let next = Table::genesis(&Genesis { shards, ..genesis }, Hash::ZERO).committees()[0].clone();
    let (mut head, mut appendix) = (
        head.clone(),
        head.appendix()
            .unwrap_or_else(|| world_at(FORMAT_VERSION, 1).state(0).head().appendix().unwrap()),
    );
    appendix.candidates =
        Some(Candidates { recent_leaders: (0..83).collect(), ..Candidates::default() });
    appendix.next_leader = NodeId(83);
    head.append(&appendix);
    let child =
        Header { epoch_end: Some(EpochEnd { table: Hash::ZERO, delta_ms: 1 }), ..head.clone() };
    let (leader, candidates) = crate::election::Election::after(&head, head.seed).of_child(
        (&Params::default(), [&own, &next]),
        (&child, Round(0)),
        Some(ActiveSet::default()),
    );
    assert_eq!(candidates.unwrap().recent_leaders, (0..74).collect());
    assert!(leader > NodeId(83));
}

#[test]
fn a_leader_is_drawn_with_its_grandparents_seed_and_with_no_earlier_one() {
    let mut world = world_at(FORMAT_VERSION, 0);
    for _ in 0..40 {
        let (params, committee) = (world.verifier.params().clone(), world.committee(0));
        let foreseen = world.state(0).likely_successor(&params, &committee, Round(0));
        world.extend(0, Body::default()).unwrap();
        assert_eq!(world.state(0).leader(&params, &committee, Round(0)), foreseen);
    }
    let (committee, head) = large(Hash::ZERO);
    let with_seed = |byte| Header { seed: Signature([byte; 48]), ..head.clone() };
    let draw = |byte| draw_among((&with_seed(byte), None), &committee, (Height(2), Slot(2)));
    assert!(BTreeSet::from_iter((0..100).map(draw)).len() > 70);
}

#[cfg(feature = "weaken")]
#[test]
fn without_its_two_guards_an_active_set_shuts_the_honest_members_out() {
    let (committee, head) = large(Hash::ZERO);
    let honest_slots = |active: usize, recent: usize| {
        let (active, recent_leaders) = ((0..active).collect(), (0..recent).collect());
        let candidates = Candidates { active, recent_leaders, ..Candidates::default() };
        let draw =
            |slot| draw_among((&head, Some(&candidates)), &committee, (Height(1), Slot(slot))).0;
        (0..200).map(draw).filter(|leader| *leader >= 83).count()
    };
    assert!(honest_slots(83, 0) > 100 && honest_slots(150, 83) == 200);
    assert_eq!(weaken::open(weaken::Hole::ShortRoll, || honest_slots(83, 0)), 0);
    assert!(weaken::open(weaken::Hole::NoFixedLeaders, || honest_slots(150, 83)) < 120);
}
