//! Each rule is needed, and the checker notices when one is gone. Every test plays one schedule
//! twice, on timely links with two Byzantine members of five: without the rule, and with it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spchain_proto::weaken::{self, Hole, Weakness};
use spchain_proto::{Block, CrossShardMessage, Kind, Message, NodeId, Scheme, ShardId, Transfer};
use spchain_runtime_core::testnet::{Seeds, test_account};

use super::assert_passed;
use super::puppets::{Puppets, SEED, settings};
use crate::byzantine::late_certificate::batches;
use crate::scenario::{Action, Fault, Target};
use crate::simulation::Breach;

#[track_caller]
fn assert_needed(weakness: Weakness, breach: Breach, schedule: impl Fn(&mut Puppets)) {
    let play = || {
        let mut puppets = Puppets::new(&settings(10, 2), 2);
        schedule(&mut puppets);
        puppets.simulation.finish()
    };
    let found = weaken::with(weakness, play).sim.violations;
    assert!(found.iter().any(|violation| violation.kind == breach), "only found {found:?}");
    let outcome = play();
    assert_passed(&outcome);
    assert_eq!((outcome.sim.digest_delays.late, outcome.sim.vote_delays.late), (0, 0));
}

fn honest(puppets: &Puppets) -> [NodeId; 3] {
    puppets.honest[..].try_into().unwrap()
}

/// A block of round 0 that pays an account of the other shard.
fn paying_block(puppets: &Puppets) -> Arc<Block> {
    let account = |index| test_account(Seeds::from_number(SEED), Scheme::StandIn, 2, index);
    let chain = puppets.simulation.verifier().chain();
    let payment = Transfer::sign(&account(0), chain, account(1).address(), 5, 0, Bytes::new());
    puppets.block(0, vec![payment])
}

/// The leader gives two members a block each, and shows each a yes certificate as soon as it has one.
fn two_digests(puppets: &mut Puppets) {
    let [first, second, _] = honest(puppets);
    let sides = [(paying_block(puppets), [first]), (puppets.block(0, Vec::new()), [second])];
    puppets.until_ms(10);
    sides.iter().for_each(|(block, side)| puppets.propose(0, block, side, side));
    for millis in [15, 20, 120] {
        puppets.until_ms(millis);
        for (block, side) in &sides {
            puppets.fill(block, side);
            puppets.show(0, Kind::Yes(block.hash()), side);
        }
    }
}

/// Only the first member gets round 0's body, so only the adversary has the yes certificate. The
/// others vote skip, and the second starts to close at 321 ms. Its skip certificate reaches the
/// first at 420 ms.
fn hidden_certificate(puppets: &mut Puppets) -> Arc<Block> {
    let (all @ [first, second, _], block) = (honest(puppets), paying_block(puppets));
    puppets.until_ms(10);
    puppets.propose(0, &block, &all, &[first]);
    puppets.until_ms(15);
    puppets.fill(&block, &[first]);
    puppets.show_life();
    puppets.until_ms(320);
    assert!(puppets.show(0, Kind::Skip, &[second]));
    block
}

/// Round 1's leader offers the second member another block, and a yes certificate for it if it can.
fn rival_in_round_one(puppets: &mut Puppets, between: impl FnOnce(&mut Puppets)) {
    let ([_, second, _], rival) = (honest(puppets), puppets.block(1, Vec::new()));
    puppets.until_ms(525);
    puppets.propose(1, &rival, &[second], &[second]);
    between(puppets);
    puppets.until_ms(640);
    puppets.show(1, Kind::Yes(rival.hash()), &[second]);
}

/// The first member signs commit at the last moment. Its yes certificate reaches the second at
/// 517 ms, when that has 4 ms of its 2Δv left.
fn commit_just_before_the_skip(puppets: &mut Puppets) {
    let ([first, ..], block) = (honest(puppets), hidden_certificate(puppets));
    puppets.until_ms(417);
    assert!(puppets.show(0, Kind::Yes(block.hash()), &[first]));
    rival_in_round_one(puppets, |_| {});
    assert!(puppets.certificate(0, Kind::Commit(block.hash())).is_some());
}

