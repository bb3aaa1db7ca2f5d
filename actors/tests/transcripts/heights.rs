//! A member that gets messages before their round or height, or falls behind.

use spchain_actors::Role;
use spchain_proto::{Body, Hash, Height, Kind, Message, Position};

use crate::bench::{Bench, Lines, spending};
use crate::shard_member::{certify, echoed, finalize, propose};

const ASKS: &[&str] = &["blocks from"];

fn proof(bench: &Bench, at: Position, kind: Kind) -> [Message; 1] {
    [Message::Certificate(bench.chain.certificate(at, kind).shared())]
}

fn at_height(bench: &Bench, height: u64) -> Position {
    Position { height: Height(height), parent: Hash::ZERO, ..bench.chain.at(1, 0) }
}

/// The first height's commit certificate. The member has not seen it yet.
fn decide_elsewhere(bench: &mut Bench) -> [Message; 1] {
    [Message::Certificate(bench.chain.extend(1, Body::default()).head.certificate.clone())]
}

fn sent_digests(lines: Lines) -> Lines {
    lines.about(&["3,4,5: digest"])
}

#[test]
fn a_members_digest_for_a_later_round_is_read_there_and_a_strangers_is_not() {
    for (sender, echoes) in [(4, &["to 3,4,5: digest A h1 r1"][..]), (0, &[])] {
        let mut bench = Bench::started(Role::ShardMember, 3);
        let at = bench.chain.at(1, 1);
        let proposal = bench.chain.empty_proposal(at);
        bench.hear(sender, proposal).gives(&[]);
        sent_digests(certify(&mut bench, 0, Kind::Skip)).gives(echoes);
    }
}

#[test]
fn it_works_ahead_and_votes_as_soon_as_the_parent_is_final() {
    let (mut bench, _) = echoed();
    let commit = decide_elsewhere(&mut bench);
    sent_digests(propose(&mut bench, 0, Body::default()).1).gives(&["to 3,4,5: digest B h2 r0"]);
    bench.wait(102).about(&["voted yes"]).gives(&["voted yes A h1 r0"]);
    bench.hear(5, commit).about(&["voted yes", "final"]).gives(&["final A", "voted yes B h2 r0"]);
}

#[test]
fn the_next_heights_certificates_and_later_rounds_wait_for_the_parent() {
    let (mut bench, _) = echoed();
    let commit = decide_elsewhere(&mut bench);
    propose(&mut bench, 1, Body::default()).1.gives(&[]);
    certify(&mut bench, 0, Kind::Skip).gives(&[]);
    bench.wait(150).about(&["voted"]).gives(&[]);
    let lines = bench.hear(5, commit).about(&["3,4,5: digest", "skipped"]);
    lines.gives(&["skipped h2 r0", "to 3,4,5: digest B h2 r1"]);
}

#[test]
fn two_early_digests_are_both_read_before_it_signs() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    let at = bench.chain.at(1, 0);
    let first = bench.chain.empty_proposal(at);
    let commit = decide_elsewhere(&mut bench);
    for body in [Body::default(), spending(bench.chain.transfer(1, 1, 0))] {
        propose(&mut bench, 0, body).1.gives(&[]);
    }
    let lines = bench.hear(5, first.into_iter().chain(commit)).and(bench.wait(150));
    lines.about(&["voted yes", "voted skip"]).gives(&["voted skip h2 r0"]);
}

#[test]
fn what_is_said_on_another_parent_or_is_not_signed_counts_for_nothing() {
    let (mut bench, _) = echoed();
    bench.hear(4, proof(&bench, at_height(&bench, 1), Kind::Skip)).gives(&[]);
    let at = Position { round: spchain_proto::Round(1), ..at_height(&bench, 1) };
    let block = bench.chain.block(bench.chain.at(1, 1), Body::default());
    bench.hear(4, bench.chain.proposal(0, at, &block)).gives(&[]);
    let mut forged = spchain_proto::Certificate::clone(
        &bench.chain.certificate(at_height(&bench, 2), Kind::Skip),
    );
    forged.signers.insert(2);
    bench
        .hear(4, [Message::Certificate(forged.into())])
        .gives(&["refused certificate of 4: Signature"]);
    bench.wait(102).about(&["voted yes"]).gives(&["voted yes A h1 r0"]);
}

#[test]
fn it_asks_for_blocks_at_once_only_when_a_peer_is_two_heights_ahead() {
    let block = Hash([7; 32]);
    for (height, kind, is_asked) in [
        (2, Some(Kind::Skip), false),
        (2, Some(Kind::Commit(block)), true),
        (3, Some(Kind::Yes(block)), true),
        (3, None, false),
        (4, None, true),
    ] {
        let mut bench = Bench::started(Role::ShardMember, 3);
        let (at, sealed) =
            (at_height(&bench, height), bench.chain.block(bench.chain.at(1, 0), Body::default()));
        let [digest, _] = bench.chain.proposal(4, at, &sealed);
        let message = kind.map_or([digest], |kind| proof(&bench, at, kind));
        let asked = ["to 4: blocks from h1?"];
        bench.hear(4, message).about(ASKS).gives(if is_asked { &asked } else { &[] });
        bench.wait(399).about(ASKS).gives(&[]);
        bench.wait(1).about(ASKS).gives(if is_asked { &[] } else { &asked });
    }
}

#[test]
fn a_peer_that_was_only_a_little_ahead_is_not_asked() {
    let (mut bench, _) = echoed();
    let commit = decide_elsewhere(&mut bench);
    _ = certify(&mut bench, 0, Kind::Skip);
    bench.wait(300).and(bench.hear(5, commit)).and(bench.wait(500)).about(ASKS).gives(&[]);
}

#[test]
fn it_asks_for_blocks_when_its_round_is_overdue() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    bench.wait(1199).about(ASKS).gives(&[]);
    assert_eq!(bench.wait(1).about(ASKS).into_lines().len(), 1);
}

#[test]
fn a_second_commit_certificate_for_a_final_height_is_a_fork() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    let at = bench.chain.at(1, 0);
    let (own, _) = propose(&mut bench, 0, Body::default());
    _ = finalize(&mut bench, Body::default());
    bench.hear(4, proof(&bench, at, Kind::Commit(own))).gives(&[]);
    let lines = bench.hear(4, proof(&bench, at, Kind::Commit(Hash([7; 32])))).into_lines();
    assert!(matches!(&lines[..], [only] if only.starts_with("Fork")), "{lines:?}");
}

#[test]
fn the_leader_of_a_final_block_tells_its_router_once() {
    for (me, times) in [(5, 1), (4, 0)] {
        let mut bench = Bench::started(Role::ShardMember, me);
        let lines = finalize(&mut bench, Body::default()).and(bench.wait(100));
        assert_eq!(lines.about(&["CrossShardRouter: Led"]).into_lines().len(), times);
    }
}

#[test]
fn each_later_leader_is_shown_the_lock_in_case_its_first_copy_was_lost() {
    let (mut bench, block) = echoed();
    _ = certify(&mut bench, 0, Kind::Yes(block));
    for round in 0..6 {
        let leader = bench.chain.leader(bench.chain.at(1, round + 1));
        let shown = format!("to {leader}: certificate yes A h1 r0");
        let lines = certify(&mut bench, round, Kind::Skip).about(&["certificate yes"]);
        assert_eq!(lines.into_lines(), Vec::from_iter((leader != 3).then_some(shown)));
    }
}
