use std::collections::BTreeSet;
use std::sync::Arc;

use proptest::prelude::*;

use super::world::*;
use crate::*;

fn join(world: &World, node: u32, key: u32) -> Join {
    let table = world.tables.latest();
    let newcomer = (NodeId(node), &node_key(NodeId(key)));
    Join::solve(newcomer, (host(1), &host_key(1)), (table.epoch, table.randomness), 8)
}

fn asking(joins: Vec<Join>) -> Vec<Arc<Request>> {
    joins.into_iter().map(|join| Arc::new(Request::Join(Box::new(join)))).collect()
}

fn refusal(world: &World, requests: Vec<Arc<Request>>) -> Invalid {
    world.seal(0, with(Extras { requests, ..Extras::default() })).unwrap_err()
}

fn leave(world: &World, node: u32, signer: u32) -> Arc<Request> {
    Arc::new(Request::Leave(Leave::sign(
        world.verifier.chain(),
        NodeId(node),
        &node_key(NodeId(signer)),
    )))
}

#[test]
fn the_randomness_is_the_xor_of_the_seeds_up_to_the_closing_heights() {
    let mut world = World::new(short_epochs());
    let mut seeds = [0; 48];
    while world.tables.latest().epoch == Epoch(0) {
        for done in
            world.step(Vec::new()).iter().filter(|done| done.head.header.height <= Height(3))
        {
            seeds.iter_mut().zip(done.head.header.seed.0).for_each(|(sum, byte)| *sum ^= byte);
        }
    }
    let expected = Decision::randomness(world.verifier.chain(), Epoch(1), &seeds);
    assert_eq!(world.tables.latest().randomness, expected);
    world.run_to_epoch(1);
    assert_eq!(world.state(1).metadata().delta_ms, 150);
    assert_eq!(
        world.state(1).head().epoch_end.as_ref().unwrap().table,
        world.tables.latest().hash()
    );
}

#[test]
fn the_beacon_records_headers_without_gaps() {
    let mut world = World::new(short_epochs());
    world.extend(1, Body::default()).unwrap();
    let second = world.extend(1, Body::default()).unwrap().head.clone();
    let refused = world.seal(0, with(Extras { headers: vec![second], ..Extras::default() }));
    assert_eq!(refused.unwrap_err(), Invalid::Body("a header is out of order"));
}

#[test]
fn a_changed_decision_is_refused() {
    let mut world = World::new(short_epochs());
    world.run_to_epoch(1);
    let mut changed = CertifiedDecision::clone(&world.tables.decisions_after(Epoch(0))[0]);
    changed.decision.leaves.push(NodeId(0));
    assert!(Tables::new(&world.verifier).adopt(&world.verifier, &Arc::new(changed)).is_err());
}

#[test]
fn an_epoch_ends_only_when_due_and_on_a_quorums_reports() {
    let mut world = World::new(short_epochs());
    let report = |world: &World, voters: usize| {
        let statement = Statement::delay(ShardId(0), Epoch(0), 9999);
        let reports = vec![world.aggregate(statement, &world.committee(0).ids()[..voters])];
        world.seal(0, with(Extras { reports, ..Extras::default() }))
    };
    assert_eq!(report(&world, 2).unwrap_err(), Invalid::Body("the epoch cannot end yet"));
    world.run_until_it_may_end(0);
    assert_eq!(report(&world, 1).unwrap_err(), Invalid::NoQuorum { signers: 1, quorum: 2 });
    assert_eq!(report(&world, 2).unwrap().state().metadata().delta_ms, 400, "the cap");
}

#[test]
fn a_newcomer_enters_and_a_leaver_goes_for_good() {
    let mut world = World::new(short_epochs());
    world.step([asking(vec![join(&world, 50, 50)]), vec![leave(&world, 4, 4)]].concat());
    world.run_to_epoch(2);
    let table = world.tables.latest().clone();
    assert_eq!(table.member(NodeId(50)).unwrap().host, HostId(1));
    assert_eq!(table.hosts().len(), 2);
    assert!(table.member(NodeId(4)).is_none());
    assert_eq!(refusal(&world, asking(vec![join(&world, 51, 4)])), Invalid::Reused("node key"));
    assert_eq!(refusal(&world, asking(vec![join(&world, 4, 51)])), Invalid::Reused("node id"));
    assert_eq!(refusal(&world, vec![leave(&world, 4, 4)]), Invalid::NotAMember(NodeId(4)));
}

/// Else the leader that records it could try one list after another against the seeds.
#[test]
fn a_request_is_for_a_draw_of_which_no_seed_exists() {
    for blocks in 0..12 {
        let mut world = World::new(short_epochs());
        (0..blocks).for_each(|_| _ = world.step(Vec::new()));
        let known = world.tables.latest().epoch.0;
        world.step(asking(vec![join(&world, 50, 50)]));
        // The seeds of the known epoch may exist, and they place the members of the next.
        for (epoch, admitted) in [(known + 1, false), (known + 2, true)] {
            world.run_to_epoch(epoch);
            let table = world.tables.get(Epoch(epoch)).unwrap();
            assert_eq!(table.member(NodeId(50)).is_some(), admitted, "after {blocks} blocks");
        }
    }
}

