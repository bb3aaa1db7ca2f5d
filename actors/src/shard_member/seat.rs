//! A node's place in one shard: it follows the host's ledger, and votes when it may.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::weaken::{self, Hole};
use spchain_proto::{
    Certificate, Epoch, Height, Message, NodeId, Position, Round, ShardId, State, Transfer,
};

use super::census::{self, Census};
use super::early::Early;
use super::recap::{Askers, Recap};
use super::voter::{Licence, Voter};
use super::{Alarm, catch_up, download, position_of};
use crate::context::Context;
use crate::host::{Replica, Shared};
use crate::{Event, Note, Record, RecordKey, Role, VoteRecord, machine, trust};

/// With an operator's word, a member that lost its records votes once its height has stood so long.
const VOUCHED_AFTER_DELTAS: u32 = 20;

pub(super) struct Seat {
    pub shard: ShardId,
    /// The first epoch in which the node is no longer in this shard.
    pub leaves_at: Option<Epoch>,
    replica: Shared,
    taken: Duration,
    /// The ledger's state when last looked, since when, and the first round on top of it.
    state: Arc<State>,
    since: Duration,
    next: Position,
    delta: Duration,
    voter: Option<Voter>,
    /// One that has worked ahead on the present head, until it takes over.
    successor: Option<Box<Voter>>,
    voted_here: bool,
    census: Option<Census>,
    early: Early,
    recap: Option<Recap>,
    courtesy: Option<Recap>,
    askers: Askers,
    /// When it echoed the last digest of the height before.
    last_digest: Option<Duration>,
    /// A peer that spoke of the height after the next, and whether a tick has passed since.
    further: Option<(NodeId, bool)>,
}

fn delta(state: &State, context: &Context) -> Duration {
    context.verifier().params().timing(state.metadata().delta_ms).delta
}

impl Seat {
    pub fn take(shard: ShardId, arriving: bool, context: &mut Context) -> Self {
        let first = context.host().replica(shard).is_none();
        let replica = context.host().occupy(shard, context.me());
        replica.change().catch_up.prefer_snapshot |= first && arriving;
        let state = replica.read().state().clone();
        let mut seat = Self {
            shard,
            leaves_at: None,
            taken: context.now,
            since: context.now,
            next: state.position(Round(0)),
            delta: delta(&state, context),
            voter: None,
            successor: None,
            voted_here: false,
            census: Census::if_needed(shard, context),
            early: Early::default(),
            recap: None,
            courtesy: None,
            askers: Askers::default(),
            last_digest: None,
            further: None,
            replica,
            state,
        };
        seat.try_to_vote(context);
        if seat.voter.is_none() || seat.state.height().0 > 0 {
            catch_up::ask(&mut seat.replica.change(), None, context);
        }
        seat.arm_tick(context);
        seat
    }

    /// A mover stays until the committee after it has a final block.
    pub fn is_finished(&self) -> bool {
        self.leaves_at.is_some_and(|epoch| self.state.head().epoch >= epoch)
    }

    /// For a new member table. The node may have missed messages of the epochs from `missed` on.
    /// A recap that is under way begins again: its answers may have been of an epoch not yet known.
    pub fn recap(&mut self, missed: Option<Epoch>, context: &mut Context) {
        let missed = missed.filter(|from| self.leaves_at.is_none_or(|gone| *from < gone));
        // A ledger that lags has not seen the Δ of all the epochs that the last recap stands for.
        let lags = missed.is_some_and(|from| self.next.epoch.next() < from);
        let open = self.recap.as_ref().filter(|recap| lags || recap.is_open(self.delta));
        if let Some(from) = open.map(|recap| recap.from).or(missed)
            && !weaken::is_open(Hole::NoRecap)
        {
            self.recap = Some(Recap::ask(self.shard, from, context));
        }
        let latest = context.host().tables().latest().epoch;
        if self.askers.is_one_outrun(latest) {
            self.courtesy = Some(Recap::for_another(self.shard, context));
        }
    }

