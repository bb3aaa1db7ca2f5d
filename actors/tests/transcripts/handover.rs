//! A member across the end of an epoch.

use spchain_actors::{Input, Role};
use spchain_proto::{Body, Epoch, Hash, Height, Kind, Message, NodeId, Params, Position, ShardId};

use crate::bench::{Bench, Chain, Lines};
use crate::shard_member::{finalize, votes_within};

const SEATS: &[&str] = &["seated", "Unseated"];

fn chain(rejoin_permille: u32) -> Chain {
    Chain::with(Params { rejoin_permille, handover_blocks: 1, ..Params::default() })
}

fn member(chain: Chain, me: u32) -> Bench {
    let mut bench = Bench::new(Role::ShardMember, me);
    bench.chain = chain;
    _ = bench.start();
    bench
}

/// The beacon decides the next epoch, which it can once shard 1 has a block in this one.
fn decide(chain: &mut Chain) {
    let before = chain.tables.latest().epoch;
    while chain.tables.latest().epoch == before {
        chain.extend(0, chain.onward(0, 100));
    }
}

/// The host learns of all decisions.
fn adopt(bench: &mut Bench) -> Lines {
    for decision in bench.chain.tables.decisions_after(Epoch(0)) {
        bench.node().host().adopt(decision).unwrap();
    }
    bench.step([Input::Wake])
}

fn onward(bench: &mut Bench, delta_ms: u32) -> Lines {
    let body = bench.chain.onward(1, delta_ms);
    finalize(bench, body)
}

/// Its ledger has a block, and the beacon has decided epoch 1, which it does not know yet.
fn before_the_table(chain: Chain, me: u32) -> Bench {
    let mut bench = member(chain, me);
    _ = onward(&mut bench, 100);
    decide(&mut bench.chain);
    bench
}

/// The first node that moves from one shard to the other in epoch 1.
fn mover(from: u32) -> u32 {
    let chain = before_the_table(chain(400), 3).chain;
    let moves = |node: &u32| chain.tables.latest().shard_of(NodeId(*node)) != Some(ShardId(from));
    (3 * from..3 * from + 3).find(moves).unwrap()
}

fn skip_in(bench: &Bench, epoch: u64) -> [Message; 1] {
    let at = Position {
        epoch: Epoch(epoch),
        height: Height(4),
        parent: Hash::ZERO,
        ..bench.chain.at(1, 0)
    };
    [Message::Certificate(bench.chain.certificate(at, Kind::Skip).shared())]
}

#[test]
fn one_that_stays_and_has_missed_nothing_votes_on_without_a_question() {
    let mut bench = before_the_table(chain(0), 3);
    let lines = adopt(&mut bench).and(onward(&mut bench, 100)).and(onward(&mut bench, 200));
    lines.about(&["resync?", "seated", "Unseated"]).gives(&[]);
    votes_within(&mut bench, 203).gives(&[]);
    bench.wait(1).about(&["voted yes"]).gives(&["voted yes F h4 r0"]);
}

#[test]
fn a_message_that_came_before_its_table_costs_a_resync_in_that_epoch_only() {
    let mut bench = before_the_table(chain(0), 3);
    bench.hear(4, skip_in(&bench, 1)).about(&["refused", "resync?"]).gives(&[]);
    adopt(&mut bench).about(&["resync?"]).gives(&["to 4,5: resync?"]);
    let body = bench.chain.onward(1, 100);
    _ = crate::shard_member::propose(&mut bench, 0, body);
    assert_eq!(bench.wait(102).about(&["voted yes"]).into_lines().len(), 1);
    _ = onward(&mut bench, 100).and(onward(&mut bench, 100));
    votes_within(&mut bench, 407).gives(&[]);
    bench.wait(1).about(&["voted yes"]).gives(&["voted yes F h4 r0"]);

    _ = onward(&mut bench, 100);
    decide(&mut bench.chain);
    adopt(&mut bench).about(&["resync?"]).gives(&[]);
}

#[test]
fn a_resync_begins_again_with_a_table_and_grows_with_delta() {
    let mut bench = before_the_table(chain(0), 3);
    _ = bench.start().and(bench.wait(100));
    adopt(&mut bench).about(&["resync?"]).gives(&["to 4,5: resync?"]);
    _ = onward(&mut bench, 100).and(onward(&mut bench, 200));
    votes_within(&mut bench, 1019).gives(&[]);
    bench.wait(1).about(&["voted yes"]).gives(&["voted yes F h4 r0"]);
}

