//! A node's place in one shard: it follows the host's ledger, and votes when it may.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Epoch, Message, NodeId, Position, Round, ShardId, State, Transfer};

use super::census::Census;
use super::early::Early;
use super::voter::Voter;
use super::{Alarm, catch_up, download, position_of};
use crate::context::Context;
use crate::host::Replica;
use crate::{Event, Note, Record, RecordKey, Role, VoteRecord, machine};

pub(super) struct Seat {
    pub shard: ShardId,
    /// The first epoch in which the node is no longer in this shard.
    pub leaves_at: Option<Epoch>,
    replica: Rc<RefCell<Replica>>,
    taken: Duration,
    /// The ledger's state when last looked, and the first round on top of it.
    state: Arc<State>,
    next: Position,
    voter: Option<Voter>,
    voted_here: bool,
    census: Option<Census>,
    early: Early,
    /// When it echoed the last digest of the height before.
    last_digest: Option<Duration>,
    /// A peer that spoke of the height after the next, and whether a tick has passed since.
    ahead: Option<(NodeId, bool)>,
}

impl Seat {
    pub fn take(shard: ShardId, arriving: bool, context: &mut Context) -> Self {
        let first = context.host().replica(shard).is_none();
        let replica = context.host().occupy(shard, context.me());
        replica.borrow_mut().catch_up.prefer_snapshot |= first && arriving;
        let state = replica.borrow().state().clone();
        let mut seat = Self {
            shard,
            leaves_at: None,
            taken: context.now,
            next: state.position(Round(0)),
            voter: None,
            voted_here: false,
            census: Census::if_needed(shard, context),
            early: Early::default(),
            last_digest: None,
            ahead: None,
            replica,
            state,
        };
        seat.try_to_vote(context);
        if seat.voter.is_none() || seat.state.height().0 > 0 {
            catch_up::ask(&mut seat.replica.borrow_mut(), None, context);
        }
        seat.arm_tick(context);
        seat
    }

    /// A mover stays until the committee after it has a final block.
    pub fn is_finished(&self) -> bool {
        self.leaves_at.is_some_and(|epoch| self.state.head().epoch >= epoch)
    }

    fn arm_tick(&self, context: &mut Context) {
        let timing = context.verifier().params().timing(self.state.book().delta_ms);
        context
            .after(timing.delta * 2, machine::Alarm::Member(Alarm::Tick(self.shard, self.taken)));
    }

    /// Moves on to the ledger's head, which this node or another of its host may have advanced.
    fn follow(&mut self, context: &mut Context) {
        if Arc::ptr_eq(self.replica.borrow().state(), &self.state) {
            return;
        }
        let replica = self.replica.borrow();
        self.state = replica.state().clone();
        self.next = self.state.position(Round(0));
        self.ahead = None;
        self.last_digest = None;
        if let (Some(voter), Some(head)) = (self.voter.take(), replica.ledger.head()) {
            self.last_digest = voter.finish(head, context);
        }
        let last = replica.last.as_ref().filter(|last| last.block.hash() == self.state.hash());
        if let Some(led) = last.filter(|last| last.head.header.leader == context.me()) {
            context.tell(Role::CrossShardRouter, Note::Led(led.clone()));
        }
        drop(replica);
        self.try_to_vote(context);
    }

    fn try_to_vote(&mut self, context: &mut Context) {
        let (host, book) = (context.host(), self.state.book());
        let tables_known = host.tables().latest().epoch >= book.known_epoch();
        let committee = host.tables().committee(book.epoch, self.shard).ok();
        let Some(committee) = committee.filter(|one| one.place(context.me()).is_some()) else {
            self.voted_here = false;
            return;
        };
        if self.census.as_ref().is_some_and(|census| census.binds(book.epoch)) || !tables_known {
            return;
        }
        let stored = host.store().record(RecordKey::Votes(context.me(), self.shard));
        let record = match stored.as_deref() {
            Some(Record::Votes(record)) if record.height > self.next.height => return,
            Some(Record::Votes(record)) if record.height == self.next.height => record.clone(),
            _ => VoteRecord { height: self.next.height, ..VoteRecord::default() },
        };
        if !std::mem::replace(&mut self.voted_here, true) {
            context.event(Event::Seated { shard: self.shard, epoch: book.epoch });
        }
        self.census = None;
        let replica = &mut self.replica.borrow_mut();
        self.voter = Some(Voter::begin(committee, record, self.last_digest, replica, context));
    }

