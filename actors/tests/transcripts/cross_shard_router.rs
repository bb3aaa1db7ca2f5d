use std::sync::Arc;

use spchain_actors::{Input, Note, Role};
use spchain_proto::{Batch, CrossShardMessage, Epoch, Final, Height, Message, Pull, ShardId};

use crate::bench::{Bench, spending};

/// A final block of shard 1 that pays shard 0.
pub fn pay(bench: &mut Bench, nonce: u64) -> Arc<Final> {
    bench.chain.extend(1, spending(bench.chain.transfer(1, 0, nonce)))
}

pub fn pushed(batch: Arc<Batch>) -> [Message; 1] {
    let (destination, batches) = (batch.destination, vec![batch]);
    [Message::Parcel(
        CrossShardMessage { destination, relay: true, headers: Vec::new(), batches }.into(),
    )]
}

#[test]
fn it_spreads_its_own_shards_transfers_and_forwards_the_others() {
    let mut bench = Bench::started(Role::CrossShardRouter, 3);
    let transfers = vec![bench.chain.transfer(0, 1, 7), bench.chain.transfer(1, 0, 0)];
    bench.step([Input::Submit(transfers)]).gives(&[
        "to 2: forward nonces [7]",
        "pooled nonces [0]",
        "to 3,4,5: spread nonces [0]",
    ]);
    assert_eq!(bench.node().host().pool_size(ShardId(1)), 1);
}

#[test]
fn it_refuses_transfers_for_the_wrong_shard() {
    let mut bench = Bench::started(Role::CrossShardRouter, 3);
    let transfers: Arc<[_]> = [bench.chain.transfer(0, 1, 0)].into();
    let spread = Message::Spread { shard: ShardId(1), transfers: transfers.clone() };
    bench.hear(4, [spread]).gives(&["refused transfer of 4: ForeignSender(ShardId(0))"]);
    let forward = Message::Forward { shard: ShardId(2), transfers };
    bench.hear(4, [forward]).gives(&["refused transfers of 4: Shard(ShardId(2))"]);
    assert_eq!(bench.node().host().pool_size(ShardId(1)), 0);
}

#[test]
fn a_leader_pushes_its_batch_to_a_gateway_of_the_destination() {
    let mut bench = Bench::started(Role::CrossShardRouter, 3);
    let done = pay(&mut bench, 0);
    bench.tell(Note::Led(done)).gives(&["to 0: parcel of batches [1], headers []"]);
}

#[test]
fn a_true_batch_goes_on_to_the_coming_leaders_once_and_is_not_pulled() {
    let mut bench = Bench::started(Role::CrossShardRouter, 0);
    let batch = pay(&mut bench, 0).batches[0].clone();
    let mut forged = Batch::clone(&batch);
    forged.receipts[0].amount += 1;
    bench.hear(4, pushed(forged.into())).gives(&["refused batch of 4: Receipts"]);
    bench.tell(Note::Gather(ShardId(0))).gives(&["to 4: batches after 0?"]);
    bench.hear(3, pushed(batch.clone())).gives(&["to 1: parcel of batches [1], headers []"]);
    bench.hear(5, pushed(batch)).gives(&[]);
    // The last pull may still be answered.
    bench.tell(Note::Gather(ShardId(0))).gives(&[]);
    bench.wait(50).gives(&[]);
    bench.tell(Note::Gather(ShardId(0))).gives(&["to 4: batches after 1?"]);
}

#[test]
fn only_the_peer_that_was_asked_gets_a_leader_to_pull_the_rest() {
    let mut bench = Bench::started(Role::CrossShardRouter, 1);
    let all = [0, 1, 2].map(|nonce| pay(&mut bench, nonce));
    let answer = |index: usize| {
        let (headers, batches) = (vec![all[2].head.clone()], all[index].batches.to_vec());
        [Message::Parcel(
            CrossShardMessage { destination: ShardId(0), relay: false, headers, batches }.into(),
        )]
    };
    let asked = bench.tell(Note::Gather(ShardId(0))).into_lines();
    let peer: u32 = asked[0][3..4].parse().unwrap();
    bench.hear(2, answer(1)).gives(&[]);
    let next = bench.hear(peer, answer(0)).into_lines();
    assert!(matches!(&next[..], [line] if line.ends_with("batches after 2?")), "{next:?}");
}

#[test]
fn a_leader_pulls_no_more_than_its_block_can_credit() {
    let mut bench = Bench::started(Role::CrossShardRouter, 0);
    let everything = format!("batches after {}?", u64::MAX);
    for (nonce, asks) in
        (0..).zip(["batches after 1?", "batches after 2?", "batches after 3?", &everything])
    {
        let batch = pay(&mut bench, nonce).batches[0].clone();
        _ = bench.hear(3, pushed(batch));
        _ = bench.wait(50);
        let asked = bench.tell(Note::Gather(ShardId(0))).into_lines();
        assert_eq!(asked[0].split_once(": ").unwrap().1, asks);
    }
}

#[test]
fn after_a_restart_it_serves_the_stored_outbox_and_drops_used_nonces() {
    let mut bench = Bench::new(Role::CrossShardRouter, 3);
    for nonce in 0..2 {
        let done = pay(&mut bench, nonce);
        bench.store(&done);
    }
    bench.start().gives(&[]);
    let pull = |after_batch| {
        let (source, destination) = (ShardId(1), ShardId(0));
        let (after_header, after_epoch) = (Height(after_batch), Epoch(0));
        [Message::Pull(Pull { source, destination, after_batch, after_header, after_epoch })]
    };
    bench.hear(0, pull(0)).gives(&["to 0: parcel of batches [1,2], headers []"]);
    bench.hear(0, pull(1)).gives(&["to 0: parcel of batches [2], headers []"]);
    bench.hear(0, pull(2)).gives(&[]);
    let transfers = [1, 2].map(|nonce| bench.chain.transfer(1, 0, nonce)).into();
    bench
        .step([Input::Submit(transfers)])
        .gives(&["pooled nonces [2]", "to 3,4,5: spread nonces [2]"]);
}
