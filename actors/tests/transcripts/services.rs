//! What one actor's panic leaves of the services that another writes.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use spchain_actors::{Input, Note, Role, start};
use spchain_proto::{Body, Height, Kind, Message, NodeId, ShardId};

use crate::bench::{Bench, spending};
use crate::cross_shard_router::{pay, pushed};

const SHARD: ShardId = ShardId(0);

/// The node's member reads a block and its commit certificate, and panics after so many points.
/// Returns whether a service had to be made anew.
fn finalize(bench: &mut Bench, body: Body, points: Option<u32>) -> bool {
    let (chain, node, now) = (&bench.chain, bench.node().clone(), Duration::ZERO);
    let (at, effects) = (chain.at(0, 0), &mut Vec::new());
    let (leader, block) = (chain.leader(at), chain.block(at, body.clone()));
    let commit = chain.certificate(at, Kind::Commit(block.block().hash())).shared();
    let messages =
        chain.proposal(leader, at, &block).into_iter().chain([Message::Certificate(commit)]);
    bench.chain.extend(0, body);

    let mut member = start(Role::ShardMember, &node, now, effects);
    let strike: fn() -> ! = || resume_unwind(Box::new(()));
    node.host().set_fuse(points.map(|points| (points, strike)));
    _ = catch_unwind(AssertUnwindSafe(|| {
        for message in messages {
            member.handle(now, Input::Message { from: NodeId(leader), message }, effects);
        }
        member.settle(now, effects);
    }));
    node.host().set_fuse(None);
    !node.host().recover(effects).is_empty()
}

fn height(bench: &Bench) -> Height {
    bench.node().host().ledger(SHARD).unwrap().state().height()
}

#[test]
fn a_members_panic_at_any_point_costs_the_router_no_transfer_and_no_batch() {
    let torn = (0..20).filter(|points| {
        let mut bench = Bench::started(Role::CrossShardRouter, 0);
        let batch = pay(&mut bench, 0).batches[0].clone();
        _ = bench.hear(3, pushed(batch));
        _ = bench.step([Input::Submit(vec![bench.chain.transfer(0, 1, 0)])]);
        let was_torn = finalize(&mut bench, Body::default(), Some(*points));

        assert_eq!(bench.node().host().pool_size(SHARD), 1);
        let pull = bench.tell(Note::Gather(SHARD)).into_lines();
        assert!(pull[0].ends_with("batches after 1?"), "{pull:?}");
        was_torn && height(&bench) == Height(1)
    });
    assert!(torn.count() > 0, "no panic struck between the store and the ledger");
}

#[test]
fn the_next_block_makes_up_for_one_that_the_router_never_heard_of() {
    let unheard = (0..20).filter(|points| {
        let mut bench = Bench::started(Role::CrossShardRouter, 0);
        let transfer = bench.chain.transfer(0, 0, 0);
        _ = bench.step([Input::Submit(vec![transfer.clone()])]);
        finalize(&mut bench, spending(transfer), Some(*points));
        let is_stale = height(&bench) == Height(1) && bench.node().host().pool_size(SHARD) == 1;
        if is_stale {
            finalize(&mut bench, Body::default(), None);
            assert_eq!((height(&bench), bench.node().host().pool_size(SHARD)), (Height(2), 0));
        }
        is_stale
    });
    assert!(unheard.count() > 0);
}
