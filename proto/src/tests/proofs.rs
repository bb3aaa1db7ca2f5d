//! What makes a digest, a certificate or a header count.

use std::sync::Arc;

use proptest::prelude::*;

use super::world::*;
use crate::*;

const BLOCK: Hash = Hash([1; 32]);

/// Each changes one field.
const ELSEWHERE: [fn(&mut Position); 4] = [
    |at| at.shard = ShardId(1 - at.shard.0),
    |at| at.epoch = at.epoch.next(),
    |at| at.height = at.height.next(),
    |at| at.parent = BLOCK,
];

fn moved(mut at: Position, change: fn(&mut Position)) -> Position {
    change(&mut at);
    at
}

fn signed_digest(world: &World, change: impl FnOnce(&mut Digest)) -> Arc<Digest> {
    let mut digest = Digest {
        at: world.state(0).position(Round(2)),
        block: BLOCK,
        root: Hash::ZERO,
        outline_bytes: 4 << 20,
        justification: None,
        signature: Signature::ZERO,
    };
    change(&mut digest);
    Arc::new(world.verifier.sign_digest(&node_key(NodeId(0)), digest))
}

fn refusal(world: &World, leader: u32, digest: &Arc<Digest>) -> Option<Invalid> {
    world.verifier.digest(&world.committee(0), NodeId(leader), digest).err()
}

#[test]
fn a_digest_is_its_leaders_in_every_field() {
    let world = World::new(Params::default());
    let digest = signed_digest(&world, |_| {});
    assert_eq!(refusal(&world, 0, &digest), None);
    assert_eq!(refusal(&world, 1, &digest), Some(Invalid::Signature));
    assert_eq!(refusal(&world, 3, &digest), Some(Invalid::Outsider));
    let yes = Statement { at: world.state(0).position(Round(0)), kind: Kind::Yes(BLOCK) };
    let yes = world.aggregate(yes, world.committee(0).ids());
    let changes: [&dyn Fn(&mut Digest); 5] = [
        &|digest| digest.at.round = Round(1),
        &|digest| digest.block = Hash::ZERO,
        &|digest| digest.root = BLOCK,
        &|digest| digest.outline_bytes = 1,
        &|digest| digest.justification = Some(yes.clone()),
    ];
    for change in changes {
        let mut changed = digest.clone();
        change(Arc::make_mut(&mut changed));
        assert_eq!(refusal(&world, 0, &changed), Some(Invalid::Signature));
    }
    let long = signed_digest(&world, |digest| digest.outline_bytes += 1);
    assert_eq!(refusal(&world, 0, &long), Some(Invalid::TooLarge("the outline")));
    assert_ne!(digest.message(world.verifier.chain()), digest.message(Hash::ZERO));
}

#[test]
fn a_justification_is_an_earlier_yes_certificate_for_the_same_block() {
    let world = World::new(Params::default());
    let at = |round| world.state(0).position(Round(round));
    let justified = |at, kind, signers: usize| {
        let yes = world.aggregate(Statement { at, kind }, &world.committee(0).ids()[..signers]);
        refusal(&world, 0, &signed_digest(&world, |digest| digest.justification = Some(yes)))
    };
    assert_eq!(justified(at(1), Kind::Yes(BLOCK), 2), None);
    let lone = justified(at(1), Kind::Yes(BLOCK), 1);
    assert_eq!(lone, Some(Invalid::NoQuorum { signers: 1, quorum: 2 }));
    let places = [at(2), at(3)].into_iter().chain(ELSEWHERE.map(|change| moved(at(1), change)));
    let kinds = [Kind::Yes(Hash::ZERO), Kind::Commit(BLOCK), Kind::Skip].map(|kind| (at(1), kind));
    for (at, kind) in places.map(|at| (at, Kind::Yes(BLOCK))).chain(kinds) {
        assert!(matches!(justified(at, kind, 2), Some(Invalid::Digest(_))), "{at:?} {kind:?}");
    }
}

