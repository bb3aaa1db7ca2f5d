//! What a committee signs after it has handed over changes nothing.

use std::sync::Arc;

use super::world::*;
use crate::*;

/// A batch of 900 under the real one's number, with the real one's path.
fn forged(world: &World, epoch: u64, real: &Batch) -> Batch {
    let receipts = vec![Receipt { amount: 900, ..real.receipts[0] }];
    let mut roots = real.subtree_roots.to_vec();
    roots[0] = batch::subtree(&receipts).root();
    let header =
        Header { receipts_root: batch::receipts_root(&roots[..2]), ..real.source.header.clone() };
    Batch {
        source: signed_in(world, epoch, header),
        subtree_roots: roots.into(),
        receipts,
        ..*real
    }
}

/// Three batches of epoch 10 that the beacon has not credited in epoch 11.
fn owing(version: u16) -> (World, [Arc<Batch>; 3]) {
    let mut world = World::in_format(version, short_epochs());
    world.run_to_epoch(10);
    let batches = [7, 8, 9].map(|amount| world.send(amount));
    world.run_to_epoch(11);
    world.step(Vec::new());
    (world, batches)
}

#[test]
fn a_batch_in_flight_is_pinned_against_its_own_committee_and_all_before() {
    let (mut world, batches) = owing(FORMAT_VERSION);
    for real in batches {
        assert_eq!(
            world.seal(0, crediting(Batch::clone(&real))).err(),
            Some(Invalid::Retired(Epoch(10)))
        );
        let body = world.pinning(&real);
        for epoch in [0, 9, 10] {
            let mut body = body.clone();
            body.extras.batches[0] = Arc::new(forged(&world, epoch, &body.extras.batches[0]));
            assert_eq!(world.seal(0, body).err(), Some(Invalid::Retired(Epoch(epoch))));
        }
        world.extend(0, body).unwrap();
    }
    assert_eq!(world.state(0).account(&account(0).address()).balance, FUNDS + 24);
}

#[test]
fn a_retired_committee_cannot_pin_its_own_forgery() {
    let (world, [real, ..]) = owing(FORMAT_VERSION);
    let batch = forged(&world, 10, &real);
    let mut header = world.state(1).head().clone();
    let outbox_root = Some(batch.source.header.hash());
    header.append(&header::Appendix { outbox_root, ..header.appendix().unwrap() });
    let extras = Extras {
        headers: vec![signed_in(&world, 10, header)],
        batches: vec![batch.into()],
        ..Extras::default()
    };
    assert_eq!(world.seal(0, with(extras)).err(), Some(Invalid::Retired(Epoch(10))));
}

#[test]
fn a_batch_of_an_earlier_format_is_pinned_once_its_source_has_moved_on() {
    for version in [1, 2] {
        let (mut world, [real, ..]) = owing(version);
        world.is_old = false;
        world.step(Vec::new());
        let mut body = world.pinning(&real);
        body.extras.batches[0] = Arc::new(forged(&world, 10, &body.extras.batches[0]));
        assert_eq!(world.seal(0, body).err(), Some(Invalid::Retired(Epoch(10))));
        world.extend(0, world.pinning(&real)).unwrap();
        assert_eq!(world.state(0).account(&account(0).address()).balance, FUNDS + 7);
    }
}

/// The source would forget a batch that was never credited.
#[test]
fn a_committee_that_the_decisions_show_retired_acknowledges_nothing() {
    let mut world = World::new(short_epochs());
    world.send(7);
    world.run_to_epoch(2);
    let header = Header { credited: vec![0, 1], epoch_end: None, ..world.state(0).head().clone() };
    let headers = vec![signed_in(&world, 0, header)];
    assert_eq!(
        world.seal(1, with(Extras { headers, ..Extras::default() })).err(),
        Some(Invalid::Retired(Epoch(0)))
    );
}

#[test]
fn a_retired_beacon_cannot_decide_its_epoch_again() {
    let mut world = World::new(short_epochs());
    world.run_to_epoch(1);
    let real = world.tables.decisions_after(Epoch(0))[0].clone();
    let decision = Decision { randomness: Hash::ZERO, ..real.decision.clone() };
    let header = Header { decision: Some(decision.hash()), ..real.proof.header.clone() };
    let rival = CertifiedDecision { decision, proof: signed_in(&world, 0, header) };
    assert_eq!(world.tables.check(&world.verifier, &rival).err(), Some(Invalid::Retired(Epoch(0))));
}