#[test]
fn a_restart_is_made_up_for_in_the_next_epoch_and_no_later_one() {
    let mut bench = before_the_table(chain(0), 3);
    _ = bench.start().and(bench.wait(600));
    adopt(&mut bench).about(&["resync?"]).gives(&["to 4,5: resync?"]);
    (0..3).for_each(|_| _ = onward(&mut bench, 100).and(bench.wait(200)));
    decide(&mut bench.chain);
    adopt(&mut bench).about(&["resync?"]).gives(&[]);
}

#[test]
fn a_fence_that_is_passed_serves_the_next_epoch_unless_a_message_was_dropped() {
    for (drops, asks) in [(false, &[][..]), (true, &["to 4,5: resync?"])] {
        let mut bench = before_the_table(chain(0), 3);
        _ = bench.start().and(bench.wait(200));
        bench.chain.nonces = vec![(NodeId(3), bench.nonce.unwrap())];
        _ = finalize(&mut bench, Body::default());
        if drops {
            _ = bench.hear(4, skip_in(&bench, 1));
        }
        adopt(&mut bench).about(&["resync?"]).gives(asks);
        _ = onward(&mut bench, 100).and(onward(&mut bench, 100));
        assert_eq!(votes_within(&mut bench, 200).into_lines().len(), usize::from(!drops));
    }
}

#[test]
fn a_leaver_stays_until_the_next_committee_has_a_block() {
    let mut bench = before_the_table(chain(400), mover(1));
    _ = adopt(&mut bench);
    onward(&mut bench, 100).and(onward(&mut bench, 100)).about(SEATS).gives(&[]);
    votes_within(&mut bench, 300).gives(&[]);
    let first = bench.chain.extend(1, Body::default());
    bench.serve(&[first]).about(SEATS).gives(&["Unseated { shard: ShardId(1) }"]);
    assert_eq!(bench.node().host().shards(), [ShardId(0)]);
}

#[test]
fn an_arrival_says_what_it_lacks_and_votes_after_the_state_block() {
    let mut bench = member(chain(400), mover(0));
    let first = bench.chain.extend(1, Body::default());
    decide(&mut bench.chain);
    let lines = adopt(&mut bench).and(bench.wait(400));
    assert_eq!(lines.about(&["Fetching", "seated"]).into_lines().len(), 3);
    let [second, state_block] = [(); 2].map(|()| bench.chain.extend(1, bench.chain.onward(1, 100)));
    assert_eq!(bench.serve(&[first, second]).about(&["Following", "seated"]).into_lines().len(), 1);
    bench.serve(&[state_block]).about(SEATS).gives(&["seated in shard 1"]);
    assert_eq!(votes_within(&mut bench, 102).into_lines().len(), 1);
}

#[test]
fn a_ledger_two_tables_behind_signs_nothing_and_believes_no_retired_committee() {
    let mut bench = before_the_table(chain(0), 3);
    let at = bench.chain.at(1, 0);
    let proposal = bench.chain.empty_proposal(at);
    (0..3).for_each(|_| _ = bench.chain.extend(1, bench.chain.onward(1, 100)));
    decide(&mut bench.chain);
    _ = adopt(&mut bench);
    let commit = bench.chain.certificate(at, Kind::Commit(Hash([7; 32])));
    _ = bench.hear(4, [Message::Certificate(commit.shared())]);
    bench.hear(4, proposal).and(bench.wait(2000)).about(&["voted", "digest", "entered"]).gives(&[]);
    bench
        .hear(4, [Message::GetHead { shard: ShardId(1) }])
        .about(&["certificate"])
        .gives(&["to 4: certificate commit A h1 r0"]);
}

/// Its host refused the newcomer's messages unread until it had the table.
#[test]
fn a_newcomer_in_its_shard_costs_a_resync() {
    let params = Params { rejoin_permille: 0, evictions: 0, work_bits: 0, ..Params::default() };
    let mut bench = member(Chain::with(Params { handover_blocks: 1, ..params }), 3);
    let mut body = Body::default();
    body.extras.requests = [6, 7].map(|node| bench.chain.join(node)).to_vec();
    bench.chain.extend(0, body);
    for asks in [0, 1] {
        (0..3).for_each(|_| _ = onward(&mut bench, 100));
        decide(&mut bench.chain);
        assert_eq!(adopt(&mut bench).about(&["resync?"]).into_lines().len(), asks);
    }
}