    /// For a seat of a node that may have been asked while it was down.
    pub fn answer_lost_questions(&mut self, context: &Context) {
        self.askers.add_all(self.shard, context);
    }

    fn licence(&self, context: &Context) -> Licence {
        let deaf = |recap: &Recap| recap.from <= self.next.epoch && recap.is_open(self.delta);
        if self.early.is_decided(&self.next) || trust::is_stranded(context.host(), &self.state) {
            Licence::Nothing
        } else if self.recap.iter().chain(&self.courtesy).any(deaf) {
            Licence::NoPromise
        } else {
            Licence::Full
        }
    }

    /// The epoch that the shard is in, if this member is sure of it.
    pub fn present_epoch(&self, context: &Context) -> Option<Epoch> {
        (self.voter.is_some() && self.licence(context) == Licence::Full).then_some(self.next.epoch)
    }

    fn arm_tick(&self, context: &mut Context) {
        context.after(self.delta * 2, machine::Alarm::Member(Alarm::Tick(self.shard, self.taken)));
    }

    /// Moves on to the ledger's head, which this node or another of its host may have advanced.
    fn follow(&mut self, context: &mut Context) {
        if self.replica.read().state().hash() == self.state.hash() {
            return;
        }
        let replica = self.replica.read();
        self.state = replica.state().clone();
        self.next = self.state.position(Round(0));
        (self.since, self.delta) = (context.now, delta(&self.state, context));
        self.early.advance(&self.next);
        self.further = None;
        (self.last_digest, self.successor) = (None, None);
        if let (Some(voter), Some(head)) = (self.voter.take(), replica.ledger().head()) {
            (self.last_digest, self.successor) = voter.finish(head, context);
        }
        let last = replica.last.as_ref().filter(|last| last.block.hash() == self.state.hash());
        if let Some(led) = last.filter(|last| last.head.header.leader == context.me()) {
            context.tell(Role::CrossShardRouter, Note::Led(led.clone()));
        }
        drop(replica);
        self.try_to_vote(context);
    }

    /// Ends the voting of a committee that the member tables show to have handed over.
    pub fn leave_if_stranded(&mut self, context: &Context) {
        self.voter.take_if(|_| trust::is_stranded(context.host(), &self.state));
    }

    fn try_to_vote(&mut self, context: &mut Context) {
        let (host, metadata) = (context.host(), self.state.metadata());
        let tables_known = host.tables().latest().epoch >= metadata.known_epoch();
        let committee = (!trust::is_stranded(host, &self.state))
            .then(|| host.tables().committee(metadata.epoch, self.shard).ok());
        let Some(committee) = committee.flatten().filter(|one| one.place(context.me()).is_some())
        else {
            self.voted_here = false;
            return;
        };
        if self.census.as_ref().is_some_and(|census| census.binds(metadata.epoch)) || !tables_known
        {
            return;
        }
        let stored = host.store().record(RecordKey::Votes(context.me(), self.shard));
        let record = match stored.as_deref() {
            Some(Record::Votes(record)) if record.height > self.next.height => return,
            Some(Record::Votes(record)) if record.height == self.next.height => record.clone(),
            _ => VoteRecord { height: self.next.height, ..VoteRecord::default() },
        };
        if !std::mem::replace(&mut self.voted_here, true) {
            context.event(Event::Seated { shard: self.shard, epoch: metadata.epoch });
        }
        self.census = None;
        let replica = &mut *self.replica.change();
        let voter = match self.successor.take() {
            Some(mut voter) => {
                voter.take_over(self.last_digest, replica, context);
                *voter
            }
            None => Voter::begin(committee, record, self.last_digest, replica, context),
        };
        // A record, even an empty one, tells a later start that this seat needs no census.
        if stored.is_none() {
            voter.save(context);
        }
        self.voter = Some(voter);
    }

