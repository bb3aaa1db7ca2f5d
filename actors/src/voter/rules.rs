//! The six rules. [`Voter::apply`] shows all that can happen.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::outlast;
use spchain_proto::{Certificate, Checked, Digest, Kind, Round, Statement};

use super::state::{
    Action, CommitStep, Input, Permit, ProposeStep, Stage, Steps, VoteStep, Voter, Wait, entered,
};
use crate::store::VoteRecord;

impl Voter {
    pub(super) fn apply(&mut self, input: Input, actions: &mut Vec<Action>) {
        match (&self.stage, input) {
            (_, Input::Digest(digest, justification)) => self.echo(&digest, justification, actions),
            (_, Input::ValidBody) => self.round.vote = self.round.vote.with_body(),
            (_, Input::InvalidBody) => self.record.refused = true,
            (_, Input::Elapsed(round, wait)) => self.end_wait(round, wait),
            (_, Input::Lead) => self.round.propose = ProposeStep::Choosing,
            (_, Input::Proposed) => self.round.propose = ProposeStep::Idle,

            (Stage::Ahead, Input::ParentFinal) => {
                // The wait since the echo goes on, or is over already.
                (self.stage, self.round.vote) = (Stage::Voting, self.round.vote.without_body());
            }

            (Stage::Voting, Input::Resumed) => self.resume(actions),
            (Stage::Voting, Input::Certificate(certificate)) => match certificate.statement {
                Statement { at, .. } if at.parent != self.first.parent => {}
                _ if !self.wants(&certificate) => {}
                _ if certificate.commits().is_some() => self.decide(certificate, actions),
                Statement { kind: Kind::Skip, .. } => self.close(&certificate, actions),
                _ => self.pass_on_yes(certificate, actions),
            },
            (Stage::Voting, Input::Permit(permit)) => self.take_permit(permit, actions),
            (Stage::Voting, Input::Sign { is_late }) if self.permit != Permit::Nothing => {
                self.propose(actions);
                self.vote(is_late, actions);
                self.commit(actions);
                self.show_presence(actions);
            }

            (_, Input::ParentFinal | Input::Resumed | Input::Certificate(_)) => {}
            (_, Input::Permit(_) | Input::Sign { .. }) => {}
        }
    }

    /// **Propose.** The block of the highest yes certificate, or else a new one.
    fn propose(&mut self, actions: &mut Vec<Action>) {
        if self.round.propose == ProposeStep::Idle || self.record.refused {
            return;
        }
        match &self.best {
            Some(best) if best.round() >= self.record.round => {
                self.round.propose = ProposeStep::Idle;
            }
            best => actions.push(Action::Propose(best.clone())),
        }
    }

    /// **Echo.** Passes on the round's first digest. A second one is evidence, and ends the round.
    fn echo(
        &mut self,
        digest: &Checked<Digest>,
        justification: Option<Checked<Certificate>>,
        actions: &mut Vec<Action>,
    ) {
        let digest = digest.shared();
        if digest.at != self.at() || !self.wants_digest(&digest) {
            return;
        }
        if let Some(justification) = justification {
            self.pass_on_yes(justification, actions);
        }
        let Some(first) = self.record.echoed.clone() else {
            self.record.echoed = Some(digest.clone());
            self.store(actions);
            // The echo guards a vote, and there is none at a height that is decided.
            if self.decided().is_none() {
                actions.push(Action::Echo(digest));
            }
            return self.await_vote(actions);
        };
        self.record.refused = true;
        self.round.second_digest = Some(digest.clone());
        self.store(actions);
        let both = [first, digest];
        actions.extend(both.clone().map(Action::Echo));
        actions.push(Action::Accuse(both));
    }

    fn await_vote(&mut self, actions: &mut Vec<Action>) {
        self.round.vote = VoteStep::AwaitingBodyAndDelay;
        actions.push(Action::Wait(self.at(), Wait::BeforeVote, outlast(self.timing.before_vote)));
        actions.push(Action::AwaitBody);
    }

    /// **Vote.** Yes at most once. A missed deadline does not rule a later yes out: a skip vote
    /// promises nothing, and a minority's would otherwise cost the whole round.
    fn vote(&mut self, is_late: bool, actions: &mut Vec<Action>) {
        if let (None, Some(digest)) = (self.record.yes, &self.record.echoed) {
            self.record.refused |= !self.lock_allows(digest);
            if (self.round.vote, self.permit) == (VoteStep::Ready, Permit::All)
                && !self.record.refused
            {
                let block = digest.block;
                self.record.yes = Some(block);
                self.cast(Kind::Yes(block), actions);
            }
        }
        if (self.record.refused || is_late) && !self.record.skip {
            self.record.skip = true;
            self.cast(Kind::Skip, actions);
        }
    }

    /// A verified digest's justification is a yes certificate for the digest's own block.
    fn lock_allows(&self, digest: &Digest) -> bool {
        let justified = digest.justification.as_ref().map(|certificate| certificate.round());
        self.record.lock.as_ref().is_none_or(|lock| justified >= Some(lock.round()))
    }

    /// **Commit**, first half: passes on a higher yes certificate, and follows it to its round.
    fn pass_on_yes(&mut self, yes: Checked<Certificate>, actions: &mut Vec<Action>) {
        if self.record.best.as_ref().is_some_and(|best| best.round() >= yes.round()) {
            return;
        }
        (self.record.best, self.best) = (Some(yes.shared()), Some(yes.clone()));
        if yes.round() > self.record.round {
            self.enter(yes.shared(), actions);
        } else {
            self.store(actions);
        }
        actions.push(Action::PassOn(yes.shared()));
        self.await_passing_on(actions);
    }

