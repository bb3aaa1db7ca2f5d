//! A node's place in one shard: it follows the host's ledger, and says when the node may vote.

use std::time::Duration;

use spchain_proto::internal::{Stage, Status};
use spchain_proto::{Epoch, NodeId, ShardId};

use super::consensus::Consensus;
use super::head::Head;
use super::resync::Resyncs;
use super::{amnesia, fence, status, sync};
use crate::context::MemberContext;
use crate::event::Event;
use crate::messages::{BeaconMessage, MemberTimer, Progress, RoundMessage, RouterMessage};
use crate::services::{Arrival, Replica};
use crate::store::{Amnesia, Record, RecordKey, VoteRecord};
use crate::voter::Permit;

/// With an operator's word, a member that lost its records votes once its height has stood so long.
const VOUCHED_AFTER_DELTAS: u32 = 20;

pub(super) struct Membership {
    began: Duration,
    /// The first epoch in which the node is no longer in this shard.
    leaves_at: Option<Epoch>,
    /// Whether it has reported that it votes here.
    is_announced: bool,
    head: Head,
    consensus: Consensus,
    resyncs: Resyncs,
    /// While it has no record of votes in this shard, because it lost them.
    amnesia: Option<Amnesia>,
    /// What it has last told the shard. A member that has been there all along need say nothing.
    told: Option<Stage>,
}

impl Membership {
    pub fn begin(shard: ShardId, is_arriving: bool, context: &mut MemberContext) -> Self {
        let is_first = context.host().replica(shard).is_none();
        let replica = context.host().occupy(shard, context.me(), context);
        if is_first && is_arriving {
            let mut sync = replica.sync.write(context);
            (sync.prefer_snapshot, sync.arrival) = (true, Some(Arrival::default()));
            sync.stage = Some(Stage::Fetching);
        }
        // A nonce of an earlier life says nothing of this one.
        fence::raise(&replica, context);
        let mut membership = Self {
            began: context.now,
            leaves_at: None,
            is_announced: false,
            head: Head::of(replica, context),
            consensus: Consensus::default(),
            resyncs: Resyncs::default(),
            amnesia: amnesia::of(shard, context),
            told: (!is_arriving).then_some(Stage::Following),
        };
        membership.try_to_vote(context);
        membership.tell_status(false, context);
        if !membership.consensus.is_voting() || membership.head.state.height().0 > 0 {
            sync::ask(membership.replica(), None, context);
        }
        membership.arm_tick(context);
        membership
    }

    pub fn shard(&self) -> ShardId {
        self.head.next.shard
    }

    pub fn replica(&self) -> &Replica {
        &self.head.replica
    }

    /// A mover stays until the committee after it has a final block.
    pub fn is_finished(&self) -> bool {
        self.leaves_at.is_some_and(|epoch| self.head.state.head().epoch >= epoch)
    }

    /// For a new member table. The node may have missed messages of the epochs from `missed` on.
    pub fn on_table(
        &mut self,
        leaves_at: Option<Epoch>,
        (missed, has_dropped): (Option<Epoch>, bool),
        context: &mut MemberContext,
    ) {
        self.leaves_at = leaves_at;
        if context.host().is_stranded(&self.head.state) {
            self.consensus.stop_voting();
        }
        let missed = missed.filter(|from| leaves_at.is_none_or(|gone| *from < gone));
        self.resyncs.on_table((missed, has_dropped), &self.head, context);
    }

    fn permit(&self, context: &MemberContext) -> Permit {
        if self.consensus.early.is_decided(&self.head.next)
            || context.host().is_stranded(&self.head.state)
        {
            Permit::Nothing
        } else if self.resyncs.are_open(&self.head, context) {
            Permit::SkipOnly
        } else {
            Permit::All
        }
    }

    /// The epoch that the shard is in, if this member is sure of it.
    pub fn present_epoch(&self, context: &MemberContext) -> Option<Epoch> {
        let is_sure = self.consensus.is_voting() && self.permit(context) == Permit::All;
        is_sure.then_some(self.head.next.epoch)
    }

    /// Moves on to the ledger's head.
    pub fn follow(&mut self, context: &mut MemberContext) {
        if !self.head.is_stale() {
            return;
        }
        self.head = Head::of(self.head.replica.clone(), context);
        self.consensus.advance(&self.head, context);
        let last = self.replica().chain.read().last.clone();
        let last = last.filter(|last| last.block.hash() == self.head.state.hash());
        if let Some(led) = last.filter(|last| last.head.header.leader == context.me()) {
            context.tell(RouterMessage::Led(led));
        }
        self.try_to_vote(context);
    }