    pub fn on_message(&mut self, from: NodeId, message: Message, context: &mut Context) {
        self.follow(context);
        if position_of(&message).is_some() {
            return self.on_round_message(from, message, context);
        }
        let replica = &mut *self.replica.borrow_mut();
        match message {
            Message::Fill { transfers, .. } => fill(replica, &transfers, context),
            Message::Block(block)
                if self.voter.as_ref().is_some_and(|one| one.needs(block.hash())) =>
            {
                match replica.accept(context.host(), &block) {
                    Ok(_) => replica.wake(context),
                    Err(reason) => context.refuse("block", from, reason),
                }
            }
            Message::Blocks { blocks, .. } => catch_up::on_blocks(replica, from, &blocks, context),
            Message::Manifest(manifest) => download::on_manifest(replica, from, manifest, context),
            Message::Part { height, index, part, .. } => {
                download::on_part(replica, from, (height, index), part, context);
            }
            // Only a member whose ledger is as far as its own votes can vouch for the head.
            Message::GetHead { shard } if self.voter.is_some() => {
                context.send(from, Message::Head { shard, head: replica.ledger.head().cloned() });
            }
            Message::Head { head, .. } => {
                if let Some(census) = &mut self.census {
                    census.on_head(replica, from, head, context);
                }
            }
            _ => {}
        }
    }

    fn on_round_message(&mut self, from: NodeId, message: Message, context: &mut Context) {
        let Some(&at) = position_of(&message) else { return };
        if at.height < self.next.height {
            if let Message::Certificate(certificate) = &message {
                self.replica.borrow_mut().compare(certificate, context);
            }
            return;
        }
        if let Some(voter) = self.voter.as_mut().filter(|_| at.height == self.next.height) {
            let ours = (at.parent, at.epoch) == (self.next.parent, self.next.epoch);
            if ours && voter.is_early(&message) {
                self.keep(from, at, message, context);
            } else if ours {
                voter.read(from, &message, &mut self.replica.borrow_mut(), context);
            }
            return;
        }
        let final_elsewhere = at.height.plus(is_commit_certificate(&message).into());
        // A voter gives its own commit certificate time to come; everybody else asks at once.
        if final_elsewhere > self.next.height.plus(self.voter.is_some().into()) {
            catch_up::ask(&mut self.replica.borrow_mut(), Some(from), context);
        } else if at.height > self.next.height {
            self.ahead.get_or_insert((from, false));
        }
        self.keep(from, at, message, context);
    }

    /// Keeps an early message, if it is from a member; so the number of senders is bounded too.
    fn keep(&mut self, from: NodeId, at: Position, message: Message, context: &Context) {
        let tables = context.host().tables();
        let epoch = at.epoch.max(self.next.epoch).min(tables.latest().epoch);
        if tables.committee(epoch, self.shard).is_ok_and(|one| one.place(from).is_some()) {
            self.early.keep(from, message);
        }
    }

    pub fn on_alarm(&mut self, alarm: Alarm, context: &mut Context) {
        self.follow(context);
        match (alarm, &mut self.voter) {
            (Alarm::Tick(_, taken), _) if taken == self.taken => self.tick(context),
            (Alarm::Round(at, wait), Some(voter)) if at.parent == self.next.parent => {
                voter.on_alarm(at.round, wait, &mut self.replica.borrow_mut(), context);
            }
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        self.arm_tick(context);
        let replica = &mut *self.replica.borrow_mut();
        let stuck = self.voter.as_mut().is_none_or(|voter| voter.tick(replica, context));
        let hint = self.ahead.and_then(|(peer, waited)| waited.then_some(peer));
        self.ahead = self.ahead.filter(|_| hint.is_none()).map(|(peer, _)| (peer, true));
        if stuck || hint.is_some() {
            catch_up::ask(replica, hint, context);
        }
        if self.census.as_mut().is_some_and(|census| census.tick(replica, context)) {
            self.census = None;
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
            let Some(voter) = &mut self.voter else { return };
            if voter.take_news() {
                // Commit certificates first: a member that lagged then passes on nothing else of
                // the heights that it missed, which would hold up its messages of the present one.
                let mut kept = self.early.take();
                kept.sort_by_key(|(_, message)| !is_commit_certificate(message));
                for (from, message) in kept {
                    self.on_round_message(from, message, context);
                }
            } else if !voter.act(&mut self.replica.borrow_mut(), context) {
                return;
            }
        }
    }
}

fn is_commit_certificate(message: &Message) -> bool {
    matches!(message, Message::Certificate(one) if one.commits().is_some())
}

fn fill(replica: &mut Replica, transfers: &[Transfer], context: &mut Context) {
    let limit = context.verifier().params().block_transfers as usize;
    if replica.bodies.lacks_transfers() && transfers.len() <= limit {
        let checked: Vec<_> = context.verifier().transfers(transfers).flatten().collect();
        replica.bodies.add_transfers(&checked);
        replica.wake_if_filled(context);
    }
}
