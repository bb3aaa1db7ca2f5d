use std::sync::Arc;

use super::world::*;
use crate::*;

fn recertified(batch: &Batch, certificate: Arc<Certificate>) -> Batch {
    let source = Arc::new(CertifiedHeader { header: batch.source.header.clone(), certificate });
    Batch { source, ..batch.clone() }
}

fn refusal(world: &World, batch: Batch) -> Invalid {
    world.seal(0, crediting(batch)).unwrap_err()
}

#[test]
fn a_batch_is_credited_once_and_in_order() {
    let mut world = World::new(Params::default());
    let [first, second] = [7, 5].map(|amount| Batch::clone(&world.send(amount)));
    let out_of_turn = |expected, found| Invalid::BatchNumber { shard: ShardId(1), expected, found };
    assert_eq!(refusal(&world, second.clone()), out_of_turn(1, 2));
    world.extend(0, crediting(first.clone())).unwrap();
    assert_eq!(refusal(&world, first), out_of_turn(2, 1));
    world.extend(0, crediting(second)).unwrap();
    assert_eq!(world.state(0).account(&account(0).address()).balance, FUNDS + 12);
    assert_eq!(world.state(1).account(&account(1).address()).balance, FUNDS - 12);
}

#[test]
fn a_batch_stays_in_the_outbox_until_a_final_header_acknowledges_it() {
    let mut world = World::new(Params::default());
    let batch = world.send(7);
    let credit = world.extend(0, crediting(Batch::clone(&batch))).unwrap();
    assert_eq!(world.ledgers[1].outbox(ShardId(0), 0).count(), 1);
    world
        .extend(1, with(Extras { headers: vec![credit.head.clone()], ..Extras::default() }))
        .unwrap();
    assert_eq!(world.ledgers[1].outbox(ShardId(0), 0).count(), 0);
}

#[test]
fn an_altered_batch_is_refused() {
    let mut world = World::new(Params::default());
    let honest = Batch::clone(&world.send(7));
    let changes: [fn(&mut Batch); 5] = [
        |batch| batch.receipts[0].amount += 1,
        |batch| batch.receipts[0].recipient.0[0] ^= 2,
        |batch| batch.receipts.push(batch.receipts[0]),
        |batch| batch.receipts.clear(),
        |batch| batch.subtree_roots = [batch.subtree_roots[0], Hash([1; 32])].into(),
    ];
    for change in changes {
        let mut batch = honest.clone();
        change(&mut batch);
        assert_eq!(refusal(&world, batch), Invalid::Receipts);
    }
    let mut renumbered = honest;
    Arc::make_mut(&mut renumbered.source).header.sent[0] = 2;
    assert_eq!(refusal(&world, renumbered), Invalid::NotCommitted);
}

#[test]
fn proven_roots_vouch_for_no_others() {
    let mut world = World::new(Params::default());
    let honest = Batch::clone(&world.send(7));
    world.seal(0, crediting(honest.clone())).unwrap();
    let mut forged = honest;
    forged.receipts[0].amount += 1;
    let root = crate::batch::subtree(&forged.receipts).root();
    forged.subtree_roots = [root, forged.subtree_roots[1]].into();
    for _ in 0..2 {
        assert_eq!(refusal(&world, forged.clone()), Invalid::Receipts);
    }
}

#[test]
fn a_batch_signed_by_outsiders_or_too_few_is_refused() {
    let mut world = World::new(Params::default());
    let batch = world.send(7);
    let statement = batch.source.certificate.statement;
    let signed_by = |voters: &[u32]| {
        let voters: Vec<_> = voters.iter().copied().map(NodeId).collect();
        refusal(&world, recertified(&batch, world.aggregate(statement, &voters)))
    };
    assert_eq!(signed_by(&[0, 1]), Invalid::Signature);
    assert_eq!(signed_by(&[3, 90]), Invalid::Signature);
    assert_eq!(signed_by(&[3, 4, 5, 90]), Invalid::Outsider);
    assert_eq!(signed_by(&[3]), Invalid::NoQuorum { signers: 1, quorum: 2 });
}

#[test]
fn a_yes_certificate_proves_nothing() {
    let mut world = World::new(Params::default());
    let batch = world.send(7);
    let kind = Kind::Yes(batch.source.header.hash());
    let yes = world.aggregate(
        Statement { kind, ..batch.source.certificate.statement },
        world.committee(1).ids(),
    );
    world.verifier.certificate(&world.committee(1), &yes).unwrap();
    assert_eq!(refusal(&world, recertified(&batch, yes.clone())), Invalid::NotCommitted);

    let statement = batch.source.certificate.statement;
    let relabelled = Arc::new(Certificate { statement, ..Certificate::clone(&yes) });
    assert_eq!(refusal(&world, recertified(&batch, relabelled)), Invalid::Signature);
}

#[test]
fn a_retired_committee_cannot_sign_one_more_batch() {
    let mut world = World::new(short_epochs());
    // The same committee on a second branch of its chain, which it signs after it has retired.
    let forged = World::new(short_epochs()).send(7);
    world.seal(0, crediting(Batch::clone(&forged))).unwrap();
    world.run_to_epoch(1);
    assert_eq!(refusal(&world, Batch::clone(&forged)), Invalid::Retired(Epoch(0)));
}

#[test]
fn a_batch_from_before_a_reshuffle_is_credited_after_many() {
    let mut world = World::new(short_epochs());
    let batch = world.send(7);
    world.run_to_epoch(10);
    world.step(Vec::new());
    world.extend(0, world.pinning(&batch)).unwrap();
    assert_eq!(world.state(0).account(&account(0).address()).balance, FUNDS + 7);
}

#[test]
fn a_receipt_proof_leads_to_the_headers_root() {
    let mut world = World::new(Params::default());
    let transfers: Vec<_> =
        (0..7).map(|nonce| world.transfer((1, nonce as u32 % 2), 1, nonce)).collect();
    let done = world.extend(1, spending(transfers.clone())).unwrap();
    for transfer in transfers {
        let mut proof = ReceiptProof::from_block(&done.block, transfer.id()).unwrap();
        assert_eq!(proof.root(), Some(done.head.header.receipts_root));
        proof.receipt.amount += 1;
        assert_eq!(proof.root(), None);
    }
}