#[test]
fn a_retired_beacon_cannot_give_its_decision_the_rules_of_an_earlier_format() {
    let mut world = World { is_old: false, ..World::in_format(2, short_epochs()) };
    world.run_to_epoch(1);
    let real = world.tables.decisions_after(Epoch(0))[0].clone();
    let header = Header { version: 2, sent_before_epoch: vec![0, 0], ..real.proof.header.clone() };
    let proof = signed_in(&world, 0, header);
    let rival = CertifiedDecision { decision: real.decision.clone(), proof };
    assert_eq!(world.tables.check(&world.verifier, &rival).err(), Some(Invalid::Retired(Epoch(0))));
}

#[test]
fn a_genuine_manifest_takes_no_part_that_another_committee_signed() {
    for (version, epochs) in [(2, &[0, 9, 10][..]), (3, &[0, 9, 10])] {
        let mut world =
            World::in_format(version, Params { checkpoint_blocks: 1, ..short_epochs() });
        world.run_to_epoch(10);
        world.send(7);
        let snapshot = world.extend(1, Body::default()).unwrap().snapshot.clone().unwrap();
        let check = |index, part: &Part| snapshot.manifest.check_part(world.rules(), index, part);
        snapshot.manifest.check(world.rules()).unwrap();
        assert_eq!(
            (snapshot.manifest.part_count(), snapshot.manifest.account_part_count()),
            (3, 1)
        );
        (0..).zip(&snapshot.parts).for_each(|(index, part)| check(index, part).unwrap());
        let (Part::Batches(batches), Part::Headers(headers)) =
            (&*snapshot.parts[1], &*snapshot.parts[2])
        else {
            panic!("these follow the accounts");
        };
        for epoch in epochs.iter().copied() {
            assert!(
                check(1, &Part::Batches(vec![forged(&world, epoch, &batches[0]).into()])).is_err()
            );
            let mut headers = headers.clone();
            headers[0] =
                signed_in(&world, epoch, Header { slot: Slot(9999), ..headers[0].header.clone() });
            assert!(check(2, &Part::Headers(headers)).is_err());
        }
    }
}

#[test]
fn a_ledger_from_a_snapshot_pins_what_its_source_does() {
    let (mut world, [real, ..]) = owing(FORMAT_VERSION);
    let snapshot = loop {
        if let Some(snapshot) = &world.step(Vec::new())[1].snapshot {
            break snapshot.clone();
        }
    };
    let next = world.seal(1, Body::default()).unwrap();
    let restored = snapshot.ledger();
    assert_eq!(restored.state().pinned(&real), Some(world.state(1).pinned(&real).unwrap()));
    world.rules().execute(restored.state(), next.block()).unwrap();
}

#[test]
fn an_old_table_costs_few_others_however_old_it_is() {
    let mut world = World::in_scheme(Scheme::StandIn, FORMAT_VERSION, short_epochs());
    world.run_to_epoch(200);
    let cost = |epochs: &mut dyn Iterator<Item = u64>| {
        epochs.for_each(|epoch| assert_eq!(world.tables.get(Epoch(epoch)).unwrap().epoch.0, epoch));
        world.tables.computed_again.take()
    };
    assert!(cost(&mut [191, 1, 175, 2].into_iter()) <= 32);
    // As in catching up, where a block has batches of the epoch before its own.
    assert!(cost(&mut (1..200).flat_map(|epoch| [epoch, epoch - 1])) < 200);
    let mut again = Tables::new(&world.verifier);
    for decision in &world.tables.decisions_after(Epoch(0))[..77] {
        again.adopt(&world.verifier, decision).unwrap();
    }
    assert_eq!(again.latest().hash(), world.tables.get(Epoch(77)).unwrap().hash());
}

/// A leader holds whichever header came with the batch, and records newer ones with the same pin.
#[test]
fn the_beacon_takes_a_header_that_pins_a_batch_beside_those_that_it_records() {
    let (mut world, [real, ..]) = owing(FORMAT_VERSION);
    let mut body = world.pinning(&real);
    let newer = world.extend(1, Body::default()).unwrap().head.clone();
    assert_eq!(newer.header.pin(), body.extras.headers[0].header.pin());
    body.extras.headers.insert(0, newer);
    world.extend(0, body).unwrap();
}