    fn try_to_vote(&mut self, context: &mut MemberContext) {
        let (host, metadata, next) = (context.host(), self.head.state.metadata(), self.head.next);
        let committee = host.tables().committee(next.epoch, next.shard).ok();
        let Some(committee) = committee
            .filter(|one| one.place(context.me()).is_some() && !host.is_stranded(&self.head.state))
        else {
            self.is_announced = false;
            return;
        };
        if self.amnesia.is_some_and(|amnesia| amnesia.binds(next.epoch))
            && fence::is_passed(self.replica(), context)
        {
            self.amnesia = None;
            amnesia::end(&self.head, context);
        }
        if self.amnesia.is_some_and(|amnesia| amnesia.binds(next.epoch))
            || host.tables().latest().epoch < metadata.known_epoch()
        {
            return;
        }
        let stored = host.store().record(RecordKey::Votes(context.me(), next.shard));
        let record = match stored.as_deref() {
            Some(Record::Votes(record)) if record.height > next.height => return,
            Some(Record::Votes(record)) if record.height == next.height => record.clone(),
            _ => VoteRecord { height: next.height, ..VoteRecord::default() },
        };
        if !std::mem::replace(&mut self.is_announced, true) {
            context.event(Event::Seated { shard: next.shard, epoch: next.epoch });
        }
        self.amnesia = None;
        let driver = self.consensus.start_voting(&self.head, committee, record, context);
        // A record, even an empty one, tells a later start that this membership has forgotten nothing.
        if stored.is_none() {
            driver.store_record(context);
        }
    }

    pub fn on_round(&mut self, from: NodeId, message: RoundMessage, context: &mut MemberContext) {
        self.consensus.read(from, message, &self.head, context);
    }

    pub fn owe_resync(&mut self, asker: NodeId, context: &MemberContext) {
        self.resyncs.askers.add(self.shard(), asker, context);
    }

    /// For a node that may have been asked while it was down.
    pub fn owe_resync_to_all(&mut self, context: &MemberContext) {
        self.resyncs.askers.add_all(self.shard(), context);
    }

    /// With `is_last`, the membership is about to end.
    pub fn give_resyncs(&mut self, is_last: bool, context: &mut MemberContext) {
        if let Some(askers) =
            self.resyncs.askers.take(self.shard(), is_last, &self.head.replica, context)
        {
            self.consensus.repeat(&askers, &self.head, context);
        }
    }

    /// When its stage changes, and with `again` for as long as its votes do not say it all.
    fn tell_status(&mut self, again: bool, context: &mut MemberContext) {
        let stage = status::stage(&self.head.replica, context);
        if !again && self.told == Some(stage) {
            return;
        }
        let needs_fence = self.amnesia.is_some() || self.resyncs.are_open(&self.head, context);
        let nonce = fence::nonce(self.replica(), context).filter(|_| needs_fence);
        let is_quiet =
            stage == Stage::Following && (self.consensus.is_voting() || self.leaves_at.is_some());
        if self.told.replace(stage) != Some(stage) || nonce.is_some() || !is_quiet {
            status::tell(Status { shard: self.shard(), stage, nonce }, context);
        }
    }

    pub fn on_timer(&mut self, timer: MemberTimer, context: &mut MemberContext) {
        self.resyncs.on_timer(timer, &self.head, context);
        match timer {
            MemberTimer::Tick(_, began) if began == self.began => self.tick(context),
            MemberTimer::Round(at, timer) => self.consensus.on_timer(at, timer, context),
            MemberTimer::Tick(..) | MemberTimer::Resync(..) | MemberTimer::Rested(_) => {}
        }
    }

    fn arm_tick(&self, context: &mut MemberContext) {
        context.after(self.head.delta * 2, MemberTimer::Tick(self.shard(), self.began));
    }

    fn tick(&mut self, context: &mut MemberContext) {
        self.arm_tick(context);
        self.replica().presence.fill().expire(context.now);
        sync::close_broken_answers(self.replica(), context);
        self.tell_status(true, context);
        let (permit, host, head) = (self.permit(context), context.host(), &self.head);
        self.consensus.tick(head, context);
        if !self.consensus.is_voting() && host.abstains(context.me(), &head.next) {
            amnesia::report_a_stall(head, context);
            // A delay report promises nothing, and the epoch may not end without it.
            context.tell(BeaconMessage::Progress(Progress { at: head.next, overdue: false }));
            let stands = context.now >= head.since + head.delta * VOUCHED_AFTER_DELTAS;
            // No operator's word undoes a block that this very host knows to be final.
            let is_open = || host.store().reached(head.next.shard) < head.next.height;
            if host.is_vouched_for() && stands && permit == Permit::All && is_open() {
                let said = self.consensus.early.certificates(&head.next);
                amnesia::resume(head.next, &said, &head.replica, context);
                self.amnesia = None;
            }
        }
    }

    /// Reads everything that is kept for the present round, and only then signs.
    pub fn settle(&mut self, context: &mut MemberContext) {
        if !self.consensus.is_voting() {
            self.follow(context);
            if !self.consensus.is_voting() {
                self.try_to_vote(context);
            }
        }
        loop {
            self.follow(context);
            if !self.consensus.proceed(self.permit(context), &self.head, context) {
                break;
            }
        }
        self.give_resyncs(false, context);
        self.tell_status(false, context);
    }
}
