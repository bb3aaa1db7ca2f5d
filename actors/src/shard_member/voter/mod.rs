//! One member at one height. The six rules are in [`rules`]; this file holds what they work on,
//! the deadlines, and the sending again of what may have been lost.

mod ahead;
mod body;
mod rules;
mod silence;

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::weaken::{self, Hole};
use spchain_proto::{
    Certificate, CertifiedHeader, Checked, Committee, Digest, Executed, Hash, Kind, Message,
    NodeId, Position, Round, State, Statement, Timing,
};

use super::Alarm;
use crate::context::Context;
use crate::host::Replica;
use crate::{Event, Note, Record, RecordKey, Role, VoteRecord, Write, machine};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Wait {
    /// The leader's 4Δv, before it chooses a block in a later round.
    BeforeChoosing,
    /// Δd from the echo.
    BeforeVote,
    /// No time at all, but it counts from when the yes certificate has left.
    PassedOn,
    /// 2Δv from the skip certificate.
    Closing,
    /// For transfers that are on their way anyway, before a peer is asked for them.
    Transfers,
    /// For a digest, before the next round's leader gets ready.
    StandBy,
    /// The one for a leader that need not wait before it chooses, and the one for any.
    DigestDeadline,
    LastDigestDeadline,
    BodyDeadline,
    RoundDeadline,
}

/// What a member may sign at its height.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Licence {
    Full,
    /// It may have missed messages: proposals and skips, but neither yes nor commit.
    NoPromise,
    /// The height is decided, and what the others said of it may be lost.
    Nothing,
}

pub(super) struct Voter {
    parent: Arc<State>,
    committee: Arc<Committee>,
    timing: Timing,
    /// Durable. It is saved before anything that rests on it is sent.
    record: VoteRecord,
    round: RoundState,
    /// `record.best`, verified.
    best: Option<Checked<Certificate>>,
    /// A commit certificate whose block it does not hold yet.
    decided: Option<Checked<Certificate>>,
    /// Whether early messages may have become readable.
    news: bool,
    /// Whether it could sign neither yes nor commit when it last acted.
    deaf: bool,
    /// When it last echoed: at this height, and at the one before.
    echoed_at: Option<Duration>,
    paced_from: Option<Duration>,
    /// Whether anybody has sent it a digest for this height, right or not.
    has_heard_of_a_block: bool,
    /// Whether it has voted at this height, and whether a wait on closing has ended there.
    has_voted: bool,
    has_closed: bool,
    /// The next height's, while this one is decided; and whether this is such a one.
    ahead: Option<Box<Voter>>,
    is_ahead: bool,
}

/// What it need not remember of a round after a restart.
#[derive(Default)]
struct RoundState {
    leader: NodeId,
    /// How much its deadlines have grown.
    failures: u32,
    /// It leads, has waited, and has not chosen yet.
    must_choose: bool,
    second_digest: Option<Arc<Digest>>,
    waited_since_echo: bool,
    /// This round's yes certificate has left for the other members.
    passed_on: bool,
    relayed: bool,
    /// The echoed digest's block, once it is valid and stored.
    body: Option<Arc<Executed>>,
    awaits_transfers: bool,
    /// Whether it has needed the echoed digest's block at a tick before.
    has_waited_a_tick: bool,
    times_asked: u32,
    has_judged_leader: bool,
    stands_by: bool,
    missed_deadline: bool,
    overdue: bool,
    /// The votes that it has signed since it started.
    signed: Vec<(Kind, Message)>,
}

impl Voter {
    fn new(
        parent: Arc<State>,
        committee: Arc<Committee>,
        record: VoteRecord,
        context: &Context,
    ) -> Self {
        let verifier = context.verifier();
        Self {
            timing: verifier.params().timing(parent.metadata().delta_ms),
            best: record.best.as_ref().and_then(|best| verifier.certificate(&committee, best).ok()),
            round: RoundState::default(),
            decided: None,
            news: true,
            deaf: false,
            echoed_at: None,
            paced_from: None,
            has_heard_of_a_block: false,
            has_voted: false,
            has_closed: false,
            ahead: None,
            is_ahead: false,
            parent,
            committee,
            record,
        }
    }

