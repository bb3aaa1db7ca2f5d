use spchain_actors::Role;
use spchain_proto::{Body, Hash, Kind, Message};

use crate::bench::{Bench, Lines, spending};

/// The round's leader proposes a block.
pub fn propose(bench: &mut Bench, round: u32, body: Body) -> (Hash, Lines) {
    let at = bench.chain.at(1, round);
    let (leader, block) = (bench.chain.leader(at), bench.chain.block(at, body));
    (block.block().hash(), bench.hear(leader, bench.chain.proposal(leader, at, &block)))
}

pub fn certify(bench: &mut Bench, round: u32, kind: Kind) -> Lines {
    let certificate = bench.chain.certificate(bench.chain.at(1, round), kind);
    bench.hear(5, [Message::Certificate(certificate.shared())])
}

/// The member hears a block of shard 1 and its commit certificate.
pub fn finalize(bench: &mut Bench, body: Body) -> Lines {
    let (block, lines) = propose(bench, 0, body.clone());
    let lines = lines.and(certify(bench, 0, Kind::Commit(block)));
    bench.chain.extend(1, body);
    lines
}

/// The member's votes, if a block is proposed now and so much time passes.
pub fn votes_within(bench: &mut Bench, millis: u64) -> Lines {
    propose(bench, 0, Body::default()).1.and(bench.wait(millis)).about(&["voted yes", "voted skip"])
}

/// It has echoed the empty block A.
pub fn echoed() -> (Bench, Hash) {
    let mut bench = Bench::started(Role::ShardMember, 3);
    let (block, lines) = propose(&mut bench, 0, Body::default());
    lines.gives(&["to 3,4,5: digest A h1 r0", "timer 102ms", "timer 500ms"]);
    (bench, block)
}

#[test]
fn it_echoes_votes_after_delta_commits_and_moves_on() {
    let (mut bench, block) = echoed();
    bench.wait(101).gives(&[]);
    bench.wait(1).gives(&[
        "voted yes A h1 r0",
        "to 3,4,5: vote yes A h1 r0",
        "BeaconCommittee: voted h1 r0",
    ]);
    certify(&mut bench, 0, Kind::Yes(block))
        .gives(&["to 3,4,5: certificate yes A h1 r0", "timer 0ns"]);
    bench.wait(0).gives(&["voted commit A h1 r0", "to 3,4,5: vote commit A h1 r0"]);
    certify(&mut bench, 0, Kind::Commit(block)).gives(&[
        "to 3,4,5: certificate commit A h1 r0",
        "final A",
        "wake 3",
        "entered h2 r0, led by 4",
        "VoteCollector: at h2 r0",
        "BeaconCommittee: at h2 r0",
        "timer 250ms",
        "timer 1.15s",
    ]);
}

#[test]
fn without_a_digest_it_skips_and_the_next_rounds_block_travels_while_it_closes() {
    let mut bench = Bench::new(Role::ShardMember, 3);
    bench.start().gives(&[
        "seated in shard 1",
        "entered h1 r0, led by 5",
        "VoteCollector: at h1 r0",
        "BeaconCommittee: at h1 r0",
        "timer 250ms",
        "timer 1.15s",
        "timer 200ms",
    ]);
    bench.wait(249).gives(&["timer 200ms"]);
    bench.wait(1).gives(&["voted skip h1 r0", "to 3,4,5: vote skip h1 r0"]);
    certify(&mut bench, 0, Kind::Skip).gives(&[
        "to 3,4,5: certificate skip h1 r0",
        "timer 204ms",
        "skipped h1 r0",
        "entered h1 r1, led by 4",
        "VoteCollector: at h1 r1",
        "BeaconCommittee: at h1 r1",
        "timer 250ms",
        "timer 1.56208s",
    ]);
    propose(&mut bench, 1, Body::default()).1.gives(&[
        "to 3,4,5: digest A h1 r1",
        "timer 102ms",
        "timer 500ms",
        "CrossShardRouter: gather",
        "Leader: prepare on A",
    ]);
    bench.wait(203).gives(&["timer 200ms"]);
    bench.wait(1).gives(&[
        "voted yes A h1 r1",
        "to 3,4,5: vote yes A h1 r1",
        "BeaconCommittee: voted h1 r1",
        "Leader: propose h2 r0",
    ]);
}

