//! A member that was away or has lost its records, and the answers that the others give it.

use spchain_actors::{Amnesia, Node, Role};
use spchain_proto::{Body, Epoch, Hash, Kind, Message, NodeId, ShardId};

use crate::bench::{Bench, Lines, key};
use crate::shard_member::{certify, echoed, finalize, propose, votes_within};

const VOTES: &[&str] = &["voted yes", "voted skip", "voted commit"];

fn resync(bench: &mut Bench, asker: u32) -> Lines {
    bench.hear(asker, [Message::GetHead { shard: ShardId(1) }])
}

/// The next block records this nonce of node 3.
fn fence(bench: &mut Bench, nonce: Option<u64>) -> Lines {
    bench.chain.nonces = vec![(NodeId(3), nonce.expect("it has told none"))];
    let lines = finalize(bench, Body::default());
    bench.chain.nonces.clear();
    lines
}

/// It has lost its records, and its resync is over.
fn forgetful() -> Bench {
    let mut bench = Bench::started(Role::ShardMember, 3);
    bench.forget(Amnesia::Unbounded).and(bench.wait(600)).about(&["seated", "entered"]).gives(&[]);
    bench
}

#[test]
fn members_are_answered_together_and_at_most_once_in_two_delta() {
    let (mut bench, _) = echoed();
    resync(&mut bench, 0).gives(&[]);
    resync(&mut bench, 4).gives(&["timer 200ms", "to 4: digest A h1 r0"]);
    resync(&mut bench, 5).and(resync(&mut bench, 4)).gives(&[]);
    bench.wait(199).about(&["to 4", "to 5"]).gives(&[]);
    let answer = bench.wait(1).about(&["to 4"]);
    answer.gives(&["to 4,5: digest A h1 r0", "to 4,5: vote yes A h1 r0"]);
}

#[test]
fn an_answer_holds_the_head_the_certificates_and_the_work_ahead() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    _ = finalize(&mut bench, Body::default());
    let (block, _) = propose(&mut bench, 0, Body::default());
    _ = certify(&mut bench, 0, Kind::Yes(block));
    _ = bench.wait(0);
    bench.chain.extend(1, Body::default());
    _ = propose(&mut bench, 0, Body::default());
    _ = certify(&mut bench, 0, Kind::Skip);
    resync(&mut bench, 4).about(&["to 4"]).gives(&[
        "to 4: certificate commit A h1 r0",
        "to 4: certificate yes B h2 r0",
        "to 4: digest B h2 r0",
        "to 4: digest C h3 r0",
        "to 4: vote commit B h2 r0",
        "to 4: certificate skip h3 r0",
    ]);
}

#[test]
fn nodes_of_one_host_answer_the_same_list() {
    let (mut bench, _) = echoed();
    Node::new(&bench.host(), NodeId(4), key(4));
    resync(&mut bench, 4).about(&["digest"]).gives(&["to 3,4: digest A h1 r0"]);
}

#[test]
fn its_fence_ends_a_resync_and_a_nonce_of_an_earlier_life_does_not() {
    for (is_fresh, votes) in [(true, &["voted yes B h2 r0"][..]), (false, &[])] {
        let mut bench = Bench::started(Role::ShardMember, 3);
        _ = bench.start().and(bench.wait(200));
        let old = bench.nonce;
        _ = bench.start().and(bench.wait(200));
        let nonce = if is_fresh { bench.nonce } else { old };
        _ = fence(&mut bench, nonce);
        votes_within(&mut bench, 200).gives(votes);
    }
}

#[test]
fn it_tells_its_nonce_only_while_it_waits() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    bench.wait(600).about(&["Following"]).gives(&[]);
    assert_eq!(bench.start().and(bench.wait(2000)).about(&["Following"]).into_lines().len(), 2);
}

#[test]
fn a_commit_vote_waits_for_the_resync_too() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    _ = bench.start();
    _ = certify(&mut bench, 0, Kind::Yes(Hash([7; 32])));
    bench.wait(509).about(&["voted commit"]).gives(&[]);
    bench.wait(1).about(&["voted commit"]).gives(&["voted commit A h1 r0"]);
}

#[test]
fn a_restart_keeps_its_votes_and_asks_for_the_blocks_that_it_may_have_missed() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    _ = finalize(&mut bench, Body::default());
    votes_within(&mut bench, 102).gives(&["voted yes B h2 r0"]);
    let lines = bench.start().into_lines();
    assert!(lines.iter().any(|line| line.ends_with("blocks from h2?")), "{lines:?}");
    assert!(lines.contains(&"to 3,4,5: vote yes B h2 r0".to_owned()), "{lines:?}");
    votes_within(&mut bench, 1000).gives(&[]);
}

#[test]
fn it_signs_nothing_below_the_height_of_its_record() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    bench.remember(1, 2);
    bench.start().and(bench.wait(600)).and(votes_within(&mut bench, 2000)).about(VOTES).gives(&[]);
}

#[test]
fn without_its_records_it_signs_only_above_its_fence() {
    let mut bench = forgetful();
    votes_within(&mut bench, 1000).gives(&[]);
    let early = bench.chain.extend(1, Body::default());
    bench.chain.nonces = vec![(NodeId(3), bench.nonce.unwrap())];
    let fence = bench.chain.extend(1, Body::default());
    bench.serve(&[early]).about(&["seated", "Abstaining"]).gives(&[]);
    bench
        .serve(&[fence])
        .about(&["seated", "Abstaining"])
        .gives(&["Abstaining { shard: ShardId(1), through: Height(2) }", "seated in shard 1"]);
    assert_eq!(bench.amnesia(), Some(Amnesia::Through(Epoch(1))));
    votes_within(&mut bench, 102).gives(&["voted yes C h3 r0"]);
    bench.start().about(&["seated"]).gives(&["seated in shard 1"]);
}

#[test]
fn it_says_when_too_few_vote_for_a_fence() {
    let mut bench = forgetful();
    bench.wait(3399).about(&["waiting"]).gives(&[]);
    bench.wait(1).about(&["waiting"]).gives(&["waiting: heard 0, needs 2"]);
}

#[test]
fn on_an_operators_word_it_goes_on_after_twenty_delta_but_only_skips_the_open_round() {
    for (said, round) in [(None, 0), (Some(Kind::Skip), 2), (Some(Kind::Yes(Hash([7; 32]))), 1)] {
        let mut bench = forgetful();
        said.into_iter().for_each(|kind| _ = certify(&mut bench, 1, kind));
        bench.node().host().vouch();
        bench.wait(1399).about(VOTES).gives(&[]);
        _ = propose(&mut bench, round, Body::default());
        let lines = bench.wait(300).about(&["voted yes", "voted skip", "entered"]).into_lines();
        assert!(lines[0].starts_with(&format!("entered h1 r{round}")), "{lines:?}");
        assert_eq!(lines[1..], [format!("voted skip h1 r{round}")]);
    }
}

#[test]
fn no_operators_word_counts_at_a_height_that_is_decided() {
    let mut bench = forgetful();
    _ = certify(&mut bench, 0, Kind::Commit(Hash([7; 32])));
    bench.node().host().vouch();
    bench.wait(3000).about(&["seated"]).gives(&[]);
}