/// The first member sees the yes certificate at this time, when the second is in round 1 already.
fn yes_shown_at(millis: u64) -> impl Fn(&mut Puppets) {
    move |puppets| {
        let ([first, ..], block) = (honest(puppets), hidden_certificate(puppets));
        rival_in_round_one(puppets, |puppets| {
            puppets.until_ms(millis);
            assert!(puppets.show(0, Kind::Yes(block.hash()), &[first]));
        });
    }
}

/// The yes certificate goes to the other shard alone, and the source decides another block.
fn yes_shown_to_another_shard(puppets: &mut Puppets) {
    let (block, destination) = (hidden_certificate(puppets), ShardId(1));
    let yes = puppets.certificate(0, Kind::Yes(block.hash())).unwrap();
    let cross_shard = CrossShardMessage {
        destination,
        relay: false,
        headers: Vec::new(),
        batches: batches(&block, &yes),
    };
    let members = puppets.simulation.committee(destination).ids().clone();
    puppets.post(&members, Message::Parcel(Arc::new(cross_shard)));
    rival_in_round_one(puppets, |_| {});
}

#[test]
fn committing_on_a_majority_as_the_paper_does_forks() {
    assert_needed(Weakness::CommitOnMajority, Breach::Fork, yes_shown_at(635));
}

#[test]
fn a_yes_certificate_as_proof_credits_what_is_never_debited() {
    assert_needed(Weakness::YesIsProof, Breach::FalseCredit, yes_shown_to_another_shard);
}

#[test]
fn no_lock_forks() {
    assert_needed(Weakness::NoLock, Breach::Fork, commit_just_before_the_skip);
}

#[test]
fn no_echo_forks() {
    assert_needed(Weakness::NoEcho, Breach::Fork, two_digests);
}

#[test]
fn no_wait_before_the_vote_forks() {
    assert_needed(Weakness::NoWaitBeforeVote, Breach::Fork, two_digests);
}

#[test]
fn not_passing_yes_certificates_on_forks() {
    assert_needed(Weakness::YesNotPassedOn, Breach::Fork, commit_just_before_the_skip);
}

#[test]
fn no_wait_on_closing_forks() {
    assert_needed(Weakness::NoWaitOnClosing, Breach::Fork, commit_just_before_the_skip);
}

#[test]
fn a_wait_of_only_one_delta_on_closing_forks() {
    assert_needed(Weakness::ShortWaitOnClosing, Breach::Fork, commit_just_before_the_skip);
}

#[test]
fn signing_commit_after_a_skip_certificate_forks() {
    assert_needed(Weakness::CommitAfterSkip, Breach::Fork, yes_shown_at(600));
}

/// Two restarts of 15 ms cost the second member both copies of the yes certificate.
#[test]
fn signing_at_once_after_a_restart_forks() {
    let play = || {
        let puppets = &mut Puppets::new(&settings(10, 2), 2);
        let ([first, second, _], block) = (honest(puppets), hidden_certificate(puppets));
        for at in [510, 610].map(Duration::from_millis) {
            let (target, lasts) = (Target::Node(second.0), Some(Duration::from_millis(15)));
            puppets.simulation.inject(Fault { at, action: Action::Kill, target, lasts });
        }
        puppets.until_ms(417);
        assert!(puppets.show(0, Kind::Yes(block.hash()), &[first]));
        let rival = puppets.block(1, Vec::new());
        puppets.until_ms(830);
        puppets.propose(1, &rival, &[second], &[second]);
        for millis in [940, 1300] {
            puppets.until_ms(millis);
            puppets.show(1, Kind::Yes(rival.hash()), &[second]);
        }
        puppets.simulation.finish()
    };
    assert!(weaken::open(Hole::NoRecap, play).summary.audit.forks > 0);
    assert_passed(&play());
}