#[test]
fn an_epoch_admits_one_newcomer_for_each_shard_and_the_others_wait_their_turn() {
    let mut world = World::new(short_epochs());
    world.step(asking((50..55).map(|id| join(&world, id, id)).collect()));
    world.run_to_epoch(5);
    let decisions = world.tables.decisions_after(Epoch(0))[..5].iter();
    let joins =
        decisions.map(|one| Vec::from_iter(one.decision.joins.iter().map(|join| join.node.0)));
    assert_eq!(Vec::from_iter(joins), [&[][..], &[50, 51], &[52, 53], &[54], &[]]);
    assert_eq!([1, 2, 5, 16, 40].map(cuckoo::join_bound), [usize::MAX, 2, 4, 4, 10]);
}

#[test]
fn wrong_stale_and_repeated_requests_are_refused() {
    let mut world = World::new(short_epochs());
    let good = join(&world, 50, 50);
    let changed = |change: fn(&mut Join)| {
        let mut join = good.clone();
        change(&mut join);
        refusal(&world, asking(vec![join]))
    };
    assert_eq!(changed(|join| join.work += 1), Invalid::Work);
    assert_eq!(changed(|join| join.possession = join.node_signature), Invalid::Possession);
    assert_eq!(changed(|join| join.host_signature.0[0] ^= 1), Invalid::Signature);
    assert_eq!(changed(|join| join.node_signature = join.possession), Invalid::Signature);
    assert_eq!(changed(|join| join.host.id = HostId(0)), Invalid::Reused("host id"));
    assert_eq!(
        refusal(&world, asking(vec![good.clone(), join(&world, 51, 50)])),
        Invalid::Reused("node key")
    );
    assert_eq!(refusal(&world, vec![leave(&world, 1, 2)]), Invalid::Signature);
    assert_eq!(
        refusal(&world, (0..5).map(|node| leave(&world, node, node)).collect()),
        Invalid::LastMembers
    );
    world.run_to_epoch(2);
    assert_eq!(refusal(&world, asking(vec![good])), Invalid::StaleWork(Epoch(0)));
}

#[test]
fn a_join_names_a_known_epoch_a_short_address_and_one_key_for_its_host() {
    let mut world = World::new(short_epochs());
    let stale = join(&world, 50, 50);
    world.run_to_epoch(1);
    let check = |host, (epoch, randomness)| {
        let key = node_key(NodeId(50));
        let join = Join::solve((NodeId(50), &key), host, (Epoch(epoch), randomness), 8);
        world.seal(0, with(Extras { requests: asking(vec![join]), ..Extras::default() })).err()
    };
    let (key, now) = (host_key(1), (1, world.tables.latest().randomness));
    let named = |length| (HostInfo { address: "a".repeat(length), ..host(1) }, &key);
    assert_eq!(check(named(259), now), None);
    assert_eq!(check(named(260), now), Some(Invalid::TooLarge("the address")));
    assert_eq!(check(named(1), (2, now.1)), Some(Invalid::UnknownEpoch(Epoch(2))));
    let old_key = host_key(0);
    assert_eq!(check((host(0), &old_key), now), None);
    let renamed = HostInfo { id: HostId(1), ..host(0) };
    assert_eq!(check((renamed, &old_key), now), Some(Invalid::Reused("host key")));
    world.step(asking(vec![stale]));
}

#[test]
fn joins_and_leaves_have_a_bound_each() {
    let mut world = World::new(Params { joins_per_epoch: 2, ..short_epochs() });
    let joins = |ids: std::ops::Range<u32>| asking(ids.map(|id| join(&world, id, id)).collect());
    let leaves = |ids: std::ops::Range<u32>| Vec::from_iter(ids.map(|id| leave(&world, id, id)));
    assert_eq!(refusal(&world, joins(50..53)), Invalid::TooLarge("the number of joins"));
    assert_eq!(refusal(&world, leaves(0..3)), Invalid::TooLarge("the number of leaves"));
    assert_eq!(refusal(&world, [leaves(0..1), leaves(0..1)].concat()), Invalid::Reused("leave"));
    let all = [joins(50..52), leaves(0..2)].concat();
    world.step(all);
    world.run_to_epoch(2);
    let [before, after] = [1, 2].map(|epoch| world.tables.get(Epoch(epoch)).unwrap());
    assert_eq!((after.hosts().len(), after.retired().len()), (2, 2));
    let arrivals =
        after.members().map(|one| one.id).filter(|id| before.shard_of(*id) != after.shard_of(*id));
    assert_eq!(after.arrivals(&before), Vec::from_iter(arrivals));
    assert!(after.arrivals(&before).contains(&NodeId(50)));
}