    pub fn on_message(&mut self, from: NodeId, message: Message, context: &mut Context) {
        self.follow(context);
        context.verifier().end_upkeep();
        if position_of(&message).is_some() {
            return self.on_round_message(from, message, context);
        }
        let replica = &mut *self.replica.change();
        match message {
            Message::Fill { transfers, .. } => fill(replica, &transfers, context),
            Message::Block(block) => catch_up::on_block(replica, from, &block, context),
            Message::Blocks { blocks, .. } => catch_up::on_blocks(replica, from, &blocks, context),
            Message::Manifest(manifest) => download::on_manifest(replica, from, manifest, context),
            Message::GetPart { height, .. } if self.voter.is_some() => {
                census::answer(replica, from, height, context);
            }
            Message::Part { height, index: census::HEAD_PART, part, .. } => {
                if let Some(census) = &mut self.census {
                    census.on_head(replica, from, (height, part.as_deref()), context);
                }
            }
            Message::Part { height, index, part, .. } => {
                download::on_part(replica, from, (height, index), part, context);
            }
            Message::GetHead { shard } => self.askers.add(shard, from, context),
            _ => {}
        }
    }

    fn on_round_message(&mut self, from: NodeId, message: Message, context: &mut Context) {
        let Some(&at) = position_of(&message) else { return };
        if at.height < self.next.height {
            if let Message::Certificate(certificate) = &message {
                self.replica.change().compare(from, certificate, context);
            }
            return;
        }
        if let Some(voter) = self.voter.as_mut().filter(|_| at.height == self.next.height) {
            let ours = (at.parent, at.epoch) == (self.next.parent, self.next.epoch);
            if ours && voter.is_early(&message) {
                self.keep(from, at, message, context);
            } else if ours {
                voter.read(from, &message, &mut self.replica.change(), context);
            }
            return;
        }
        let is_certificate = matches!(message, Message::Certificate(_));
        if let Some(ahead) = self.voter.as_mut().and_then(|voter| voter.ahead_at(&at))
            && !is_certificate
            && !ahead.is_early(&message)
        {
            return ahead.read(from, &message, &mut self.replica.change(), context);
        }
        // The height that the sender is at. Digests and chunks may be one ahead of it.
        let theirs = match is_certificate {
            true => at.height.plus(is_commit_certificate(&message).into()),
            false => Height(at.height.0.saturating_sub(1)),
        };
        // A voter gives its own commit certificate time to come; everybody else asks at once.
        if theirs > self.next.height.plus(self.voter.is_some().into()) {
            catch_up::ask(&mut self.replica.change(), Some(from), context);
        } else if at.height > self.next.height {
            self.further.get_or_insert((from, false));
        }
        self.keep(from, at, message, context);
    }

    /// Keeps an early certificate that verifies, and what else comes from a member; so the number
    /// of senders is bounded too.
    fn keep(&mut self, from: NodeId, at: Position, message: Message, context: &mut Context) {
        let host = context.host();
        if at.epoch < trust::oldest_committee(host, &self.state) {
            return;
        }
        let Ok(committee) = host.tables().committee(at.epoch, self.shard) else { return };
        match &message {
            Message::Certificate(certificate) if !weaken::is_open(Hole::EvictedCertificates) => {
                let wanted = self.early.wants(certificate);
                match wanted.then(|| host.verifier().certificate(&committee, certificate)) {
                    Some(Ok(certificate)) => {
                        let known = &mut self.replica.change().certified;
                        *known = (at.epoch, at.height).max(*known);
                        self.early.add(certificate);
                    }
                    Some(Err(reason)) => context.refuse("certificate", from, reason),
                    None => {}
                }
            }
            _ if committee.place(from).is_some() => self.early.keep(from, message),
            _ => {}
        }
    }

