//! What a ledger learns from another shard's headers, and in which order it may.

use std::sync::Arc;

use super::world::*;
use crate::*;

const OWN: ShardId = ShardId(1);

fn taking(headers: Vec<Arc<CertifiedHeader>>) -> Body {
    with(Extras { headers, ..Extras::default() })
}

/// Shard 1, which has sent three batches, and a header of the beacon that says nothing yet.
fn sender() -> (Metadata, Header) {
    let world = World::new(short_epochs());
    let mut metadata = world.state(1).metadata().clone();
    (metadata.epoch, metadata.links[0].sent) = (Epoch(1), 3);
    (metadata, world.state(0).head().clone())
}

#[test]
fn acknowledgements_only_grow_and_never_pass_what_was_sent() {
    let (mut metadata, header) = sender();
    for (credited, recorded, expected) in
        [(2, 0, (true, 2, 0)), (1, 4, (true, 2, 4)), (2, 3, (false, 2, 4)), (9, 4, (true, 3, 4))]
    {
        let (credited, recorded) = (vec![0, credited], vec![Height(9), Height(recorded)]);
        let is_news =
            metadata.take_in(OWN, &Header { credited, recorded, ..header.clone() }).unwrap();
        assert_eq!((is_news, metadata.links[0].acknowledged, metadata.recorded.0), expected);
    }
}

#[test]
fn the_first_sign_of_a_handover_closes_the_old_committees_numbers_for_good() {
    let (mut metadata, header) = sender();
    let next = |closed_at| Header {
        epoch: Epoch(1),
        sent_before_epoch: vec![0, closed_at],
        ..header.clone()
    };
    assert_eq!(metadata.take_in(OWN, &next(5)), Ok(true));
    assert_eq!(metadata.take_in(OWN, &next(6)), Ok(false));
    assert_eq!((metadata.links[0].open_epoch, metadata.links[0].closed_at), (Epoch(1), 5));
    let retired = Header { credited: vec![0, 3], recorded: vec![Height(9); 2], ..header.clone() };
    assert_eq!(metadata.take_in(OWN, &retired), Ok(false));
    let unknown = Header { epoch: Epoch(2), ..header.clone() };
    assert_eq!(metadata.take_in(OWN, &unknown), Err(Invalid::UnknownEpoch(Epoch(2))));
    let own = metadata.take_in(OWN, &Header { shard: OWN, ..header });
    assert_eq!(own, Err(Invalid::Body("it holds a header of its own shard")));
}

#[test]
fn a_link_expects_no_batch_that_is_credited_or_past_its_committees_last() {
    let mut world = World::new(Params::default());
    let [_, second] = [1, 1].map(|amount| world.send(amount));
    let expects = |credited, open_epoch, closed_at| {
        Link { credited, open_epoch: Epoch(open_epoch), closed_at, ..Link::default() }
            .expects(&second)
    };
    assert_eq!([expects(0, 0, 0), expects(1, 1, 2)], [Ok(()), Ok(())]);
    assert_eq!(expects(1, 1, 1), Err(Invalid::Retired(Epoch(0))));
    assert_eq!(expects(2, 0, 0), Err(Invalid::BatchNumber { shard: OWN, expected: 3, found: 2 }));
    let mut metadata = world.state(1).metadata().clone();
    assert_eq!(metadata.credit(OWN, &second), Err(Invalid::Body("it holds another shard's batch")));
}

#[test]
fn a_batch_is_for_another_shard_and_has_receipts_and_a_bounded_path() {
    let mut world = World::new(Params { block_transfers: 2, ..Params::default() });
    let transfers = vec![world.transfer((1, 0), 1, 0), world.transfer((1, 1), 1, 1)];
    let done = world.extend(1, spending(transfers.clone())).unwrap();
    let [real] = &done.batches[..] else { panic!("{:?}", done.batches) };
    let empty = world.extend(1, Body::default()).unwrap().head.clone();
    let refusal = |batch: Batch| world.verifier.batch(&world.tables, &batch.into()).err();
    let padded = |length| real.with_outbox_path(std::iter::repeat_n(Hash::ZERO, length));
    assert_eq!([32, 33].map(|length| refusal(padded(length))), [None, Some(Invalid::Receipts)]);
    let to_itself =
        Batch { destination: OWN, receipts: vec![transfers[1].receipt()], ..Batch::clone(real) };
    assert_eq!(refusal(to_itself), Some(Invalid::Receipts));
    let subtree_roots = [batch::subtree(&[]).root(); 2].into();
    let nothing =
        Batch { source: empty, subtree_roots, receipts: Vec::new(), ..Batch::clone(real) };
    assert_eq!(refusal(nothing), Some(Invalid::Receipts));
    let long =
        |count| refusal(Batch { receipts: vec![real.receipts[0]; count], ..Batch::clone(real) });
    assert_eq!([2, 3].map(long), [Some(Invalid::Receipts), Some(Invalid::TooLarge("the batch"))]);
    let proof = ReceiptProof::from_batch(real, transfers[0].id()).unwrap();
    assert_eq!(proof.root(), Some(done.head.header.receipts_root));
}

