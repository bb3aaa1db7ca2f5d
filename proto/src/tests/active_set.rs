use std::sync::Arc;

use super::world::{World, with};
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
    let heights = (1..=14).filter(|height| records(&world_at(2, height - 1), 1));
    assert_eq!(Vec::from_iter(heights), [1, 2, 3, 6, 7, 8, 9, 10, 11, 14]);
    let world = world_at(2, 6);
    assert_eq!([0, 1, 3, 4].map(|back| records(&world, back)), [false, true, true, false]);
    assert!(!records(&world_at(1, 6), 1) && !records(&world_at(258, 6), 1));

    let mut forged = recording(&world, 1, 2);
    Arc::make_mut(&mut forged.extras.reports[0]).signers.insert(2);
    assert_eq!(world.seal(0, forged).unwrap_err(), Invalid::Signature);
}

#[test]
fn an_active_set_binds_the_first_two_rounds_of_the_next_window_if_it_is_long_enough() {
    let members = world_at(2, 0).committee(0).size();
    let least = ActiveSet::least(members);
    assert!(2 * least > members && least < members);
    for (voters, height, round, leaders) in [
        (least, 6, 0, least),
        (least, 6, 1, least),
        (least, 6, 2, members),
        (least, 5, 0, members),
        (least - 1, 6, 0, members),
    ] {
        let mut world = world_at(2, 2);
        world.extend(0, recording(&world, 1, voters)).unwrap();
        world.extend(0, Body::default()).unwrap();
        let (head, committee) = (world.state(0).head(), world.committee(0));
        let draw = |slot| {
            head.draw_leader(&committee, head.seed, (Height(height), Round(round), Slot(slot)))
        };
        let drawn: std::collections::BTreeSet<_> =
            (0..100).map(|slot| draw(2 * slot + 1)).collect();
        assert_eq!(Vec::from_iter(drawn), committee.ids()[..leaders]);
    }
}

/// Plays the draw for 250 members, of which the first 83 have led the first window.
/// They write each active set so that they lead the next. Returns the first honest height.
#[cfg(feature = "weaken")]
fn first_honest_height_under_grinding(chain: Hash, heights: u64) -> Option<u64> {
    let (world, allies) = (world_at(2, 0), 83);
    let key = world.committee(0).members()[0].key.clone();
    let member = |id| Arc::new(Member { id: NodeId(id), host: HostId(0), key: key.clone() });
    let shards = vec![(0..250).map(member).collect(), vec![member(250)]];
    let genesis = Genesis { shards, ..Genesis::clone(world.verifier.genesis()) };
    let committee = Table::genesis(&genesis, chain).committees()[0].clone();
    for first in (6..heights).step_by(8) {
        let mut voters: Signers = (0..250).collect();
        for height in first..first + 8 {
            loop {
                let mut head =
                    Header { chain, height: Height(first - 1), ..world.state(0).head().clone() };
                head.add_active_set(&ActiveSet::default().next(Some(&voters)));
                let turn = (Height(height), Round(0), Slot(2 * height + 1));
                let leader = head.draw_leader(&committee, Signature::ZERO, turn);
                if leader.0 < allies {
                    break;
                } else if !voters.contains(leader.0 as usize) {
                    return Some(height);
                }
                voters = voters.places().filter(|place| *place != leader.0 as usize).collect();
            }
        }
    }
    None
}

#[cfg(feature = "weaken")]
#[test]
fn without_fixed_leaders_a_third_that_has_led_one_window_leads_for_good() {
    for chain in (0..5).map(|number| Hash::of("test-chain", &number)) {
        let play = || first_honest_height_under_grinding(chain, 400);
        assert_eq!(weaken::open(weaken::Hole::NoFixedLeaders, play), None);
        assert_eq!(play().map(|height| height % 32), Some(30));
    }
}

#[test]
fn a_term_has_the_seed_of_the_last_block_before_it_and_the_papers_draw_the_grandparents() {
    for (version, drawn_by) in [(2, [0, 0, 0, 16, 16, 32]), (258, [1, 14, 15, 16, 31, 32])] {
        let (mut world, mut seeds) = (world_at(version, 0), vec![Signature::ZERO]);
        for (slot, block) in [3, 16, 17, 18, 33, 34].into_iter().zip(drawn_by) {
            while world.state(0).slot(Round(0)).0 < slot {
                world.extend(0, Body::default()).unwrap();
                seeds.push(world.state(0).head().seed);
            }
            assert_eq!(world.state(0).metadata().election_seed, seeds[block], "{version}, {slot}");
        }
    }
}
