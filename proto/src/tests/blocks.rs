//! Each reason for which a member refuses a block, beside the nearest block that it takes.

use std::sync::Arc;

use super::world::*;
use crate::internal::Section;
use crate::*;

fn executing(world: &World, shard: usize, block: Block) -> Option<Invalid> {
    world.rules().execute(world.state(shard), &Arc::new(block)).err()
}

fn holding(world: &World, shard: usize, extras: Extras) -> Option<Invalid> {
    world.seal(shard, with(extras)).err()
}

#[test]
fn only_the_slots_leader_makes_a_block_and_only_with_its_own_seed() {
    let world = World::new(Params::default());
    let (state, committee) = (world.state(0), world.committee(0));
    for round in (0..4).map(Round) {
        let (slot, leader) =
            (state.slot(round), state.leader(&Params::default(), &committee, round));
        let other = NodeId((leader.0 + 1) % MEMBERS);
        let refusal = |named, signer, signed_slot| {
            let seed =
                world.verifier.sign_seed(&node_key(signer), ShardId(0), Epoch(0), signed_slot);
            let sealed = world.rules().seal(state, (slot, named, seed), Body::default()).unwrap();
            executing(&world, 0, Block::new(sealed.block().header().clone(), Body::default()))
        };
        assert_eq!(refusal(leader, leader, slot), None);
        assert_eq!(refusal(other, other, slot), Some(Invalid::Header("not its slot's leader")));
        assert_eq!(refusal(leader, other, slot), Some(Invalid::Signature));
        assert_eq!(refusal(leader, leader, slot.next()), Some(Invalid::Signature));
    }
}

#[test]
fn a_block_that_is_remembered_still_needs_its_parent_and_its_body() {
    let mut world = World::new(Params::default());
    world.verifier = Verifier::shared(world.verifier.genesis().clone());
    let sealed = world.seal(0, spending(vec![world.transfer((0, 1), 1, 0)])).unwrap();
    let again = world.rules().execute(world.state(0), sealed.block()).unwrap();
    assert!(Arc::ptr_eq(&sealed, &again));
    let emptied = Block::new(sealed.block().header().clone(), Body::default());
    assert_eq!(executing(&world, 0, emptied), Some(Invalid::Header("another body")));
    let twice = world.rules().execute(sealed.state(), sealed.block());
    assert_eq!(twice.err(), Some(Invalid::Header("another parent")));
}

#[test]
fn no_block_of_an_earlier_format_follows_or_is_voted_for() {
    let mut world = World::in_format(2, Params::default());
    let endorsed = |world: &World| {
        let child = world.seal(0, Body::default())?;
        world.state(0).endorses(world.verifier.params(), child.block())
    };
    let earlier = Err(Invalid::Header("an earlier format"));
    assert_eq!(endorsed(&world), earlier);
    world.is_old = false;
    assert_eq!(endorsed(&world), Ok(()));
    world.extend(0, Body::default()).unwrap();
    world.is_old = true;
    assert_eq!(world.seal(0, Body::default()).map(drop), earlier);
}

#[test]
fn a_body_may_reach_each_limit_and_not_pass_it() {
    let mut world = World::new(Params { block_transfers: 2, ..Params::default() });
    let (batch, transfer) = (world.send(1), world.transfer((0, 1), 1, 0));
    let request = Arc::new(Request::Leave(Leave { node: NodeId(0), signature: Signature::ZERO }));
    let empty = Arc::new(Batch { receipts: Vec::new(), ..Batch::clone(&batch) });
    type Fill<'a> = &'a dyn Fn(&mut Body, usize);
    let limits: [(_, _, Fill); 5] = [
        ("the number of transfers", 2, &|body, n| body.transfers = vec![transfer.clone(); n]),
        ("the number of receipts", 4, &|body, n| body.extras.batches = vec![batch.clone(); n]),
        ("the number of batches", 256, &|body, n| body.extras.batches = vec![empty.clone(); n]),
        ("the number of headers", 256, &|body, n| {
            body.extras.headers = vec![batch.source.clone(); n]
        }),
        ("the number of requests", 16, &|body, n| body.extras.requests = vec![request.clone(); n]),
    ];
    for (what, most, fill) in limits {
        let mut body = Body::default();
        fill(&mut body, most);
        assert_eq!(world.rules().check_limits(&body), Ok(()), "{what}");
        fill(&mut body, most + 1);
        assert_eq!(world.seal(0, body).err(), Some(Invalid::TooLarge(what)));
    }
}

