//! What a voter is, what it reads and what it does.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Certificate, Checked, Digest, Hash, Kind, Position, Round, Statement, Timing};

use crate::store::VoteRecord;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Voter {
    /// The height's first round.
    pub(super) first: Position,
    pub(super) timing: Timing,
    /// Durable. It is stored before anything that rests on it is sent.
    pub(super) record: VoteRecord,
    /// `record.best`, verified.
    pub(super) best: Option<Checked<Certificate>>,
    pub(super) stage: Stage,
    /// The last one that it was given, and no more than `SkipOnly` while it closes a round.
    pub(super) permit: Permit,
    /// Whether it has signed anything at this height since it started.
    pub(super) has_voted: bool,
    pub(super) round: Steps,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Stage {
    /// Concurrent voting: the parent is not final yet. It echoes and waits, but signs and stores nothing.
    Ahead,
    Voting,
    /// It holds the commit certificate, and signs nothing more.
    Decided(Checked<Certificate>),
}

/// How far each rule has come in this round. After a restart they all begin again.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Steps {
    pub propose: ProposeStep,
    pub vote: VoteStep,
    pub commit: CommitStep,
    pub second_digest: Option<Arc<Digest>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum ProposeStep {
    #[default]
    Idle,
    Choosing,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum VoteStep {
    #[default]
    AwaitingDigest,
    AwaitingBodyAndDelay,
    AwaitingBody,
    AwaitingDelay,
    Ready,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum CommitStep {
    #[default]
    AwaitingCertificate,
    /// This round's yes certificate is on its way out.
    PassingOn,
    Ready,
}

/// What a member may sign at its height.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Permit {
    All,
    /// It may have missed messages: proposals and skips, but neither yes nor commit.
    SkipOnly,
    /// The height is decided, and what the others said of it may be lost.
    Nothing,
}

/// Each counts from when the sends before it have left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Wait {
    /// Δd from the echo.
    BeforeVote,
    /// No time at all from the yes certificate.
    PassedOn,
    /// 2Δv from the skip certificate.
    Closing,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Input {
    /// It has started from a record, and has sent again what that holds.
    Resumed,
    /// For one that has worked ahead.
    ParentFinal,
    /// The round's leader signed it. With it comes its justification.
    Digest(Checked<Digest>, Option<Checked<Certificate>>),
    Certificate(Checked<Certificate>),
    /// The echoed digest's block is valid, and stored.
    ValidBody,
    InvalidBody,
    Elapsed(Round, Wait),
    /// It leads this round, and it is time to choose.
    Lead,
    /// The Leader has taken up its [`Action::Propose`].
    Proposed,
    /// Comes before each `Sign`.
    Permit(Permit),
    /// It has read all that has arrived, and signs what the rules call for. `is_late` is the
    /// pacemaker's word that the round has missed a deadline.
    Sign {
        is_late: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// No later action takes effect until this is durable.
    Store(VoteRecord),
    /// It is in a later round now.
    EnterRound,
    /// The block of this yes certificate, or else a new one. Repeated until [`Input::Proposed`].
    Propose(Option<Checked<Certificate>>),
    Echo(Arc<Digest>),
    /// It needs the echoed digest's block.
    AwaitBody,
    /// The leader has signed both.
    Accuse([Arc<Digest>; 2]),
    /// Sends a certificate to all members.
    PassOn(Arc<Certificate>),
    Wait(Position, Wait, Duration),
    Vote(Statement),
    /// Signs a statement that has its quorum already, so no record is needed.
    Second(Statement),
    Skipped(Position),
    Decide(Checked<Certificate>),
}

impl Voter {
    /// Starts a height, or goes on with it from a record. `best` is the record's, verified.
    pub fn new(
        first: Position,
        timing: Timing,
        mut record: VoteRecord,
        best: Option<Checked<Certificate>>,
    ) -> Self {
        // In a record of format 1, a member stays in a round while it closes.
        if let Some(skip) = record.closing.clone().filter(|skip| skip.round() >= record.round) {
            record = entered(record, skip);
        }
        let permit = if record.closing.is_some() { Permit::SkipOnly } else { Permit::All };
        let (stage, round) = (Stage::Voting, Steps::default());
        Self { first, timing, record, best, stage, permit, has_voted: false, round }
    }

    /// For the height after a block that is still being voted on.
    pub fn ahead(first: Position, timing: Timing) -> Self {
        let record = VoteRecord { height: first.height, ..VoteRecord::default() };
        Self { stage: Stage::Ahead, ..Self::new(first, timing, record, None) }
    }

    pub fn at(&self) -> Position {
        Position { round: self.record.round, ..self.first }
    }

    pub fn record(&self) -> &VoteRecord {
        &self.record
    }

    /// The yes certificate of the highest round.
    pub fn best(&self) -> Option<&Checked<Certificate>> {
        self.best.as_ref()
    }

    pub fn decided(&self) -> Option<&Checked<Certificate>> {
        if let Stage::Decided(certificate) = &self.stage { Some(certificate) } else { None }
    }

    pub fn is_ahead(&self) -> bool {
        self.stage == Stage::Ahead
    }

    /// What it has echoed in this round: the first digest, and a second if there was one.
    pub fn echoes(&self) -> impl Iterator<Item = &Arc<Digest>> {
        self.record.echoed.iter().chain(&self.round.second_digest)
    }

    /// What another member needs to reach this round, to take its lock, and to end the height.
    pub fn certificates_to_repeat(&self) -> impl Iterator<Item = Arc<Certificate>> + use<> {
        let VoteRecord { best, opened_by, .. } = &self.record;
        let opened_by = opened_by.clone().filter(|_| opened_by != best);
        [best.clone(), opened_by, self.decided().map(Checked::shared)].into_iter().flatten()
    }

    /// The block that it must hold to go on: a decided one, or the one that it must propose again.
    pub fn needed_block(&self) -> Option<(Hash, &Checked<Certificate>)> {
        match (self.decided(), &self.best, self.round.propose) {
            (Some(decided), ..) => Some((decided.commits()?, decided)),
            (None, Some(best), ProposeStep::Choosing) => Some((best.approves()?, best)),
            _ => None,
        }
    }

    /// Whether a digest would change something, and is worth verifying: each comes from every member.
    pub fn wants_digest(&self, digest: &Arc<Digest>) -> bool {
        digest.at.round == self.record.round
            && self.round.second_digest.is_none()
            && self.record.echoed.as_ref() != Some(digest)
    }

    /// The same for a certificate.
    pub fn wants(&self, certificate: &Certificate) -> bool {
        let round = certificate.round();
        match certificate.statement.kind {
            _ if !matches!(self.stage, Stage::Voting) => false,
            _ if certificate.commits().is_some() => true,
            Kind::Yes(_) => self.record.best.as_ref().is_none_or(|best| round > best.round()),
            Kind::Skip => round >= self.record.round,
            _ => false,
        }
    }
}

/// The record in the round of a yes certificate, or after that of a skip certificate. The best yes
/// certificate becomes the lock.
pub(super) fn entered(before: VoteRecord, opened_by: Arc<Certificate>) -> VoteRecord {
    let closing = (opened_by.statement.kind == Kind::Skip).then(|| opened_by.clone());
    VoteRecord {
        height: before.height,
        round: if closing.is_some() { opened_by.round().next() } else { opened_by.round() },
        opened_by: Some(opened_by),
        lock: before.best.clone(),
        best: before.best,
        closing,
        ..VoteRecord::default()
    }
}
