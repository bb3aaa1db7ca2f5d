//! Drives a [`Voter`]: verifies what it is to read, and carries out what it decides.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::Message;
use spchain_proto::{
    Certificate, CertifiedHeader, Checked, Committee, Digest, Evidence, Kind, NodeId, Position,
    Round, Statement,
};

use super::body::Body;
use super::pacemaker::Pacemaker;
use super::view::View;
use super::{fetch, lead};
use crate::context::MemberContext;
use crate::event::Event;
use crate::messages::{
    BeaconMessage, Deadline, LeaderMessage, MemberTimer, RoundMessage, RoundTimer, Turn,
};
use crate::services::Replica;
use crate::shard_member::ledger;
use crate::store::{Record, RecordKey, VoteRecord, Write};
use crate::voter::{self, Action, Input, Permit, Voter, Wait};

pub(crate) struct Driver {
    voter: Voter,
    view: View,
    pacemaker: Pacemaker,
    body: Body,
    /// The votes of this round that it has signed by itself.
    signed: Vec<(Kind, Message)>,
    /// Whether early messages may have become readable.
    has_news: bool,
    /// Concurrent voting: the next height's, on this one's first valid block. It lasts until the
    /// height ends, since what it has read is kept nowhere else.
    ahead: Option<Box<Driver>>,
}

impl Driver {
    fn new(voter: Voter, view: View) -> Self {
        let (pacemaker, body, signed, ahead) = Default::default();
        Self { voter, view, pacemaker, body, signed, has_news: true, ahead }
    }

    /// Starts the height after the ledger's head, or goes on with it from a record.
    pub fn begin(
        replica: &Rc<Replica>,
        committee: Arc<Committee>,
        record: VoteRecord,
        paced_from: Option<Duration>,
        context: &mut MemberContext,
    ) -> Self {
        let is_resumed = record != VoteRecord { height: record.height, ..VoteRecord::default() };
        let best = record
            .best
            .as_ref()
            .and_then(|best| context.verifier().certificate(&committee, best).ok());
        let view = View::new(replica, replica.state(), committee, context);
        let mut driver = Self::new(Voter::new(view.at(), view.timing, record, best), view);
        (driver.pacemaker.paced_from, driver.pacemaker.has_heard_of_a_block) =
            (paced_from, is_resumed);
        driver.open_round(context);
        if is_resumed {
            driver.repeat(&driver.view.committee.ids().clone(), context);
            driver.feed(Input::Resumed, context);
        }
        driver
    }

    /// For one that has worked ahead on the block that is final now.
    pub fn take_over(mut self, paced_from: Option<Duration>, context: &mut MemberContext) -> Self {
        (self.pacemaker.paced_from, self.body.valid) = (paced_from, None);
        self.feed(Input::ParentFinal, context);
        self.open_round(context);
        if self.has_echoed() {
            self.pacemaker.await_body(&self.view, context);
        }
        self
    }

    /// The ledger has moved on to `head`. Returns when this height's last digest came, and the
    /// driver that has worked ahead on that block.
    pub fn finish(
        self,
        head: &CertifiedHeader,
        context: &mut MemberContext,
    ) -> (Option<Duration>, Option<Box<Self>>) {
        let (header, committee) = (&head.header, &self.view.committee);
        if header.height != self.at().height {
            return (None, None);
        }
        let message = Message::Certificate(head.certificate.clone());
        if self.voter.decided().is_none() {
            context.broadcast(committee, message.clone());
        }
        let successors = context.host().tables().committee(header.epoch.next(), header.shard);
        if let (Some(_), Ok(successors)) = (&header.epoch_end, successors) {
            let arrivals = successors.ids().iter().filter(|one| committee.place(**one).is_none());
            context.send_all(arrivals.copied().collect(), message);
        }
        (self.pacemaker.echoed_at, self.ahead.filter(|ahead| ahead.view.parent.head() == header))
    }

    pub fn at(&self) -> Position {
        self.voter.at()
    }

    /// The driver that works ahead, if this is its round.
    pub fn ahead_at(&mut self, at: &Position) -> Option<&mut Self> {
        self.ahead.as_deref_mut().filter(|ahead| ahead.at() == *at)
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
            | self.ahead.as_mut().is_some_and(|ahead| ahead.take_news())
    }

    fn has_echoed(&self) -> bool {
        self.voter.record().echoed.is_some()
    }

    /// For a message of this height. Certificates count at once, whatever their round.
    pub fn is_early(&self, message: &RoundMessage) -> bool {
        let (round, now) = (message.at().round, self.view.round);
        match message {
            RoundMessage::Digest(_) => round > now,
            RoundMessage::Chunks(_) => round > now || (round == now && !self.has_echoed()),
            RoundMessage::Certificate(_) => false,
        }
    }