#[test]
fn a_block_holds_one_bounded_section_of_each_known_kind() {
    let world = World::new(Params::default());
    let nonces = |count| Section::of_nonces(&vec![(NodeId(1), 7); count]).unwrap();
    let header = world.seal(0, Body::default()).unwrap().block().header().clone();
    let seal = |sections| {
        let proposer = (header.slot, header.leader, header.seed);
        world.rules().seal_with(world.state(0), proposer, Body::default(), sections)
    };
    let unknown: Section = wire::decode(&wire::encode(&(2_u16, vec![0_u8]))).unwrap();
    for (sections, refusal) in [
        (vec![nonces(1), nonces(2)], Invalid::Body("its sections are out of order")),
        (vec![nonces(1), unknown], Invalid::Body("a section is of no known kind")),
        (vec![nonces(1025)], Invalid::TooLarge("the number of nonces")),
    ] {
        assert_eq!(seal(sections).err(), Some(refusal));
    }
    let sealed = seal(vec![nonces(1024)]).unwrap();
    let sent: Arc<Block> = wire::decode(&wire::encode(sealed.block())).unwrap();
    assert_eq!(sent.sections()[0].nonces(), Some(vec![(NodeId(1), 7); 1024]));
    world.rules().execute(world.state(0), &sent).unwrap();
    assert!(!Block::new(sent.header().clone(), Body::default()).body_matches_header());
    let with_sections = |sections| {
        let header = sealed.block().header().clone();
        executing(&world, 0, Block::with_sections(header, Body::default(), sections))
    };
    assert_eq!(with_sections(vec![nonces(1024)]), None);
    assert_eq!(with_sections(vec![nonces(1)]), Some(Invalid::Header("another body")));
    assert_eq!(Section::of_nonces(&[]), None);
}

#[test]
fn a_forged_transfer_and_an_overflow_are_refused() {
    let mut world = World::new(Params::default());
    let forged =
        TransferFields { amount: 2, ..TransferFields::clone(&world.transfer((0, 1), 1, 0)) };
    assert_eq!(world.seal(0, spending(vec![forged.into()])).err(), Some(Invalid::Signature));

    let (batch, done) = (world.send(2), world.extend(0, Body::default()).unwrap());
    let rich = [(account(0).address(), Account { balance: u128::MAX - 1, nonce: 0 })];
    let metadata = world.state(0).metadata().clone();
    world.ledgers[0] = Ledger::restore(done.head.clone(), metadata, rich, [], []).into();
    assert_eq!(world.seal(0, crediting(Batch::clone(&batch))).err(), Some(Invalid::Overflow));
}

#[test]
fn a_full_outbox_holds_up_only_the_transfers_for_its_shard() {
    let mut world = World::new(Params::default());
    let done = world.extend(0, Body::default()).unwrap();
    let mut metadata = world.state(0).metadata().clone();
    (metadata.links[1].sent, metadata.links[1].acknowledged) = (Params::OUTBOX_BATCHES, 1);
    let accounts = world.state(0).accounts();
    world.ledgers[0] = Ledger::restore(done.head.clone(), metadata, accounts, [], []).into();
    world.extend(0, spending(vec![world.transfer((0, 1), 1, 0)])).unwrap();
    let seal = |to| world.seal(0, spending(vec![world.transfer((0, to), 1, 1)]));
    assert_eq!(seal(1).err(), Some(Invalid::TooLarge("the outbox")));
    assert_eq!(seal(0).unwrap().block().header().sent, [0, Params::OUTBOX_BATCHES + 1]);
}

#[test]
fn a_shard_takes_in_each_decision_once_and_in_turn() {
    let mut ahead = World::new(short_epochs());
    ahead.run_to_epoch(2);
    let mut world = World { tables: ahead.tables, ..World::new(short_epochs()) };
    let decisions = world.tables.decisions_after(Epoch(0)).to_vec();
    let taking =
        |one: &Arc<CertifiedDecision>| Extras { decision: Some(one.clone()), ..Extras::default() };
    let not_due = Some(Invalid::Body("its decision is not due"));
    assert_eq!(holding(&world, 0, taking(&decisions[0])), not_due, "the beacon makes its own");
    assert_eq!(holding(&world, 1, taking(&decisions[1])), not_due);
    let mut changed = CertifiedDecision::clone(&decisions[0]);
    changed.decision.randomness = Hash::ZERO;
    let refusal = holding(&world, 1, taking(&changed.into()));
    assert_eq!(refusal, Some(Invalid::Header("it does not make this decision")));

    let done = world.extend(1, with(taking(&decisions[0]))).unwrap();
    assert!(done.head.header.state_root.is_some(), "movers start from this checkpoint");
    let table = world.tables.get(Epoch(1)).unwrap().hash();
    assert_eq!(world.state(1).metadata().handover, Some(Handover { table, height: Height(2) }));
    assert!(world.state(1).ends_epoch() && !world.state(0).ends_epoch());
    assert_eq!(holding(&world, 1, taking(&decisions[0])), not_due);
    assert_eq!(world.extend(1, Body::default()).unwrap().head.header.state_root, None);
}