#[test]
fn a_vote_counts_for_no_other_statement_chain_or_committee() {
    let world = World::new(Params::default());
    let (at, committee) = (world.state(0).position(Round(0)), world.committee(0));
    let places = ELSEWHERE.map(|change| moved(at, change));
    let places = places.into_iter().chain([at, Position { round: Round(1), ..at }]);
    let kinds = [Kind::Skip, Kind::Delay(1), Kind::Delay(2)].into_iter();
    let kinds = kinds
        .chain([BLOCK, Hash::ZERO].into_iter().flat_map(|one| [Kind::Yes(one), Kind::Commit(one)]));
    let all =
        Vec::from_iter(places.flat_map(|at| kinds.clone().map(move |kind| Statement { at, kind })));
    let messages = all.iter().flat_map(|one| [BLOCK, Hash::ZERO].map(|chain| one.message(chain)));
    assert_eq!(std::collections::BTreeSet::from_iter(messages).len(), 2 * 6 * 7);
    let pairs = all.iter().flat_map(|one| all.iter().filter(|other| one.contradicts(other)));
    assert_eq!(pairs.count(), 6 * 4, "two yeses and two commits in each place");

    for change in &ELSEWHERE[..2] {
        let statement = Statement { at: moved(at, *change), kind: Kind::Skip };
        let certificate = world.aggregate(statement, committee.ids());
        assert_eq!(
            world.verifier.certificate(&committee, &certificate).err(),
            Some(Invalid::Outsider)
        );
    }
}

#[test]
fn a_verdict_is_remembered_only_for_the_same_signers() {
    let world = World::new(Params::default());
    let statement = Statement { at: world.state(0).position(Round(0)), kind: Kind::Skip };
    let committee = world.committee(0);
    let mut certificate = world.aggregate(statement, &committee.ids()[..2]);
    world.verifier.certificate(&committee, &certificate).unwrap();
    Arc::make_mut(&mut certificate).signers.insert(2);
    assert_eq!(
        world.verifier.certificate(&committee, &certificate).err(),
        Some(Invalid::Signature)
    );
}

#[test]
fn a_quorum_is_more_than_half() {
    let mut genesis = Genesis::clone(World::new(Params::default()).verifier.genesis());
    let members = genesis.shards.concat();
    let quorums = (1..=6).map(|size| {
        genesis.shards = vec![members[..size].to_vec()];
        Table::genesis(&genesis, Hash::ZERO).committees()[0].quorum()
    });
    assert_eq!(Vec::from_iter(quorums), [1, 2, 2, 3, 3, 4]);
}

#[test]
fn a_header_is_final_only_by_a_commit_certificate_of_its_own_place() {
    let mut world = World::new(Params::default());
    let real = world.extend(0, Body::default()).unwrap().head.clone();
    let refusal = |change: fn(&mut Header), place: fn(&mut Position)| {
        let mut header = real.header.clone();
        change(&mut header);
        let at = moved(real.certificate.statement.at, place);
        let statement = Statement { at, kind: Kind::Commit(header.hash()) };
        let certificate = world.aggregate(statement, world.committee(0).ids());
        world.verifier.header(&world.tables, &CertifiedHeader { header, certificate }.into()).err()
    };
    assert_eq!(refusal(|_| {}, |at| at.round = Round(5)), None);
    for place in ELSEWHERE {
        assert_eq!(refusal(|_| {}, place), Some(Invalid::NotCommitted));
    }
    assert_eq!(refusal(|header| header.chain = BLOCK, |_| {}), Some(Invalid::Chain));
    let older = refusal(|header| header.version = 2, |_| {});
    assert_eq!(older, Some(Invalid::Header("another format version")));
    let short = refusal(|header| _ = header.credited.pop(), |_| {});
    assert_eq!(short, Some(Invalid::Header("a list does not have one entry per shard")));
    let later = refusal(|header| header.epoch = Epoch(1), |at| at.epoch = Epoch(1));
    assert_eq!(later, Some(Invalid::UnknownEpoch(Epoch(1))));
}

#[test]
fn a_decision_is_made_by_the_beacon_of_the_epoch_before() {
    let mut world = World::new(short_epochs());
    world.run_to_epoch(1);
    let real = world.tables.decisions_after(Epoch(0))[0].clone();
    assert_eq!(world.tables.adopt(&world.verifier, &real), Ok(false));
    let adopt = |one| Tables::new(&world.verifier).adopt(&world.verifier, &Arc::new(one));
    assert_eq!(adopt(CertifiedDecision::clone(&real)), Ok(true));
    for (shard, epoch) in [(ShardId(1), Epoch(1)), (ShardId(0), Epoch(2))] {
        let decision = Decision { epoch, ..real.decision.clone() };
        let header = Header { shard, decision: Some(decision.hash()), ..real.proof.header.clone() };
        let refusal = adopt(CertifiedDecision { decision, proof: signed_in(&world, 0, header) });
        assert_eq!(refusal, Err(Invalid::Header("it does not make this decision")));
    }
    let mut unsigned = CertifiedDecision::clone(&real);
    Arc::make_mut(&mut Arc::make_mut(&mut unsigned.proof).certificate).signers.insert(2);
    assert_eq!(adopt(unsigned), Err(Invalid::Signature));
}