    /// Reads a message of this height that is not early. Signs nothing.
    pub fn read(&mut self, from: NodeId, message: &RoundMessage, context: &mut MemberContext) {
        let (verifier, view) = (context.verifier(), &self.view);
        self.pacemaker.has_heard_of_a_block |= matches!(message, RoundMessage::Digest(_));
        match message {
            RoundMessage::Digest(digest) if self.voter.wants_digest(digest) => {
                match verifier.digest(&view.committee, view.leader, digest) {
                    Ok((digest, yes)) => self.feed(Input::Digest(digest, yes), context),
                    Err(reason) => context.refuse("digest", from, reason),
                }
            }
            RoundMessage::Certificate(certificate) if self.voter.wants(certificate) => {
                match verifier.certificate(&view.committee, certificate) {
                    Ok(certificate) => self.on_certificate(certificate, context),
                    Err(reason) => context.refuse("certificate", from, reason),
                }
            }
            RoundMessage::Chunks(chunks) if chunks.at.round == view.round => {
                if let Some(digest) = &self.voter.record().echoed {
                    self.body.on_chunks((from, chunks), digest, view, context);
                }
            }
            _ => {}
        }
    }

    pub fn on_certificate(
        &mut self,
        certificate: Checked<Certificate>,
        context: &mut MemberContext,
    ) {
        self.feed(Input::Certificate(certificate), context);
    }

    pub fn on_timer(&mut self, round: Round, timer: RoundTimer, context: &mut MemberContext) {
        match timer {
            RoundTimer::Wait(wait) => {
                self.feed(Input::Elapsed(round, wait), context);
                if wait == Wait::Closing {
                    self.pacemaker.on_closed();
                }
            }
            _ if round != self.view.round => {}
            RoundTimer::BeforeChoosing => self.feed(Input::Lead, context),
            RoundTimer::Transfers => {
                if let Some(digest) = self.awaited_digest() {
                    self.body.ask_for_transfers(&digest, &self.view, context);
                }
            }
            RoundTimer::Deadline(deadline) => self.on_deadline(deadline, context),
        }
    }

    fn on_deadline(&mut self, deadline: Deadline, context: &mut MemberContext) {
        match deadline {
            Deadline::StandBy | Deadline::Digest | Deadline::LastDigest if self.has_echoed() => {}
            Deadline::StandBy => self.pacemaker.stand_by(&self.view, context),
            Deadline::Digest => {
                self.pacemaker.on_no_digest(&self.view, self.voter.best().is_some(), context)
            }
            Deadline::LastDigest => self.pacemaker.miss_deadline(),
            Deadline::Body => {
                self.check_body(context);
                if self.body.valid.is_none() {
                    self.pacemaker.miss_deadline();
                }
            }
            Deadline::Round => {
                if self.pacemaker.is_overdue() {
                    self.pacemaker.report(&self.view, context);
                    self.repeat(&self.view.committee.ids().clone(), context);
                }
                self.pacemaker.on_round_deadline(&self.view, context);
            }
        }
    }

    /// Returns whether the others may have gone on without it.
    pub fn tick(&mut self, context: &mut MemberContext) -> bool {
        // A whole block is many times the size of the little that it may still lack, and holds up
        // the chunks of all who send it. Its certificate may even have come in this very step.
        if self.needs_echoed_block() {
            let is_first = !std::mem::replace(&mut self.body.has_waited_a_tick, true);
            if is_first || (self.body.awaits_transfers && !self.pacemaker.is_late()) {
                return false;
            }
        }
        fetch::needed_block(&self.voter, &self.view, context);
        self.pacemaker.is_overdue() || self.voter.decided().is_some()
    }

    fn needs_echoed_block(&self) -> bool {
        let both = self.voter.needed_block().zip(self.voter.record().echoed.as_ref());
        both.is_some_and(|((needed, _), echoed)| needed == echoed.block)
    }

    /// Lets the voter sign. Returns whether there is more to do: the ledger has moved on, or early
    /// messages have become readable.
    pub fn act(&mut self, permit: Permit, context: &mut MemberContext) -> bool {
        self.check_body(context);
        if self.voter.decided().is_some() {
            return self.apply_decided(context);
        }
        self.feed(Input::Permit(permit), context);
        if permit == Permit::Nothing {
            return false;
        }
        self.pacemaker.pass_over_silence(&self.view, self.has_echoed(), context);
        self.feed(Input::Sign { is_late: self.pacemaker.is_late() }, context);
        self.work_ahead(context);
        if self.body.valid.is_none() && !self.body.awaits_transfers {
            fetch::block_to_lead_after(&self.voter, &self.view, context);
        }
        self.has_news
    }