#[test]
fn all_but_one_member_of_each_shard_may_leave() {
    let mut world = World::new(short_epochs());
    world.step((0..4).map(|node| leave(&world, node, node)).collect());
    world.run_to_epoch(2);
    assert_eq!([0, 1].map(|shard| world.committee(shard).size()), [1, 1]);
}

proptest! {
    #![proptest_config(super::property_config())]

    #[test]
    fn placement_keeps_everybody_and_its_bounds(
        shards in 1u32..9, size in 2u32..40, joins in 0u32..8, leaves in 0u32..8, seed: u64,
    ) {
        let before: Vec<Vec<_>> =
            (0..shards).map(|shard| (shard * size..(shard + 1) * size).map(NodeId).collect()).collect();
        let joins: Vec<_> = (1000..1000 + joins).map(NodeId).collect();
        let leaves: Vec<_> = (0..leaves.min(shards * (size - 1))).map(NodeId).collect();
        let mut placement = cuckoo::Placement::default();
        let after = placement.advance(&before, (&joins, &leaves), &Params::default(), Hash::of("test", &seed));

        let mut expected = [before.concat(), joins.clone()].concat();
        expected.retain(|node| !leaves.contains(node));
        let mut placed = after.concat();
        placed.sort();
        prop_assert_eq!(placed, expected);
        let sizes: BTreeSet<_> = after.iter().map(Vec::len).collect();
        prop_assert!(sizes.last().unwrap() - sizes.first().unwrap() <= 1);
        let mut moved = 0;
        for (before, after) in before.iter().zip(&after) {
            let gone = before.iter().filter(|node| !after.contains(node)).count();
            prop_assert!(gone <= cuckoo::swap_bound(before.len()) + joins.len() + leaves.len());
            moved += gone;
        }
        prop_assert!(shards == 1 || moved > 0 || placement.is_over());
    }
}

/// It would take the place of the real one, and if that is the closing header, no epoch would follow.
#[test]
fn the_beacon_records_no_header_of_a_retired_committee() {
    let mut world = World::new(short_epochs());
    let retired = world.committee(1);
    world.run_to_epoch(1);
    let mut header = world.extend(1, Body::default()).unwrap().head.header.clone();
    header.epoch = retired.epoch;
    let Header { shard, epoch, height, parent, .. } = header;
    let at = Position { shard, epoch, height, round: Round(0), parent };
    let statement = Statement { at, kind: Kind::Commit(header.hash()) };
    let certificate = world.aggregate(statement, retired.ids());
    let headers = vec![Arc::new(CertifiedHeader { header, certificate })];
    let sealed = world.seal(0, with(Extras { headers, ..Extras::default() }));
    assert_eq!(sealed.err(), Some(Invalid::Retired(Epoch(0))));
    world.run_to_epoch(2);
}

fn sixteen_shards() -> Vec<Vec<NodeId>> {
    Vec::from_iter((0..4000).map(NodeId)).chunks(250).map(<[_]>::to_vec).collect()
}

/// So the choices of later epochs' last leaders gain nothing.
#[test]
fn within_a_period_no_later_randomness_changes_who_moves_where() {
    let period = |later: &str| {
        let (mut placement, mut shards, mut all) =
            (cuckoo::Placement::default(), sixteen_shards(), Vec::new());
        while all.is_empty() || !placement.is_over() {
            let randomness = Hash::of(if all.is_empty() { "first" } else { later }, &all.len());
            shards = placement.advance(&shards, (&[], &[]), &Params::default(), randomness);
            all.push(shards.clone());
        }
        all
    };
    let all = period("one");
    assert_eq!(all, period("another"));
    assert!((18..=20).contains(&all.len()), "{} epochs", all.len());
    let stayed = all.last().unwrap()[0].iter().filter(|node| node.0 < 250).count();
    assert!((5..30).contains(&stayed), "a sixteenth stays by chance, and {stayed} did");
}

#[test]
fn joins_evict_by_the_periods_draw_and_land_in_different_shards() {
    let (params, joins) = (Params::default(), Vec::from_iter((5000..5016).map(NodeId)));
    let mut placement = cuckoo::Placement::default();
    let before = placement.advance(&sixteen_shards(), (&[], &[]), &params, Hash::ZERO);
    let after = |joins: &[NodeId], seed: u8| {
        placement.clone().advance(&before, (joins, &[]), &params, Hash([seed; 32]))
    };
    let (one, other, quiet) = (after(&joins, 1), after(&joins, 2), after(&[], 1));
    assert_ne!(one, other);
    for shard in 0..16 {
        assert_eq!(one[shard][..250], other[shard][..250]);
        assert!(one[shard][250] >= joins[0] && one[shard][249] < joins[0]);
        let gone = |after: &[Vec<NodeId>]| {
            before[shard].iter().filter(|node| !after[shard].contains(node)).count()
        };
        assert!(gone(&one) >= gone(&quiet) + 16 && gone(&one) <= 50);
    }
}