    /// It signs commit only in a step after the certificate has left. Were both to leave together,
    /// a slow disk could hold the certificate back for longer than others wait on closing.
    fn await_passing_on(&mut self, actions: &mut Vec<Action>) {
        if self.record.best.as_ref().is_some_and(|best| best.round() == self.record.round) {
            self.round.commit = CommitStep::PassingOn;
            actions.push(Action::Wait(self.at(), Wait::PassedOn, Duration::ZERO));
        }
    }

    /// **Commit**, second half: signs for this round's yes certificate.
    fn commit(&mut self, actions: &mut Vec<Action>) {
        if (self.round.commit, self.permit) == (CommitStep::Ready, Permit::All)
            && self.record.commit.is_none()
            && let Some(block) = self.record.best.as_ref().and_then(|best| best.approves())
        {
            self.record.commit = Some(block);
            self.cast(Kind::Commit(block), actions);
        }
    }

    /// **Close.** Passes on a skip certificate, and enters the round after it. There it signs no yes
    /// or commit until 2Δv have passed. By then it holds the yes certificate of anybody who signed
    /// commit before seeing the skip.
    fn close(&mut self, skip: &Checked<Certificate>, actions: &mut Vec<Action>) {
        actions.push(Action::PassOn(skip.shared()));
        self.await_closing(skip, actions);
        actions.push(Action::Skipped(skip.statement.at));
        self.enter(skip.shared(), actions);
    }

    fn await_closing(&self, skip: &Certificate, actions: &mut Vec<Action>) {
        actions.push(Action::Wait(skip.statement.at, Wait::Closing, outlast(self.timing.vote * 2)));
    }

    /// **Final.** The driver passes the commit certificate on, and applies its block.
    fn decide(&mut self, commit: Checked<Certificate>, actions: &mut Vec<Action>) {
        self.stage = Stage::Decided(commit.clone());
        actions.push(Action::Decide(commit));
    }

    fn enter(&mut self, opened_by: Arc<Certificate>, actions: &mut Vec<Action>) {
        self.record = entered(std::mem::take(&mut self.record), opened_by);
        self.round = Steps::default();
        // Even if the wait on closing ends before its next permit, its lock must follow until then.
        self.permit = self.held_back(self.permit);
        self.store(actions);
        actions.push(Action::EnterRound);
    }

    fn held_back(&self, permit: Permit) -> Permit {
        match permit {
            Permit::All if self.record.closing.is_some() => Permit::SkipOnly,
            permit => permit,
        }
    }

    /// A yes certificate of an earlier round becomes the lock if it came while the member could not
    /// promise: during a resync, or a wait on closing.
    fn take_permit(&mut self, permit: Permit, actions: &mut Vec<Action>) {
        let before = self.permit;
        self.permit = self.held_back(permit);
        let VoteRecord { round, lock, best, .. } = &mut self.record;
        if (before, self.permit) != (Permit::All, Permit::All)
            && best != lock
            && best.as_ref().is_some_and(|best| best.round() < *round)
        {
            lock.clone_from(best);
            self.store(actions);
        }
    }

    fn end_wait(&mut self, round: Round, wait: Wait) {
        match (wait, self.round.commit) {
            (Wait::Closing, _) => _ = self.record.closing.take_if(|skip| skip.round() == round),
            _ if round != self.record.round => {}
            (Wait::BeforeVote, _) => self.round.vote = self.round.vote.with_delay(),
            (Wait::PassedOn, CommitStep::PassingOn) => self.round.commit = CommitStep::Ready,
            (Wait::PassedOn, _) => {}
        }
    }

    /// No wait outlives a restart, so each begins again.
    fn resume(&mut self, actions: &mut Vec<Action>) {
        if self.record.echoed.is_some() {
            self.await_vote(actions);
        }
        self.await_passing_on(actions);
        if let Some(skip) = &self.record.closing {
            self.await_closing(skip, actions);
        }
    }

    /// A member that closes a round before it has voted at this height signs that skip too, so that
    /// the others do not take it to be down.
    fn show_presence(&mut self, actions: &mut Vec<Action>) {
        if let Some(skip) = &self.record.closing
            && !std::mem::replace(&mut self.has_voted, true)
        {
            actions.push(Action::Second(skip.statement));
        }
    }

    /// The vote must be in the record already.
    fn cast(&mut self, kind: Kind, actions: &mut Vec<Action>) {
        self.has_voted = true;
        self.store(actions);
        actions.push(Action::Vote(Statement { at: self.at(), kind }));
    }

    fn store(&self, actions: &mut Vec<Action>) {
        if !self.is_ahead() {
            actions.push(Action::Store(self.record.clone()));
        }
    }
}

impl VoteStep {
    fn with_body(self) -> Self {
        match self {
            Self::AwaitingBodyAndDelay => Self::AwaitingDelay,
            Self::AwaitingBody => Self::Ready,
            same => same,
        }
    }

    fn with_delay(self) -> Self {
        match self {
            Self::AwaitingBodyAndDelay => Self::AwaitingBody,
            Self::AwaitingDelay => Self::Ready,
            same => same,
        }
    }

    /// A body that was checked ahead is checked again on its final parent.
    fn without_body(self) -> Self {
        match self {
            Self::AwaitingDelay => Self::AwaitingBodyAndDelay,
            Self::Ready => Self::AwaitingBody,
            same => same,
        }
    }
}