    /// The echoed one, while its body is still of use.
    fn awaited_digest(&self) -> Option<Arc<Digest>> {
        let record = self.voter.record();
        record.echoed.as_ref().filter(|_| self.body.valid.is_none() && !record.refused).cloned()
    }

    fn check_body(&mut self, context: &mut MemberContext) {
        let Some(digest) = self.awaited_digest() else { return };
        match self.body.check(&digest, &self.view, context) {
            Some(Ok(executed)) => {
                if !self.voter.is_ahead() {
                    lead::prepare_after(&executed, &self.view, context);
                }
                self.feed(Input::ValidBody, context);
            }
            Some(Err(reason)) => {
                self.feed(Input::InvalidBody, context);
                context.refuse("block", self.view.leader, reason);
            }
            None => {}
        }
    }

    fn apply_decided(&mut self, context: &mut MemberContext) -> bool {
        let Some((block, certificate)) = self.voter.needed_block() else { return false };
        let Some(executed) = context.host().find_child(&self.view.replica, block) else {
            // A body that is on its way gets a whole tick.
            if !self.needs_echoed_block() {
                fetch::needed_block(&self.voter, &self.view, context);
            }
            return false;
        };
        ledger::finalize(&self.view.replica, &executed, certificate, context);
        true
    }

    fn work_ahead(&mut self, context: &mut MemberContext) {
        if let Some(ahead) = &mut self.ahead {
            return ahead.check_body(context);
        }
        let (Some(body), committee) = (&self.body.valid, &self.view.committee) else { return };
        let parent = body.state();
        if !lead::may_build_on(parent, context) || parent.metadata().epoch != committee.epoch {
            return;
        }
        let mut view = View::new(&self.view.replica, parent.clone(), committee.clone(), context);
        view.enter(Round(0), context);
        // A leader's pull on seeing its parent may be answered too late, so it begins a height sooner.
        if view.is_successor(context) {
            lead::gather(&view, context);
        }
        self.ahead = Some(Box::new(Self::new(Voter::ahead(view.at(), view.timing), view)));
        self.has_news = true;
    }

    fn open_round(&mut self, context: &mut MemberContext) {
        let at = self.at();
        self.view.enter(at.round, context);
        let (view, leads) = (&self.view, self.view.leader == context.me());
        let highest = view.replica.chain.read().round.max(at.round);
        view.replica.chain.write(context).round = highest;
        context.event(Event::RoundEntered {
            at,
            slot: view.parent.slot(at.round),
            leader: view.leader,
        });
        // A leader that has seen neither a digest nor a yes certificate risks only this round.
        let may_be_locked =
            at.round.0 > 0 && (self.pacemaker.echoed_at.is_some() || self.voter.best().is_some());
        self.pacemaker.open_round(view, leads && may_be_locked, context);
        if at.round.0 == 1 && !may_be_locked && !self.pacemaker.has_heard_of_a_block {
            lead::propose_spare(view, context);
        }
        if leads && !may_be_locked {
            self.feed(Input::Lead, context);
        } else if !leads && let Some(yes) = self.voter.best().filter(|yes| yes.round() < at.round) {
            // If its first copy was lost, the leader would propose against this member's lock.
            context.send(self.view.leader, Message::Certificate(yes.shared()));
        }
        self.has_news = true;
    }

    fn feed(&mut self, input: Input, context: &mut MemberContext) {
        for action in voter::step(&mut self.voter, input) {
            self.carry_out(action, context);
        }
    }

    fn carry_out(&mut self, action: Action, context: &mut MemberContext) {
        let view = &self.view;
        match action {
            Action::Store(record) => self.store(record, context),
            Action::EnterRound => {
                (self.body, self.signed) = Default::default();
                self.open_round(context);
                // A member that lags keeps only a sender's last few digests.
                self.ahead
                    .iter()
                    .for_each(|ahead| ahead.echo_again(self.view.committee.ids(), context));
            }
            Action::Propose(justification) => self.propose(justification, context),
            Action::Echo(digest) => context.broadcast(&view.committee, Message::Digest(digest)),
            Action::AwaitBody => {
                (self.has_news, self.pacemaker.echoed_at) = (true, Some(context.now));
                if !self.voter.is_ahead() {
                    self.pacemaker.await_body(view, context);
                }
            }
            Action::Accuse(digests) => {
                context.keep_evidence(Evidence::Digests { leader: view.leader, digests })
            }
            Action::PassOn(one) => context.broadcast(&view.committee, Message::Certificate(one)),
            Action::Wait(at, wait, length) => {
                context.after(length, MemberTimer::Round(at, RoundTimer::Wait(wait)))
            }
            Action::Vote(statement) => self.vote(statement, context),
            Action::Second(statement) => {
                context.broadcast(&view.committee, context.sign(statement))
            }
            Action::Skipped(at) => {
                if view.replica.chain.read().skipped < Some(at) {
                    view.replica.chain.write(context).skipped = Some(at);
                    let (slot, leader) =
                        (view.parent.slot(at.round), view.leader_of(at.round, context));
                    context.event(Event::Skipped { at, slot, leader });
                }
            }
            Action::Decide(commit) => self.pass_on_commit(&commit, context),
        }
    }

