//! The voter by itself, as a model checker would hold it: no host, no store and no clock.

use std::collections::HashSet;

use spchain_proto::*;

use super::{Action, Input, Permit, Voter, Wait, step};
use crate::fixture::{BLOCKS, Shard};

fn votes(voter: &mut Voter, inputs: impl IntoIterator<Item = Input>) -> Vec<Kind> {
    let sign = [Input::Permit(Permit::All), Input::Sign { is_late: false }];
    let actions = inputs.into_iter().chain(sign).flat_map(|input| step(voter, input));
    let kind = |action| if let Action::Vote(one) = action { Some(one.kind) } else { None };
    actions.filter_map(kind).collect()
}

#[test]
fn a_lock_yields_only_to_a_justification_that_is_as_recent() {
    let (shard, [locked, other]) = (Shard::of(3), BLOCKS);
    let cases = [(None, Kind::Skip), (Some(0), Kind::Skip), (Some(2), Kind::Yes(other))];
    for (justified, expected) in cases {
        let inputs = [
            Input::Certificate(shard.certificate(1, Kind::Yes(locked))),
            Input::Certificate(shard.certificate(2, Kind::Skip)),
            Input::Elapsed(Round(2), Wait::Closing),
            shard.digest(3, other, justified),
            Input::ValidBody,
            Input::Elapsed(Round(3), Wait::BeforeVote),
        ];
        assert_eq!(votes(&mut shard.voter(), inputs), [expected], "{justified:?}");
    }
}

#[test]
fn one_that_works_ahead_signs_and_stores_nothing_until_its_parent_is_final() {
    let shard = Shard::of(3);
    let mut voter = Voter::ahead(shard.first, shard.verifier.params().timing(100));
    let echoed = step(&mut voter, shard.digest(0, BLOCKS[0], None));
    assert!(matches!(echoed[..], [Action::Echo(_), Action::Wait(..), Action::AwaitBody]));
    let ready = [Input::ValidBody, Input::Elapsed(Round(0), Wait::BeforeVote)];
    assert_eq!(votes(&mut voter, ready), []);
    assert_eq!(votes(&mut voter, [Input::ParentFinal]), []);
    assert_eq!(votes(&mut voter, [Input::ValidBody]), [Kind::Yes(BLOCKS[0])]);
}

/// Every order of these inputs, with any repeats, over two rounds and two blocks.
#[test]
fn in_every_state_a_vote_is_stored_first_and_contradicts_no_earlier_one() {
    let shard = Shard::of(3);
    let mut inputs =
        vec![Input::ValidBody, Input::Permit(Permit::All), Input::Sign { is_late: true }];
    for round in 0..2 {
        inputs.extend(BLOCKS.map(|block| shard.digest(round, block, None)));
        let kinds = BLOCKS.map(Kind::Yes).into_iter().chain((round == 0).then_some(Kind::Skip));
        inputs.extend(kinds.map(|kind| Input::Certificate(shard.certificate(round, kind))));
        let waits = [Wait::BeforeVote, Wait::PassedOn, Wait::Closing];
        inputs.extend(waits.map(|wait| Input::Elapsed(Round(round), wait)));
    }
    let (mut open, mut seen) = (vec![(shard.voter(), Vec::<Statement>::new())], HashSet::new());
    let mut cast = HashSet::new();
    while let Some((before, said)) = open.pop() {
        for input in &inputs {
            let (mut voter, mut said, mut stored) = (before.clone(), said.clone(), None);
            for action in step(&mut voter, input.clone()) {
                match action {
                    Action::Store(record) => stored = Some(record),
                    Action::Vote(vote) => {
                        let record = stored.as_ref().expect("a vote without a record");
                        let held = [record.yes.map(Kind::Yes), record.commit.map(Kind::Commit)];
                        let promises = held.contains(&Some(vote.kind)) && record.closing.is_none();
                        assert!(promises || (vote.kind == Kind::Skip && record.skip), "{voter:?}");
                        assert!(said.iter().all(|old| !old.contradicts(&vote) && *old != vote));
                        said.push(vote);
                        cast.insert(vote);
                    }
                    _ => {}
                }
            }
            said.sort();
            if seen.insert((voter.clone(), said.clone())) {
                open.push((voter, said));
            }
        }
    }
    assert_eq!(cast.len(), 2 * 5, "each round's two yeses, two commits and skip");
}
