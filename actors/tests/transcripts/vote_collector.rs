use std::sync::Arc;

use spchain_actors::{Note, Role};
use spchain_proto::{Body, Hash, Kind, Message, Votes};

use crate::bench::{Bench, Lines};

const YES: Kind = Kind::Yes(Hash::ZERO);

fn vote(bench: &mut Bench, voter: u32, round: u32, kind: Kind) -> Lines {
    bench.hear(voter, [bench.chain.vote(voter, voter, bench.chain.at(1, round), kind)])
}

#[test]
fn a_quorum_of_distinct_members_makes_one_certificate() {
    let bench = &mut Bench::started(Role::VoteCollector, 3);
    vote(bench, 4, 0, YES).gives(&[]);
    vote(bench, 4, 0, YES).gives(&[]);
    vote(bench, 0, 0, YES).gives(&[]);
    vote(bench, 5, 0, Kind::Skip).gives(&[]);
    vote(bench, 5, 0, YES).gives(&["ShardMember: certified yes A h1 r0"]);
    vote(bench, 3, 0, YES).gives(&[]);
}

#[test]
fn a_voter_with_a_wrong_signature_is_named_and_then_ignored() {
    let bench = &mut Bench::started(Role::VoteCollector, 3);
    bench.hear(4, [bench.chain.vote(4, 0, bench.chain.at(1, 0), YES)]).gives(&[]);
    vote(bench, 5, 0, YES).gives(&["refused vote of 4: Signature"]);
    vote(bench, 4, 0, YES).gives(&[]);
    vote(bench, 3, 0, YES).gives(&["ShardMember: certified yes A h1 r0"]);
}

#[test]
fn a_padded_message_counts_and_is_not_kept() {
    let bench = &mut Bench::started(Role::VoteCollector, 3);
    let signed = |voter| match bench.chain.vote(voter, voter, bench.chain.at(1, 0), YES) {
        Message::Votes(votes) => Votes::clone(&votes),
        other => panic!("{other:?}"),
    };
    let (stranger, member) = (signed(0).signatures[0], signed(4));
    let signatures = [stranger; 4].into_iter().chain(member.signatures).collect();
    let padded = Arc::new(Votes { signatures, ..member });
    bench.hear(4, [Message::Votes(padded.clone())]).gives(&[]);
    assert_eq!(Arc::strong_count(&padded), 1);
    vote(bench, 5, 0, YES).gives(&["ShardMember: certified yes A h1 r0"]);
}

#[test]
fn yes_to_two_blocks_is_evidence_once() {
    let bench = &mut Bench::started(Role::VoteCollector, 3);
    vote(bench, 4, 0, YES).gives(&[]);
    vote(bench, 4, 0, Kind::Yes(Hash([1; 32]))).gives(&["evidence against 4"]);
    vote(bench, 4, 0, Kind::Yes(Hash([2; 32]))).gives(&[]);
}

#[test]
fn an_overdue_member_is_told_whom_it_hears_and_what_is_certified() {
    let bench = &mut Bench::started(Role::VoteCollector, 3);
    let overdue = Note::Position { at: bench.chain.at(1, 0), overdue: true };
    vote(bench, 4, 0, Kind::Skip).gives(&[]);
    bench.tell(overdue.clone()).gives(&["waiting: heard 1, needs 2"]);
    vote(bench, 5, 0, Kind::Skip).gives(&["ShardMember: certified skip h1 r0"]);
    bench.tell(overdue).gives(&["waiting: heard 2, needs 2", "ShardMember: certified skip h1 r0"]);
}

#[test]
fn after_a_restart_it_counts_afresh_from_the_stored_height() {
    let bench = &mut Bench::started(Role::VoteCollector, 3);
    let stale = [4, 5].map(|voter| bench.chain.vote(voter, voter, bench.chain.at(1, 0), YES));
    let done = bench.chain.extend(1, Body::default());
    bench.store(&done);
    vote(bench, 4, 0, Kind::Skip).gives(&[]);
    bench.start().gives(&[]);
    for (voter, vote) in (4..).zip(stale) {
        bench.hear(voter, [vote]).gives(&[]);
    }
    vote(bench, 5, 0, Kind::Skip).gives(&[]);
    vote(bench, 4, 0, Kind::Skip).gives(&["ShardMember: certified skip h2 r0"]);
}