#[test]
fn a_header_that_is_not_final_acknowledges_nothing() {
    let mut world = World::new(Params::default());
    let mut head = world.extend(0, Body::default()).unwrap().head.clone();
    Arc::make_mut(&mut head).header.credited[1] = 1;
    assert_eq!(world.seal(1, taking(vec![head])).err(), Some(Invalid::NotCommitted));
}

/// Else it would see the beacon's committee hand over, and then take a decision from it.
#[test]
fn a_state_block_counts_only_after_the_table_that_follows_it() {
    let mut ahead = World::new(short_epochs());
    ahead.run_until_it_may_end(0);
    let extras = Extras { reports: ahead.reports(0), ..Extras::default() };
    let done =
        ahead.extend(0, Body { transfers: vec![ahead.transfer((0, 1), 1, 0)], extras }).unwrap();
    let mut world = World { tables: ahead.tables, ..World::new(short_epochs()) };
    let bodies = [taking(vec![done.head.clone()]), crediting(Batch::clone(&done.batches[0]))];
    for body in bodies.clone() {
        assert_eq!(world.seal(1, body).err(), Some(Invalid::UnknownEpoch(Epoch(1))));
    }
    let decision = world.tables.decisions_after(Epoch(0)).first().cloned();
    world.extend(1, with(Extras { decision, ..Extras::default() })).unwrap();
    for body in bodies {
        assert_eq!(world.seal(1, body).unwrap().state().oldest_trusted(ShardId(0)), Epoch(1));
    }
}

#[test]
fn the_beacon_holds_no_sign_of_a_handover_that_it_has_not_recorded() {
    let mut world = World::new(short_epochs());
    world.run_until_it_may_end(1);
    let extras = Extras { reports: world.reports(1), ..Extras::default() };
    let state_block = world.extend(1, with(extras)).unwrap().head.clone();
    let mut body = crediting(Batch::clone(&world.send(7)));
    let ahead = Invalid::Body("a batch is an epoch ahead of the recorded headers");
    assert_eq!(world.seal(0, body.clone()).err(), Some(ahead));
    body.extras.headers = vec![state_block];
    world.extend(0, body).unwrap();
}

#[test]
fn only_a_trusted_header_of_its_own_shard_with_its_root_vouches_for_a_batch() {
    let mut world = World::new(short_epochs());
    let batch = world.send(7);
    world.step(Vec::new());
    assert_eq!(world.state(1).pinned(&batch), None, "its own committee vouches");
    assert_eq!(world.state(0).voucher(&batch, &[]), Ok(None));
    world.run_to_epoch(1);
    world.step(Vec::new());
    let Extras { batches, headers, .. } = world.pinning(&batch).extras;
    let voucher = |batch: &Batch, header: Header| {
        let headers = [CertifiedHeader { header, ..CertifiedHeader::clone(&headers[0]) }.into()];
        world.state(0).voucher(batch, &headers).map(|found| found.is_some())
    };
    let (real, retired) = (headers[0].header.clone(), Err(Invalid::Retired(Epoch(0))));
    assert_eq!(voucher(&batches[0], real.clone()), Ok(true));
    assert_eq!(voucher(&batches[0], Header { shard: ShardId(0), ..real.clone() }), retired);
    assert_eq!(voucher(&batches[0], Header { epoch: Epoch(0), ..real.clone() }), retired);
    let long = |length| {
        voucher(&batch.with_outbox_path(std::iter::repeat_n(Hash::ZERO, length)), real.clone())
    };
    assert_eq!([32, 33].map(long), [retired, Err(Invalid::TooLarge("the path"))]);
}

#[test]
fn a_shard_forgets_its_headers_once_the_beacon_has_recorded_them() {
    let mut world = World::new(Params::default());
    let [beacon, _] = world.step(Vec::new());
    world.extend(1, taking(vec![beacon.head.clone()])).unwrap();
    world.extend(0, Body::default()).unwrap();
    for ledger in &world.ledgers {
        let kept = ledger.unrecorded(Height(0)).map(|one| one.header.height);
        assert_eq!(Vec::from_iter(kept), [Height(2)]);
    }
}