    /// Starts a height, or goes on with it from a record.
    pub fn begin(
        committee: Arc<Committee>,
        mut record: VoteRecord,
        paced_from: Option<Duration>,
        replica: &mut Replica,
        context: &mut Context,
    ) -> Self {
        let resumed = record != VoteRecord { height: record.height, ..VoteRecord::default() };
        // In a record of format 1, a member stays in a round while it closes.
        if let Some(skip) = record.closing.clone().filter(|skip| skip.round() >= record.round) {
            record = rules::entered(record, skip);
        }
        let mut voter = Self::new(replica.state().clone(), committee, record, context);
        (voter.paced_from, voter.has_heard_of_a_block) = (paced_from, resumed);
        voter.open_round(RoundState::default(), replica, context);
        if resumed {
            voter.resend(&voter.committee.ids().clone(), replica, context);
            if voter.record.echoed.is_some() {
                voter.await_body(context);
            }
            voter.await_passing_on(context);
            if let Some(closing) = &voter.record.closing {
                voter.wait_to_close(closing.round(), context);
            }
        }
        voter
    }

    /// The ledger has moved on to `head`. Returns when this height's last digest came, and the
    /// voter that has worked ahead on that block.
    pub fn finish(
        self,
        head: &CertifiedHeader,
        context: &mut Context,
    ) -> (Option<Duration>, Option<Box<Self>>) {
        let header = &head.header;
        if header.height != self.record.height {
            return (None, None);
        }
        let message = Message::Certificate(head.certificate.clone());
        if self.decided.is_none() {
            context.broadcast(&self.committee, message.clone());
        }
        let successors = context.host().tables().committee(header.epoch.next(), header.shard);
        if let (Some(_), Ok(successors)) = (&header.epoch_end, successors) {
            let arrivals =
                successors.ids().iter().filter(|one| self.committee.place(**one).is_none());
            context.send_all(arrivals.copied().collect(), message);
        }
        (self.echoed_at, self.ahead.filter(|ahead| ahead.parent.head() == header))
    }

