use std::sync::Arc;

use super::world::*;
use crate::*;

#[test]
fn transfers_apply_in_nonce_order_and_within_the_balance() {
    let world = World::new(Params::default());
    let refusal = |transfers| world.seal(0, spending(transfers)).unwrap_err();
    let pay = |amount, nonce| world.transfer((0, 1), amount, nonce);
    assert_eq!(refusal(vec![pay(1, 1), pay(1, 0)]), Invalid::Nonce { expected: 0, found: 1 });
    assert_eq!(refusal(vec![pay(1, 0), pay(1, 0)]), Invalid::Nonce { expected: 1, found: 0 });
    assert_eq!(refusal(vec![pay(FUNDS, 0), pay(1, 1)]), Invalid::Funds);
    assert_eq!(refusal(vec![world.transfer((1, 0), 1, 0)]), Invalid::ForeignSender(ShardId(1)));

    let to_self = world.transfer((0, 0), FUNDS, 0);
    let block = world.seal(0, spending(vec![to_self, pay(0, 1), pay(FUNDS, 2)])).unwrap();
    assert_eq!(block.state().account(&account(0).address()), Account { balance: 0, nonce: 3 });
}

#[test]
fn one_wrong_signature_in_a_batch_of_transfers_is_found() {
    let world = World::new(Params::default());
    let mut transfers: Vec<_> = (0..8).map(|nonce| world.transfer((0, 1), 1, nonce)).collect();
    transfers[3] = TransferFields { amount: 2, ..TransferFields::clone(&transfers[3]) }.into();
    transfers[5] =
        TransferFields { chain: Hash::ZERO, ..TransferFields::clone(&transfers[5]) }.into();
    let verdicts = world.verifier.transfers(&transfers).enumerate();
    let refused: Vec<_> =
        verdicts.filter_map(|(place, verdict)| Some((place, verdict.err()?))).collect();
    assert_eq!(refused, [(3, Invalid::Signature), (5, Invalid::Chain)]);
}

#[test]
fn a_header_that_does_not_follow_from_its_body_is_refused() {
    let world = World::new(Params::default());
    let sealed = world.seal(0, spending(vec![world.transfer((0, 1), 1, 0)])).unwrap();
    let changes: [fn(&mut Header); 10] = [
        |header| header.parent.0[0] ^= 1,
        |header| header.body_hash.0[0] ^= 1,
        |header| header.receipts_root.0[0] ^= 1,
        |header| header.sent[1] += 1,
        |header| header.credited[1] += 1,
        |header| header.leader = NodeId((header.leader.0 + 1) % MEMBERS),
        |header| header.slot = Slot(0),
        |header| header.seed.0[47] ^= 1,
        |header| header.state_root = Some(Hash::ZERO),
        |header| header.epoch_end = Some(EpochEnd { table: Hash::ZERO, delta_ms: 1 }),
    ];
    for (place, change) in changes.into_iter().enumerate() {
        let mut header = sealed.block().header().clone();
        change(&mut header);
        let block = Arc::new(Block::new(header, sealed.block().body().clone()));
        assert!(world.rules().execute(world.state(0), &block).is_err(), "change {place} passed");
    }
}

#[test]
fn bisection_names_exactly_the_wrong_votes() {
    let world = World::new(Params::default());
    let statement = Statement { at: world.state(0).position(Round(0)), kind: Kind::Skip };
    let sign = |node| world.verifier.sign_vote(&node_key(NodeId(node)), &statement);
    let (committee, right) = (world.committee(0), [sign(0), sign(1), sign(2)]);
    for wrong in [sign(5), VoteSignature([0xff; 96]), VoteSignature::ZERO] {
        let votes = [(0, &right[0]), (1, &wrong), (2, &right[2])];
        assert_eq!(world.verifier.certify(&committee, statement, &votes).unwrap_err(), [1]);
    }
    let certificate =
        world.verifier.certify(&committee, statement, &[(0, &right[0]), (2, &right[2])]);
    assert_eq!(committee.signers(&certificate.unwrap().signers), [NodeId(0), NodeId(2)]);
    assert!(world.verifier.certify(&committee, statement, &[(1, &right[1])]).is_err());
}

#[test]
fn a_snapshot_restores_the_ledger_and_refuses_changed_parts() {
    let mut world = World::new(Params { checkpoint_blocks: 6, ..Params::default() });
    (0..5).for_each(|_| _ = world.send(1));
    let done = world.extend(1, Body::default()).unwrap();
    let Snapshot { manifest, parts } = &**done.snapshot.as_ref().unwrap();
    manifest.check(world.rules()).unwrap();
    assert_eq!((manifest.part_count(), parts.len()), (4, 4), "accounts, two of batches, headers");
    for (index, part) in (0..).zip(parts) {
        manifest.check_part(world.rules(), index, part).unwrap();
        assert!(manifest.check_part(world.rules(), (index + 1) % 4, part).is_err());
        let mut changed = Part::clone(part);
        match &mut changed {
            Part::Accounts(accounts) => accounts[0].1.balance += 1,
            Part::Batches(batches) => Arc::make_mut(&mut batches[0]).receipts[0].amount += 1,
            Part::Headers(headers) => Arc::make_mut(&mut headers[0]).header.slot = Slot(99),
        }
        assert!(manifest.check_part(world.rules(), index, &changed).is_err());
    }
    let mut lying = Manifest::clone(manifest);
    lying.book.links[0].acknowledged = 5;
    assert!(lying.check(world.rules()).is_err());

    let restored = done.snapshot.as_ref().unwrap().ledger();
    assert_eq!(restored.state().hash(), world.state(1).hash());
    assert!(restored.state().accounts().eq(world.state(1).accounts()));
    assert!(restored.outbox(ShardId(0), 0).eq(world.ledgers[1].outbox(ShardId(0), 0)));
    assert_eq!(restored.unrecorded(Height(0)).count(), 6);
}
