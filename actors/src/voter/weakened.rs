//! Removes one rule from outside, as a Byzantine behaviour would, so that a test can show that it is
//! needed. In a shipped binary nothing can be removed, and [`step`] is the rules alone.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::weaken::{self, Hole, Weakness};
use spchain_proto::{Digest, Kind, Statement};

use super::state::{Action, Input, Voter, Wait};

/// Gives the voter one input, and returns what it does.
pub fn step(voter: &mut Voter, input: Input) -> Vec<Action> {
    let mut actions = Vec::new();
    match input {
        Input::ParentFinal if weaken::is_open(Hole::AheadForgotten) => {
            (voter.record.refused, voter.round.second_digest) = (false, None);
            voter.apply(input, &mut actions);
        }
        Input::Sign { .. } if weaken::is(Weakness::NoLock) => {
            voter.record.lock = None;
            voter.apply(input, &mut actions);
        }
        Input::Sign { .. } if weaken::is_open(Hole::StaleJustification) => {
            let is_justified = voter.echoes().any(|digest| digest.justification.is_some());
            voter.record.lock.take_if(|_| is_justified);
            voter.apply(input, &mut actions);
        }
        Input::Sign { .. } if weaken::is(Weakness::CommitOnMajority) => {
            (voter.record.lock, voter.best) = (None, None);
            voter.apply(input, &mut actions);
        }
        input => voter.apply(input, &mut actions),
    }
    let mut added = Vec::new();
    actions.retain_mut(|action| is_kept(action, voter, &mut added));
    actions.append(&mut added);
    actions
}

fn is_kept(action: &mut Action, voter: &mut Voter, added: &mut Vec<Action>) -> bool {
    match action {
        Action::Echo(_) => return !weaken::is(Weakness::NoEcho),
        Action::PassOn(yes) if weaken::is(Weakness::YesNotPassedOn) => {
            return yes.approves().is_none();
        }
        Action::PassOn(yes) if weaken::is(Weakness::CommitAfterSkip) => {
            let commit = |block| Statement { kind: Kind::Commit(block), ..yes.statement };
            added.extend(yes.approves().map(commit).map(Action::Second));
        }
        Action::Wait(at, Wait::BeforeVote, _) if weaken::is(Weakness::NoWaitBeforeVote) => {
            voter.apply(Input::Elapsed(at.round, Wait::BeforeVote), added);
        }
        Action::Wait(_, Wait::Closing, length) if weaken::is(Weakness::NoWaitOnClosing) => {
            *length = Duration::ZERO;
        }
        Action::Wait(_, Wait::Closing, length) if weaken::is(Weakness::ShortWaitOnClosing) => {
            *length /= 2;
        }
        _ => {}
    }
    true
}

pub fn echoes_to_repeat(voter: &Voter) -> impl Iterator<Item = &Arc<Digest>> {
    voter.echoes().filter(|_| !(voter.is_ahead() && weaken::is_open(Hole::AheadNotRepeated)))
}