    pub fn on_alarm(&mut self, alarm: Alarm, context: &mut Context) {
        self.follow(context);
        for recap in self.recap.iter_mut().chain(&mut self.courtesy) {
            recap.on_alarm(self.shard, alarm, self.delta, context);
        }
        self.courtesy.take_if(|courtesy| !courtesy.is_open(self.delta));
        match (alarm, &mut self.voter) {
            (Alarm::Tick(_, taken), _) if taken == self.taken => self.tick(context),
            (Alarm::Rested(_), _) => self.askers.resting = false,
            (Alarm::Round(at, wait), Some(voter)) if at.parent == self.next.parent => {
                voter.on_alarm(at.round, wait, &mut self.replica.change(), context);
            }
            (Alarm::Round(at, wait), Some(voter)) => {
                if let Some(ahead) = voter.ahead_at(&at) {
                    ahead.on_alarm(at.round, wait, &mut self.replica.change(), context);
                }
            }
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        self.arm_tick(context);
        let licence = self.licence(context);
        let replica = &mut *self.replica.change();
        let stuck = self.voter.as_mut().is_none_or(|voter| voter.tick(replica, context));
        let hint = self.further.and_then(|(peer, waited)| waited.then_some(peer));
        self.further = self.further.filter(|_| hint.is_none()).map(|(peer, _)| (peer, true));
        if stuck || hint.is_some() {
            catch_up::ask(replica, hint, context);
        }
        if self.census.as_mut().is_some_and(|census| census.tick(replica, context)) {
            self.census = None;
        }
        if self.voter.is_none() && census::abstains(&self.next, context) {
            // A delay report promises nothing, and the epoch may not end without it.
            context.tell(Role::BeaconCommittee, Note::Position { at: self.next, overdue: false });
            let stands = context.now >= self.since + self.delta * VOUCHED_AFTER_DELTAS;
            // No operator's word undoes a block that this very host knows to be final.
            let is_open = || context.host().store().reached(self.shard) < self.next.height;
            if context.host().is_vouched_for() && stands && licence == Licence::Full && is_open() {
                census::resume(self.next, &self.early.certificates(&self.next), replica, context);
                self.census = None;
            }
        }
    }

    /// Reads everything that is kept for the present round, and only then signs.
    pub fn settle(&mut self, context: &mut Context) {
        if self.voter.is_none() {
            self.follow(context);
            if self.voter.is_none() {
                self.try_to_vote(context);
            }
        }
        loop {
            self.follow(context);
            let licence = self.licence(context);
            let Some(voter) = &mut self.voter else { break };
            if voter.take_news() {
                // A commit certificate first: a member that lagged then passes on nothing else of
                // the heights that it missed, which would hold up its messages of the present one.
                for certificate in self.early.certificates(&self.next) {
                    voter.on_certificate(certificate, &mut self.replica.change(), context);
                }
                for (from, message) in self.early.take() {
                    self.on_round_message(from, message, context);
                }
            } else if !voter.act(licence, &mut self.replica.change(), context) {
                break;
            }
        }
        self.answer_askers(false, context);
    }

    pub fn answer_askers(&mut self, last: bool, context: &mut Context) {
        let Some(askers) = self.askers.take(self.shard, last, &self.replica, context) else {
            return;
        };
        let replica = self.replica.read();
        let mut certificates: Vec<Arc<Certificate>> =
            self.early.highest().map(|one| one.shared()).collect();
        match &mut self.voter {
            Some(voter) => voter.resend(&askers, &replica, context),
            None => {
                certificates.extend(replica.ledger().head().map(|head| head.certificate.clone()))
            }
        }
        for certificate in certificates {
            context.send_all(askers.clone(), Message::Certificate(certificate));
        }
    }
}

fn is_commit_certificate(message: &Message) -> bool {
    matches!(message, Message::Certificate(one) if one.commits().is_some())
}

fn fill(replica: &mut Replica, transfers: &[Transfer], context: &mut Context) {
    let lacking = replica.bodies.lacking(transfers);
    if !lacking.is_empty() {
        let checked: Vec<_> = context.verifier().transfers(&lacking).flatten().collect();
        replica.bodies.add_transfers(&checked);
    }
    replica.wake_if_filled(context);
}