#[test]
fn a_second_digest_is_evidence_and_rules_out_a_yes() {
    let (mut bench, _) = echoed();
    let rival = spending(bench.chain.transfer(1, 1, 0));
    propose(&mut bench, 0, rival).1.gives(&[
        "to 3,4,5: digest A h1 r0",
        "to 3,4,5: digest B h1 r0",
        "evidence against 5",
        "voted skip h1 r0",
        "to 3,4,5: vote skip h1 r0",
    ]);
    bench.wait(102).gives(&[]);
}

#[test]
fn it_refuses_a_digest_that_the_leader_did_not_sign() {
    let mut bench = Bench::started(Role::ShardMember, 3);
    let at = bench.chain.at(1, 0);
    let proposal = bench.chain.proposal(0, at, &bench.chain.block(at, Body::default()));
    bench.hear(0, proposal).gives(&["refused digest of 0: Signature"]);
    bench.wait(102).gives(&[]);
}

#[test]
fn it_signs_no_commit_while_it_closes_and_is_then_locked() {
    let (mut bench, block) = echoed();
    certify(&mut bench, 0, Kind::Skip).gives(&[
        "to 3,4,5: certificate skip h1 r0",
        "timer 204ms",
        "skipped h1 r0",
        "entered h1 r1, led by 4",
        "VoteCollector: at h1 r1",
        "BeaconCommittee: at h1 r1",
        "timer 250ms",
        "timer 1.56208s",
        "to 3,4,5: vote skip h1 r0",
    ]);
    bench.wait(203).gives(&["timer 200ms"]);
    certify(&mut bench, 0, Kind::Yes(block)).gives(&["to 3,4,5: certificate yes A h1 r0"]);
    bench.wait(1).gives(&[]);
    propose(&mut bench, 1, Body::default()).1.gives(&[
        "to 3,4,5: digest B h1 r1",
        "timer 102ms",
        "timer 500ms",
        "CrossShardRouter: gather",
        "Leader: prepare on B",
        "voted skip h1 r1",
        "to 3,4,5: vote skip h1 r1",
    ]);
}

#[test]
fn after_a_restart_it_repeats_its_echo_and_votes_only_after_a_resync() {
    let (mut bench, _) = echoed();
    bench.start().gives(&[
        "seated in shard 1",
        "entered h1 r0, led by 5",
        "VoteCollector: at h1 r0",
        "BeaconCommittee: at h1 r0",
        "timer 250ms",
        "timer 1.15s",
        "to 3,4,5: digest A h1 r0",
        "timer 102ms",
        "timer 500ms",
        "timer 200ms",
        "to 4,5: decisions after epoch 0?",
        "to 4,5: resync?",
        "timer 0ns",
        "timer 200ms",
        "to 4,5: digest A h1 r0",
    ]);
    propose(&mut bench, 0, Body::default()).1.gives(&[]);
    bench.wait(509).gives(&[
        "timer 510ms",
        "timer 200ms",
        "to 3,4,5: Following, with a nonce",
        "timer 200ms",
        "to 3,4,5: Following, with a nonce",
    ]);
    bench.wait(1).gives(&[
        "voted yes A h1 r0",
        "to 3,4,5: vote yes A h1 r0",
        "BeaconCommittee: voted h1 r0",
    ]);
}

/// Answers may have arrived between the moment when its mail was taken and its step.
#[test]
fn a_step_that_runs_late_does_not_end_a_resync() {
    let (mut bench, _) = echoed();
    _ = bench.start();
    _ = propose(&mut bench, 0, Body::default());
    _ = bench.wait(399);
    bench.ring_late(150).gives(&["timer 200ms", "to 3,4,5: Following, with a nonce"]);
}
