//! Removes one rule, so that the check can show what breaks without it.

use std::time::Duration;

use clap::ValueEnum;
use spchain_actors::internal::voter::{self, Action, Input, Voter, Wait};
use spchain_proto::Kind;
use spchain_proto::internal::outlast;
use spchain_proto::weaken::{self, Hole, Weakness};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Rule {
    Echo,
    WaitBeforeVote,
    /// That waits are longer by what a fast clock gains.
    DriftMargin,
    Lock,
    /// That a justification must be as recent as the lock.
    RecentJustification,
    /// That only commit votes decide.
    CommitVote,
    PassingOnYes,
    /// That the commit vote waits until the yes certificate has left.
    WaitBeforeCommit,
    /// That nobody signs commit after seeing the round's skip certificate.
    NoCommitAfterSkip,
    PassingOnSkip,
    WaitOnClosing,
    /// The second Δv of that wait.
    WholeWaitOnClosing,
    /// That a record is stored before the votes that rest on it.
    Store,
    /// That messages of a later round or height are kept.
    EarlyMessages,
    /// That a second digest still counts once its parent is final.
    RefusalAhead,
    /// That a resync repeats an echo that was made ahead.
    RepeatingAhead,
    Resync,
    /// That a member without its record abstains.
    Fence,
}

/// Runs `call` with the shipped code's own switch for this rule, if it has one.
pub fn during<T>(removed: Option<Rule>, call: impl FnOnce() -> T) -> T {
    match removed {
        Some(Rule::Echo) => weaken::with(Weakness::NoEcho, call),
        Some(Rule::WaitBeforeVote) => weaken::with(Weakness::NoWaitBeforeVote, call),
        Some(Rule::Lock) => weaken::with(Weakness::NoLock, call),
        Some(Rule::RecentJustification) => weaken::open(Hole::StaleJustification, call),
        Some(Rule::CommitVote) => weaken::with(Weakness::CommitOnMajority, call),
        Some(Rule::PassingOnYes) => weaken::with(Weakness::YesNotPassedOn, call),
        Some(Rule::NoCommitAfterSkip) => weaken::with(Weakness::CommitAfterSkip, call),
        Some(Rule::WaitOnClosing) => weaken::with(Weakness::NoWaitOnClosing, call),
        Some(Rule::WholeWaitOnClosing) => weaken::with(Weakness::ShortWaitOnClosing, call),
        Some(Rule::RefusalAhead) => weaken::open(Hole::AheadForgotten, call),
        Some(Rule::RepeatingAhead) => weaken::open(Hole::AheadNotRepeated, call),
        _ => call(),
    }
}

pub fn step(removed: Option<Rule>, voter: &mut Voter, input: Input) -> Vec<Action> {
    let mut actions = voter::step(voter, input);
    actions.retain_mut(|action| match (removed, action) {
        (Some(Rule::Store), Action::Store(_)) => false,
        (Some(Rule::PassingOnSkip), Action::PassOn(one)) => one.statement.kind != Kind::Skip,
        (Some(Rule::WaitBeforeCommit), Action::Wait(at, Wait::PassedOn, _)) => {
            voter::step(voter, Input::Elapsed(at.round, Wait::PassedOn));
            false
        }
        (Some(Rule::DriftMargin), Action::Wait(_, _, length)) => {
            *length = length.div_f64(outlast(Duration::from_secs(1)).as_secs_f64());
            true
        }
        _ => true,
    });
    actions
}