/// The third member's store is empty when it starts, a second after the others.
#[test]
fn signing_at_once_after_a_late_first_start_forks() {
    let play = || {
        let puppets = &mut Puppets::new(&settings(10, 2), 2);
        let [first, second, third] = honest(puppets);
        let (target, lasts) = (Target::Node(third.0), Some(Duration::from_secs(1)));
        puppets.simulation.inject(Fault {
            at: Duration::ZERO,
            action: Action::Kill,
            target,
            lasts,
        });
        let turns = [
            (10, paying_block(puppets), vec![first, second]),
            (1010, puppets.block(0, Vec::new()), vec![third]),
        ];
        for (millis, block, side) in turns {
            puppets.until_ms(millis);
            puppets.propose(0, &block, &side, &side);
            puppets.until_ms(millis + 5);
            puppets.fill(&block, &side);
            puppets.until_ms(millis + 120);
            puppets.show(0, Kind::Yes(block.hash()), &side);
        }
        puppets.simulation.finish()
    };
    assert!(weaken::open(Hole::NoRecap, play).summary.audit.forks > 0);
    assert_passed(&play());
}

#[track_caller]
fn assert_forks_through(hole: Hole, schedule: impl Fn(&mut Puppets)) {
    let play = || {
        let puppets = &mut Puppets::new(&settings(10, 2), 2);
        schedule(puppets);
        puppets.simulation.finish()
    };
    assert!(weaken::open(hole, play).summary.audit.forks > 0);
    assert_passed(&play());
}

/// Two members get a digest each for height 2, and see each other's before height 1 is final.
#[test]
fn forgetting_a_second_digest_that_came_ahead_forks() {
    assert_forks_through(Hole::AheadForgotten, |puppets| {
        let (all @ [first, second, _], parent) = (honest(puppets), puppets.block(0, Vec::new()));
        puppets.until_ms(10);
        puppets.propose(0, &parent, &all, &all);
        puppets.build_on(&parent);
        let sides = [(paying_block(puppets), [first]), (puppets.block(0, Vec::new()), [second])];
        puppets.until_ms(20);
        sides.iter().for_each(|(block, side)| puppets.propose(0, block, side, side));
        for millis in [25, 330] {
            puppets.until_ms(millis);
            for (block, side) in &sides {
                puppets.fill(block, side);
                puppets.show(0, Kind::Yes(block.hash()), side);
            }
        }
    });
}

/// The second member is down while the others echo height 2, and has its resync before height 1 is final.
#[test]
fn leaving_an_echo_that_was_made_ahead_out_of_a_resync_forks() {
    assert_forks_through(Hole::AheadNotRepeated, |puppets| {
        let (all @ [first, second, _], parent) = (honest(puppets), puppets.block(0, Vec::new()));
        let (at, target) = (Duration::from_millis(20), Target::Node(second.0));
        let lasts = Some(Duration::from_millis(300));
        puppets.simulation.inject(Fault { at, action: Action::Kill, target, lasts });
        puppets.until_ms(10);
        puppets.propose(0, &parent, &all, &all);
        let genesis = puppets.build_on(&parent);
        let (block, rival) = (paying_block(puppets), puppets.block(0, Vec::new()));
        puppets.until_ms(25);
        puppets.propose(0, &block, &[first], &[first]);
        puppets.until_ms(30);
        puppets.fill(&block, &[first]);

        puppets.parent = genesis;
        for (millis, kind) in [(600, Kind::Yes(parent.hash())), (620, Kind::Commit(parent.hash()))]
        {
            puppets.until_ms(millis);
            assert!(puppets.show(0, kind, &all));
        }
        puppets.build_on(&parent);
        puppets.until_ms(830);
        puppets.propose(0, &rival, &[second], &[second]);
        puppets.until_ms(940);
        assert!(puppets.show(0, Kind::Yes(block.hash()), &[first]));
        puppets.show(0, Kind::Yes(rival.hash()), &[second]);
    });
}
