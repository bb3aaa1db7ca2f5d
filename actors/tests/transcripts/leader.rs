use std::time::Duration;

use spchain_actors::{Input, Note, Role, start};
use spchain_proto::{Body, Kind, Position};

use crate::bench::{Bench, Chain, Lines, spending};

const SENT: [&str; 2] = ["to 3,4,5: digest A h1 r0", "to 3,4,5: chunks h1 r0"];

fn first_leader() -> (Bench, Position) {
    let chain = Chain::new();
    let at = chain.at(1, 0);
    (Bench::started(Role::Leader, chain.leader(at)), at)
}

/// Through the node's router, which is how transfers reach a pool.
fn pool(bench: &Bench, nonces: &[u64]) {
    let transfers = nonces.iter().map(|nonce| bench.chain.transfer(1, 0, *nonce)).collect();
    let (now, effects) = (Duration::ZERO, &mut Vec::new());
    let mut router = start(Role::CrossShardRouter, bench.node(), now, effects);
    router.handle(now, Input::Submit(transfers), effects);
}

fn propose(bench: &mut Bench, at: Position, not_before_ms: u64) -> Lines {
    bench.tell(Note::Propose { at, parent: None, not_before: Duration::from_millis(not_before_ms) })
}

#[test]
fn it_proposes_the_transfers_that_apply() {
    let (mut bench, at) = first_leader();
    bench.chain.block(at, spending(bench.chain.transfer(1, 0, 0)));
    pool(&bench, &[0, 2]);
    propose(&mut bench, at, 0).gives(&["proposed 1 transfers", SENT[0], SENT[1]]);
}

#[test]
fn only_a_full_block_goes_before_the_interval_has_passed() {
    let (mut bench, at) = first_leader();
    propose(&mut bench, at, 150).gives(&["timer 100ms"]);
    bench.wait(149).gives(&["timer 50ms"]);
    bench.wait(1).gives(&["proposed 0 transfers", SENT[0], SENT[1]]);

    let (mut bench, at) = first_leader();
    pool(&bench, &[0, 1, 2]);
    propose(&mut bench, at, 150).gives(&["proposed 2 transfers", SENT[0], SENT[1]]);
}

#[test]
fn it_builds_on_a_block_that_is_not_final_only_when_handed_that_block() {
    let mut chain = Chain::new();
    let parent = Some(chain.block(chain.at(1, 0), Body::default()));
    chain.extend(1, Body::default());
    let at = chain.at(1, 0);
    let mut bench = Bench::started(Role::Leader, chain.leader(at));
    propose(&mut bench, at, 0).gives(&[]);
    bench.tell(Note::Propose { at, parent, not_before: Duration::ZERO }).gives(&[
        "proposed 0 transfers",
        "to 3,4,5: digest A h2 r0",
        "to 3,4,5: chunks h2 r0",
    ]);
}

#[test]
fn it_proposes_a_certified_block_again_and_never_goes_back_a_round() {
    let (mut bench, at) = first_leader();
    let block = bench.chain.block(at, Body::default()).block().hash();
    let justification = bench.chain.certificate(at, Kind::Yes(block));
    let again = Note::ProposeAgain { at: bench.chain.at(1, 2), justification };
    bench.tell(again.clone()).gives(&[]);
    propose(&mut bench, at, 0).gives(&["proposed 0 transfers", SENT[0], SENT[1]]);
    bench.tell(again).gives(&[
        "proposed 0 transfers",
        "to 3,4,5: digest A h1 r2 with yes A h1 r0",
        "to 3,4,5: chunks h1 r2",
    ]);
    let earlier = bench.chain.at(1, 1);
    propose(&mut bench, earlier, 0).gives(&[]);
}

#[test]
fn after_a_restart_it_sends_the_same_block_whatever_the_pool_holds() {
    let (mut bench, at) = first_leader();
    propose(&mut bench, at, 0).gives(&["proposed 0 transfers", SENT[0], SENT[1]]);
    propose(&mut bench, at, 0).gives(&[]);
    bench.start().gives(&[]);
    pool(&bench, &[0]);
    propose(&mut bench, at, 0).gives(&SENT);
}