#[test]
fn only_the_beacon_takes_requests() {
    let world = World::new(short_epochs());
    let leave = Leave::sign(world.verifier.chain(), NodeId(4), &node_key(NodeId(4)));
    let extras = Extras { requests: vec![Request::Leave(leave).into()], ..Extras::default() };
    assert_eq!(holding(&world, 0, extras.clone()), None);
    assert_eq!(holding(&world, 1, extras), Some(Invalid::Body("only the beacon takes requests")));
}

#[test]
fn a_state_block_needs_each_reporter_once_on_its_own_epoch() {
    let mut world = World::new(short_epochs());
    world.run_until_it_may_end(1);
    let (committee, plain) = (world.committee(1), Statement::delay(ShardId(1), Epoch(0), 120));
    let report = |place: usize, statement| {
        let signed = world.aggregate(statement, &[committee.ids()[place % 3]]);
        Arc::new(Certificate {
            signers: Signers::from_iter([place]),
            ..Certificate::clone(&signed)
        })
    };
    let seal = |last| {
        let reports = vec![report(0, Statement { kind: Kind::Delay(130), ..plain }), last];
        world.seal(1, with(Extras { reports, ..Extras::default() }))
    };
    let unsigned = Certificate {
        signature: report(2, plain).signature,
        ..Certificate::clone(&report(1, plain))
    };
    for (last, refusal) in [
        (report(0, plain), Invalid::Body("a member reports twice")),
        (report(3, plain), Invalid::Outsider),
        (unsigned.into(), Invalid::Signature),
        (
            report(1, Statement { kind: Kind::Skip, ..plain }),
            Invalid::Body("a report states no delay"),
        ),
        (
            report(1, Statement::delay(ShardId(1), Epoch(1), 120)),
            Invalid::Body("a report is of another epoch"),
        ),
    ] {
        assert_eq!(seal(last).err(), Some(refusal));
    }
    let sealed = seal(report(1, plain)).unwrap();
    let (header, metadata) = (sealed.block().header(), sealed.state().metadata());
    assert_eq!((header.epoch, metadata.epoch, metadata.delta_ms), (Epoch(0), Epoch(1), 130));
    assert_eq!((metadata.epoch_start, metadata.handover), (header.height.next(), None));
    assert!(header.state_root.is_some());
}

#[test]
fn the_state_block_waits_for_the_handovers_height() {
    let mut world = World::new(Params { handover_blocks: 2, ..short_epochs() });
    while world.state(1).metadata().handover.is_none() {
        world.step(Vec::new());
    }
    let statement = Statement::delay(ShardId(1), Epoch(0), 150);
    let reports = vec![world.aggregate(statement, world.committee(1).ids())];
    let extras = Extras { reports, ..Extras::default() };
    assert_eq!(holding(&world, 1, extras.clone()), Some(Invalid::Body("the epoch cannot end yet")));
    world.extend(1, Body::default()).unwrap();
    assert_eq!(holding(&world, 1, extras), None);
}

#[test]
fn a_chain_without_epochs_keeps_no_seeds() {
    let mut world = World::new(Params { epoch_blocks: 0, ..Params::default() });
    (0..3).for_each(|_| _ = world.step(Vec::new()));
    assert_eq!(world.tables.latest().epoch, Epoch(0));
}

#[test]
#[should_panic(expected = "a block applies to its parent only")]
fn a_final_block_is_not_applied_twice() {
    let mut world = World::new(Params::default());
    let sealed = world.seal(0, Body::default()).unwrap();
    let certificate = world.extend(0, Body::default()).unwrap().head.certificate.clone();
    let certificate = world.verifier.certificate(&world.committee(0), &certificate).unwrap();
    world.ledgers[0].finalize(&sealed, &certificate);
}

#[test]
fn each_member_keeps_the_certificate_that_it_has_seen() {
    let world = World::new(Params::default());
    let (sealed, committee) = (world.seal(0, Body::default()).unwrap(), world.committee(0));
    let at = world.state(0).position(Round(0));
    let statement = Statement { at, kind: Kind::Commit(sealed.block().hash()) };
    let finalize = |signers: usize| {
        let certificate = world.aggregate(statement, &committee.ids()[..signers]);
        world.ledgers[0]
            .finalize(&sealed, &world.verifier.certificate(&committee, &certificate).unwrap())
    };
    let [first, other, same] = [2, 3, 2].map(finalize);
    assert_eq!(other.head.certificate.signers.count(), 3);
    assert!(Arc::ptr_eq(&first, &same));
}