#[test]
fn a_manifest_needs_a_final_header_and_that_headers_epoch() {
    let mut world = World::new(Params { checkpoint_blocks: 1, ..Params::default() });
    let real = world.extend(1, Body::default()).unwrap().snapshot.clone().unwrap().manifest.clone();
    let mut unsigned = Manifest::clone(&real);
    Arc::make_mut(&mut Arc::make_mut(&mut unsigned.head).certificate).signers.insert(2);
    assert_eq!(unsigned.check(world.rules()), Err(Invalid::Signature));

    let book = Metadata { epoch: Epoch(5), ..real.book.clone() };
    let state_root = Some(Hash::of("state", &(&book, &real.account_parts)));
    let head = signed_in(&world, 0, Header { state_root, ..real.head.header.clone() });
    let leaping = Manifest { head, book, ..Manifest::clone(&real) };
    assert_eq!(leaping.check(world.rules()), Err(Invalid::Snapshot("a book of another epoch")));
}

#[test]
fn a_part_holds_just_what_is_owed_with_its_certificates() {
    for version in [1, FORMAT_VERSION] {
        let mut world =
            World::in_format(version, Params { checkpoint_blocks: 3, ..Params::default() });
        (0..2).for_each(|_| _ = world.send(1));
        let snapshot = world.extend(1, Body::default()).unwrap().snapshot.clone().unwrap();
        let check = |index, part| snapshot.manifest.check_part(world.rules(), index, &part);
        let (Part::Batches(batches), Part::Headers(headers)) =
            (&*snapshot.parts[1], &*snapshot.parts[2])
        else {
            panic!("these follow the accounts");
        };
        assert_eq!(check(1, Part::Batches(batches.clone())), Ok(()));
        assert_eq!(check(2, Part::Headers(headers.clone())), Ok(()));
        assert!(check(1, Part::Batches(batches[1..].to_vec())).is_err());
        assert!(check(2, Part::Headers(headers[1..].to_vec())).is_err());
        let padded = Arc::new(batches[0].with_outbox_path([BLOCK].into_iter()));
        assert!(check(1, Part::Batches(vec![padded, batches[1].clone()])).is_err());
        let mut unsigned = headers.clone();
        Arc::make_mut(&mut Arc::make_mut(&mut unsigned[0]).certificate).signers.insert(2);
        assert_eq!(check(2, Part::Headers(unsigned)), Err(Invalid::Signature));
    }
}

#[test]
fn a_rebuilt_block_needs_enough_chunks_and_no_more_transfers_than_a_block_holds() {
    let world = World::new(Params::default());
    let strict = World::new(Params { block_transfers: 2, ..Params::default() }).verifier;
    for count in [2, 3] {
        let transfers = (0..count).map(|nonce| world.transfer((0, 0), 1, nonce)).collect();
        let sealed = world.seal(0, spending(transfers)).unwrap();
        let (root, bytes, chunks) = strict.disperse(&sealed.block().compact_block(), 3);
        let coding = Coding::new(bytes as usize, 3);
        let rebuild =
            |count| strict.rebuild(coding, root, &chunks[..count]).map(|one| one.header().hash());
        assert_eq!(rebuild(coding.needed() - 1), Err(Invalid::Coding));
        let too_many = Err(Invalid::TooLarge("the number of transfers"));
        assert_eq!(
            rebuild(coding.needed()),
            if count == 2 { Ok(sealed.block().hash()) } else { too_many }
        );
    }
}

proptest! {
    #![proptest_config(super::property_config())]

    #[test]
    fn signers_are_a_set(
        one in prop::collection::btree_set(0..40_usize, 0..12),
        other in prop::collection::btree_set(0..40_usize, 0..12),
        members in 0..44_usize,
    ) {
        let [mut own, more] = [&one, &other].map(|set| Signers::from_iter(set.iter().copied()));
        prop_assert!(own.places().eq(one.iter().copied()));
        prop_assert_eq!(own.count(), one.len());
        prop_assert_eq!(own.contains(members), one.contains(&members));
        prop_assert_eq!(own.clone().insert(members), !one.contains(&members));
        prop_assert_eq!(own.fits(members), one.iter().all(|place| *place < members));
        prop_assert_eq!(own.shared_with(&more), one.intersection(&other).count());
        one.iter().for_each(|place| _ = own.insert(*place));
        own.insert_all(&more);
        prop_assert_eq!(own, Signers::from_iter(one.union(&other).copied()));
    }
}