    fn at(&self) -> Position {
        self.parent.position(self.record.round)
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.news) | self.ahead.as_mut().is_some_and(|ahead| ahead.take_news())
    }

    /// For a message of this height. Certificates count at once, whatever their round.
    pub fn is_early(&self, message: &Message) -> bool {
        let round = self.record.round;
        match message {
            Message::Digest(digest) => digest.at.round > round,
            Message::Chunks(chunks) => {
                chunks.at.round > round
                    || (chunks.at.round == round && self.record.echoed.is_none())
            }
            _ => false,
        }
    }

    /// Reads a message of this height that is not early. Signs nothing.
    pub fn read(
        &mut self,
        from: NodeId,
        message: &Message,
        replica: &mut Replica,
        context: &mut Context,
    ) {
        let round = self.record.round;
        self.has_heard_of_a_block |= matches!(message, Message::Digest(_));
        let outcome = match message {
            Message::Digest(digest) if digest.at.round == round => {
                self.echo(digest, replica, context).map_err(|reason| ("digest", reason))
            }
            Message::Certificate(certificate) if self.wants(certificate) => {
                let checked = context.verifier().certificate(&self.committee, certificate);
                let taken = checked.map(|checked| self.on_certificate(checked, replica, context));
                taken.map_err(|reason| ("certificate", reason))
            }
            Message::Chunks(chunks) if chunks.at.round == round => {
                return self.on_chunks(from, chunks, replica, context);
            }
            _ => return,
        };
        if let Err((what, reason)) = outcome {
            context.refuse(what, from, reason);
        }
    }

    /// Signs what the rules call for. Returns whether there is more to do: the ledger has moved on,
    /// or early messages have become readable.
    pub fn act(&mut self, licence: Licence, replica: &mut Replica, context: &mut Context) -> bool {
        self.check_body(replica, context);
        if self.decided.is_some() {
            return self.apply_final(replica, context);
        }
        let may_promise = licence == Licence::Full && self.record.closing.is_none();
        if std::mem::replace(&mut self.deaf, !may_promise) || self.deaf {
            self.lock_on_what_it_missed(context);
        }
        if licence == Licence::Nothing {
            return false;
        }
        self.propose(replica, context);
        self.pass_over_silence(replica, context);
        self.vote(may_promise, context);
        if may_promise {
            self.commit(replica, context);
        }
        self.show_presence(context);
        self.work_ahead(replica, context);
        self.fetch_to_lead(replica, context);
        self.news
    }

    fn open_round(&mut self, so_far: RoundState, replica: &mut Replica, context: &mut Context) {
        let (at, round) = (self.at(), self.record.round);
        let leader = self.parent.leader(context.verifier().params(), &self.committee, round);
        // A leader that has seen neither a digest nor a yes certificate risks only this round.
        let may_be_locked = round.0 > 0 && (self.echoed_at.is_some() || self.best.is_some());
        let must_choose = leader == context.me() && !may_be_locked;
        let failures = self.failures(replica, context);
        self.round = RoundState { leader, must_choose, failures, ..so_far };
        self.news = true;
        replica.round = replica.round.max(round);
        context.event(Event::RoundEntered { at, slot: self.parent.slot(round), leader });
        self.tell_position(context);

        // An epoch's first leader may be a mover, which has the state block to fetch first.
        let after_reshuffle = self.parent.head().epoch_end.is_some();
        let paced_as = Round(after_reshuffle.into());
        // The first leader may be waiting for the block interval to pass.
        let due = self.paced_from.unwrap_or(context.now) + self.timing.interval;
        let is_paced = round.0 == 0 && self.parent.height().0 > 0;
        let pause = if is_paced { due.saturating_sub(context.now) } else { Duration::ZERO };
        self.wait(
            pause + self.timing.digest_deadline(paced_as, failures),
            Wait::DigestDeadline,
            context,
        );
        self.wait(
            pause + self.timing.round_deadline(paced_as, failures) + self.time_to_choose(),
            Wait::RoundDeadline,
            context,
        );
        if leader == context.me() && may_be_locked {
            self.wait(self.timing.vote * 4, Wait::BeforeChoosing, context);
        }
        if self.leads(round.next(), context) {
            self.wait(pause + self.timing.delta, Wait::StandBy, context);
        }
        // Pulling batches takes a round trip. A leader pulls once more if it has the time, and with
        // no work ahead, the next height's leader begins now.
        let params = context.verifier().params();
        let has_time = round.0 == 0 && (!pause.is_zero() || self.paced_from.is_none());
        if (leader == context.me() && has_time)
            || (!params.concurrent_voting
                && self.parent.likely_successor(params, &self.committee, round) == context.me())
        {
            context.tell(Role::CrossShardRouter, Note::Gather(at.shard));
        }
    }

    /// What a leader may wait before it chooses, grown as the deadlines are.
    fn time_to_choose(&self) -> Duration {
        let waits = Timing { body: self.timing.vote * 4, ..self.timing };
        if self.record.round.0 == 0 {
            Duration::ZERO
        } else {
            waits.body_deadline(self.round.failures)
        }
    }

    fn leads(&self, round: Round, context: &Context) -> bool {
        self.parent.leader(context.verifier().params(), &self.committee, round) == context.me()
    }

    fn tell_position(&self, context: &mut Context) {
        for role in [Role::VoteCollector, Role::BeaconCommittee] {
            context.tell(role, Note::Position { at: self.at(), overdue: self.round.overdue });
        }
    }

    fn wait(&self, after: Duration, wait: Wait, context: &mut Context) {
        context.after(after, machine::Alarm::Member(Alarm::Round(self.at(), wait)));
    }

    pub fn on_alarm(
        &mut self,
        round: Round,
        wait: Wait,
        replica: &mut Replica,
        context: &mut Context,
    ) {
        match wait {
            Wait::Closing => self.end_closing(round),
            _ if round != self.record.round => {}
            Wait::BeforeChoosing => self.round.must_choose = true,
            Wait::BeforeVote => self.round.waited_since_echo = true,
            Wait::PassedOn => self.round.passed_on = true,
            Wait::Transfers => self.ask_for_transfers(replica, context),
            Wait::StandBy | Wait::DigestDeadline | Wait::LastDigestDeadline
                if self.record.echoed.is_some() => {}
            Wait::StandBy => self.stand_by(context),
            // A leader that waits has passed on a digest or a yes certificate.
            Wait::DigestDeadline
                if round.0 > 0 && (self.has_heard_of_a_block || self.best.is_some()) =>
            {
                self.wait(self.time_to_choose(), Wait::LastDigestDeadline, context);
            }
            Wait::DigestDeadline | Wait::LastDigestDeadline => self.round.missed_deadline = true,
            Wait::BodyDeadline => {
                self.check_body(replica, context);
                self.round.missed_deadline |= self.round.body.is_none();
            }
            Wait::RoundDeadline => {
                if self.round.overdue {
                    self.tell_position(context);
                    self.resend(&self.committee.ids().clone(), replica, context);
                }
                (self.round.missed_deadline, self.round.overdue) = (true, true);
                self.wait(self.timing.request_timeout() * 2, Wait::RoundDeadline, context);
            }
        }
    }

    /// Returns whether the others may have gone on without it.
    pub fn tick(&mut self, replica: &mut Replica, context: &mut Context) -> bool {
        // A whole block is many times the size of the little that it may still lack, and holds up
        // the chunks of all who send it. Its certificate may even have come in this very step.
        if self.record.echoed.as_ref().is_some_and(|digest| self.needs(digest.block)) {
            let first_tick = !std::mem::replace(&mut self.round.has_waited_a_tick, true);
            if first_tick || (self.round.awaits_transfers && !self.round.missed_deadline) {
                return false;
            }
        }
        self.fetch_needed_block(replica, context);
        self.round.overdue || self.decided.is_some()
    }

    /// Sends again all that another member could need to reach this round and to finish it.
    pub fn resend(&mut self, to: &Arc<[NodeId]>, replica: &Replica, context: &mut Context) {
        let record = self.record.clone();
        let head = replica.ledger().head().map(|head| head.certificate.clone());
        let opened_by = record.opened_by.filter(|opened| Some(opened) != record.best.as_ref());
        let decided = self.decided.as_ref().map(Checked::shared);
        for certificate in [head, record.best, opened_by, decided].into_iter().flatten() {
            context.send_all(to.clone(), Message::Certificate(certificate));
        }
        self.echo_again(to, context);
        self.echo_ahead_again(to, context);
        let votes = [
            record.yes.map(Kind::Yes),
            record.skip.then_some(Kind::Skip),
            record.commit.map(Kind::Commit),
        ];
        for kind in votes.into_iter().flatten() {
            let vote = self.signed(kind, context);
            context.send_all(to.clone(), vote);
        }
    }

    fn echo_again(&self, to: &Arc<[NodeId]>, context: &mut Context) {
        for digest in self.record.echoed.iter().chain(&self.round.second_digest) {
            context.send_all(to.clone(), Message::Digest(digest.clone()));
        }
    }

    fn echo_ahead_again(&self, to: &Arc<[NodeId]>, context: &mut Context) {
        if let Some(ahead) =
            self.ahead.as_ref().filter(|_| !weaken::is_open(Hole::AheadNotRepeated))
        {
            ahead.echo_again(to, context);
        }
    }

    pub fn save(&self, context: &Context) {
        if self.is_ahead {
            return;
        }
        let key = RecordKey::Votes(context.me(), self.parent.shard());
        context
            .host()
            .store()
            .write(Write::Record(key, Arc::new(Record::Votes(self.record.clone()))));
    }

    /// The vote must be in the record already.
    fn cast(&mut self, kind: Kind, context: &mut Context) {
        self.has_voted = true;
        self.save(context);
        let statement = Statement { at: self.at(), kind };
        context.event(Event::Voted(statement));
        let vote = context.leave_to_host(statement).unwrap_or_else(|| self.signed(kind, context));
        context.broadcast(&self.committee, vote);
    }

    fn signed(&mut self, kind: Kind, context: &Context) -> Message {
        let signed = self.round.signed.iter().find(|(signed, _)| *signed == kind);
        signed.map(|(_, vote)| vote.clone()).unwrap_or_else(|| {
            let vote = context.sign(Statement { at: self.at(), kind });
            self.round.signed.push((kind, vote.clone()));
            vote
        })
    }

    /// The block that it must hold to go on: a decided one, or the one that it must propose again.
    fn needed_block(&self) -> Option<(Hash, &Checked<Certificate>)> {
        match (&self.decided, &self.best) {
            (Some(decided), _) => Some((decided.commits()?, decided)),
            (None, Some(best)) if self.round.must_choose => Some((best.approves()?, best)),
            _ => None,
        }
    }

    fn needs(&self, block: Hash) -> bool {
        self.needed_block().is_some_and(|(needed, _)| needed == block)
    }
}

/// Whether work on a child of this state may start before it is final.
fn may_build_on(state: &State, context: &Context) -> bool {
    context.verifier().params().concurrent_voting
        && context.host().tables().latest().epoch >= state.metadata().known_epoch()
}
