use std::sync::Arc;

use spchain_actors::{Input, Note, Role};
use spchain_proto::{CertifiedDecision, Epoch, Hash, Leave, Message, NodeId, Request};

use crate::bench::{Bench, key};

const QUESTION: [Message; 1] = [Message::GetDecisions { after: Epoch(0) }];

fn answer(decision: &CertifiedDecision) -> [Message; 1] {
    [Message::Decisions([decision.clone().into()].into())]
}

#[test]
fn it_adopts_a_decision_once_and_serves_it_after_a_restart() {
    let mut bench = Bench::started(Role::BeaconCommittee, 3);
    let decision = bench.chain.decide().decision.clone().unwrap();
    bench.hear(4, QUESTION).gives(&[]);
    bench.hear(0, answer(&decision)).gives(&["adopted epoch 1", "wake 3"]);
    bench.hear(1, answer(&decision)).gives(&[]);
    bench.start().gives(&[]);
    bench.hear(4, QUESTION).gives(&["to 4: decisions [1]"]);
}

#[test]
fn it_refuses_a_decision_that_the_beacon_did_not_certify() {
    let mut bench = Bench::started(Role::BeaconCommittee, 3);
    let mut forged = CertifiedDecision::clone(bench.chain.decide().decision.as_ref().unwrap());
    forged.decision.randomness = Hash::ZERO;
    bench
        .hear(0, answer(&forged))
        .gives(&[r#"refused decision of 0: Header("it does not make this decision")"#]);
    bench.hear(4, QUESTION).gives(&[]);
}

#[test]
fn a_newcomer_keeps_asking_while_no_table_has_it() {
    let mut bench = Bench::new(Role::BeaconCommittee, 9);
    bench.start().gives(&["to 3: decisions after epoch 0?", "timer 700ms"]);
    let decision = bench.chain.decide().decision.clone().unwrap();
    bench.hear(0, answer(&decision)).gives(&["adopted epoch 1", "wake 9"]);
    bench.wait(700).gives(&["to 3: decisions after epoch 1?", "timer 700ms"]);
}

#[test]
fn a_leave_goes_to_the_beacon_and_needs_the_leavers_signature() {
    let mut bench = Bench::started(Role::BeaconCommittee, 0);
    let chain = bench.chain.verifier.chain();
    let leave = |signer| Arc::new(Request::Leave(Leave::sign(chain, NodeId(4), &key(signer))));
    bench.step([Input::Request(leave(4))]).gives(&["to 0,1,2: request of 4"]);
    bench.hear(4, [Message::Request(leave(4))]).gives(&[]);
    bench.hear(5, [Message::Request(leave(5))]).gives(&["refused request of 5: Signature"]);
}

#[test]
fn in_a_handover_it_reports_half_the_round_trip_that_it_measured() {
    let mut bench = Bench::new(Role::BeaconCommittee, 1);
    let decided = bench.chain.decide();
    bench.store(&decided);
    bench.start().gives(&[]);
    let at = bench.chain.at(0, 0);
    bench.hear(2, [Message::Ping { token: 7 }]).gives(&["to 2: Pong { token: 7 }"]);
    bench.tell(Note::Voted(at)).gives(&["to 0: Ping { token: 3 }"]);
    bench.wait(100).gives(&[]);
    bench.hear(0, [Message::Pong { token: 7 }]).gives(&[]);
    bench.wait(200).gives(&[]);
    bench.hear(0, [Message::Pong { token: 3 }]).gives(&[]);
    bench.tell(Note::Position { at, overdue: false }).gives(&["to 0,1,2: vote delay 150ms"]);
    bench.tell(Note::Position { at, overdue: false }).gives(&[]);
}