    pub fn store_record(&self, context: &MemberContext) {
        self.store(self.voter.record().clone(), context);
    }

    fn store(&self, record: VoteRecord, context: &MemberContext) {
        let key = RecordKey::Votes(context.me(), self.view.replica.shard);
        context.host().store().write(Write::Record(key, Arc::new(Record::Votes(record))));
    }

    fn propose(
        &mut self,
        justification: Option<Checked<Certificate>>,
        context: &mut MemberContext,
    ) {
        let (at, replica) = (self.at(), &self.view.replica);
        let message = match justification {
            Some(yes)
                if yes
                    .approves()
                    .and_then(|block| context.host().find_child(replica, block))
                    .is_none() =>
            {
                return fetch::needed_block(&self.voter, &self.view, context);
            }
            Some(justification) => LeaderMessage::ProposeAgain { at, justification },
            None => {
                let not_before =
                    self.interval_after(self.pacemaker.paced_from.filter(|_| at.round.0 == 0));
                LeaderMessage::Propose(Turn { at, parent: None, not_before })
            }
        };
        self.feed(Input::Proposed, context);
        context.tell(message);
    }

    fn interval_after(&self, digest: Option<Duration>) -> Duration {
        digest.map_or(Duration::ZERO, |since| since + self.view.timing.interval)
    }

    fn vote(&mut self, statement: Statement, context: &mut MemberContext) {
        context.event(Event::Voted(statement));
        let joint = context.host().unsigned_vote(context.me(), statement);
        let vote = joint.unwrap_or_else(|| self.signed(statement.kind, context));
        context.broadcast(&self.view.committee, vote);
        let signed_for = match statement.kind {
            Kind::Yes(_) => {
                context.tell(BeaconMessage::Voted(statement.at));
                self.body.valid.clone()
            }
            Kind::Commit(block) if self.voter.record().yes != Some(block) => {
                self.view.replica.blocks.read().get(block).cloned()
            }
            Kind::Skip => return self.pacemaker.stand_by(&self.view, context),
            Kind::Commit(_) | Kind::Delay(_) => None,
        };
        lead::propose_after(signed_for, self.interval_after(self.pacemaker.echoed_at), context);
    }

    fn signed(&mut self, kind: Kind, context: &MemberContext) -> Message {
        let signed = self.signed.iter().find(|(signed, _)| *signed == kind);
        signed.map(|(_, vote)| vote.clone()).unwrap_or_else(|| {
            let vote = context.sign(Statement { at: self.at(), kind });
            self.signed.push((kind, vote.clone()));
            vote
        })
    }

    /// Where its yes certificate has gone to all, all are voting commit, and to tell a few is enough.
    /// That still shows everybody that the height before is decided. A host's nodes send as one.
    fn pass_on_commit(&self, commit: &Checked<Certificate>, context: &mut MemberContext) {
        let (all, best) = (self.view.committee.ids(), &self.voter.record().best);
        let is_expected = best.as_ref().is_some_and(|yes| yes.round() == commit.round());
        let to = match is_expected && !self.view.is_shared() {
            true => context.host().sample(all, all.len().isqrt() + 3),
            false => all.clone(),
        };
        context.send_all(to, Message::Certificate(commit.shared()));
    }

    /// Sends again all that another member could need to reach this round and to finish it.
    pub fn repeat(&mut self, to: &Arc<[NodeId]>, context: &mut MemberContext) {
        let record = self.voter.record().clone();
        let head = self.view.replica.ledger().head().map(|head| head.certificate.clone());
        for certificate in head.into_iter().chain(self.voter.certificates_to_repeat()) {
            context.send_all(to.clone(), Message::Certificate(certificate));
        }
        self.echo_again(to, context);
        self.ahead.iter().for_each(|ahead| ahead.echo_again(to, context));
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

    fn echo_again(&self, to: &Arc<[NodeId]>, context: &mut MemberContext) {
        for digest in voter::echoes_to_repeat(&self.voter) {
            context.send_all(to.clone(), Message::Digest(digest.clone()));
        }
    }
}
