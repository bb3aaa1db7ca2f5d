//! ShardMember: height, round and lock. Checks blocks, votes, applies final blocks, catches up.
//!
//! A node has a [`Membership`] of its shard, and a second while it moves. Where it is in the committee,
//! that drives a [`Voter`](crate::voter::Voter) for the height being decided, which holds the six rules.

mod amnesia;
mod consensus;
mod early;
mod fence;
mod head;
mod height;
mod ledger;
mod membership;
mod resync;
mod serve;
mod status;
mod sync;

use actix::{Actor, Handler};

use membership::Membership;
use spchain_proto::{Epoch, NodeId, ShardId};

use crate::actor::{Life, NodeActor, Step, Stepped};
use crate::context::MemberContext;
use crate::event::Event;
use crate::messages::{MemberMessage, Question, RoundMessage};

pub struct ShardMember {
    life: Life,
    memberships: Vec<Membership>,
    /// The newest member table that those follow.
    table: Option<Epoch>,
    /// The newest epoch of which it may have missed a message before it started.
    missed: Option<Epoch>,
    /// The newest epoch of which it has dropped one, for lack of the table.
    dropped: Option<Epoch>,
}

impl Actor for ShardMember {
    type Context = actix::Context<Self>;
}

impl Handler<Step<MemberMessage>> for ShardMember {
    type Result = Stepped;

    fn handle(&mut self, step: Step<MemberMessage>, context: &mut Self::Context) -> Stepped {
        self.run(step, context)
    }
}

impl NodeActor for ShardMember {
    type Message = MemberMessage;

    fn new(life: Life) -> Self {
        Self { life, memberships: Vec::new(), table: None, missed: None, dropped: None }
    }

    fn life(&mut self) -> &mut Life {
        &mut self.life
    }

    fn restore(&mut self, context: &mut MemberContext) {
        self.missed = (!context.host().take_punctual(context.me())).then_some(Epoch(u64::MAX));
    }

    fn receive(&mut self, message: MemberMessage, context: &mut MemberContext) {
        self.follow_tables(context);
        context.verifier().end_upkeep();
        match message {
            MemberMessage::Round { from, message } => self.on_round(from, message, context),
            MemberMessage::Certified(own) => {
                self.on_round(context.me(), RoundMessage::Certificate(own.shared()), context);
            }
            MemberMessage::Question { from, shard, question } => {
                serve::answer(from, shard, question, context);
            }
            MemberMessage::Reply { from, shard, reply } => {
                if let Some(membership) = self.membership(shard, context) {
                    sync::on_reply(membership.replica(), from, reply, context);
                }
            }
            MemberMessage::GetResync { from, shard } => match self.membership(shard, context) {
                Some(membership) => membership.owe_resync(from, context),
                None => serve::answer(from, shard, Question::Checkpoint, context),
            },
            MemberMessage::Status { from, status } => {
                // On a shared host it comes to one node, which need not be a member yet.
                if let Some(replica) = context.host().replica(status.shard) {
                    status::hear(&replica, from, status, context);
                }
            }
            MemberMessage::Timer(timer) => {
                if let Some(membership) = self.membership(timer.shard(), context) {
                    membership.on_timer(timer, context);
                }
            }
            MemberMessage::Wake => {}
        }
    }

    fn settle(&mut self, context: &mut MemberContext) {
        self.follow_tables(context);
        self.memberships.iter_mut().for_each(|membership| membership.settle(context));
        self.leave(Membership::is_finished, context);
        // While its shard is in one epoch, no shard is past the next.
        if self.missed.max(self.dropped) > self.table
            && let Some(present) =
                self.memberships.iter().find_map(|one| one.present_epoch(context))
        {
            self.missed = self.missed.min(Some(present.next()));
            self.dropped = self.dropped.min(Some(present.next()));
        }
    }
}

impl ShardMember {
    /// That of a shard, brought up to the ledger's head.
    fn membership(
        &mut self,
        shard: ShardId,
        context: &mut MemberContext,
    ) -> Option<&mut Membership> {
        let membership = self.memberships.iter_mut().find(|one| one.shard() == shard)?;
        membership.follow(context);
        context.verifier().end_upkeep();
        Some(membership)
    }

    fn on_round(&mut self, from: NodeId, message: RoundMessage, context: &mut MemberContext) {
        let epoch = Some(message.at().epoch);
        if epoch > self.table {
            self.dropped = self.dropped.max(epoch);
        }
        if let Some(membership) = self.membership(message.at().shard, context) {
            membership.on_round(from, message, context);
        }
    }

    /// The beacon decides an epoch only when every shard has reached the one before. So a node can
    /// be needed in two shards only: those of the last two tables.
    fn follow_tables(&mut self, context: &mut MemberContext) {
        let latest = context.host().tables().latest().epoch;
        let known = self.table.replace(latest);
        if known == Some(latest) {
            return;
        }
        let home = |epoch| context.host().tables().get(epoch).ok()?.shard_of(context.me());
        let (now, before) = (home(latest), home(Epoch(latest.0.saturating_sub(1))));
        self.leave(|one| ![now, before].contains(&Some(one.shard())), context);
        if known.is_some_and(|known| has_strangers(known, [before, now], context)) {
            self.dropped = self.dropped.max(Some(latest));
        }
        if known.is_none() {
            // The shards that it was in before its restart.
            let mut stale = context.host().shards();
            stale.retain(|shard| ![now, before].contains(&Some(*shard)));
            stale.into_iter().for_each(|shard| context.host().vacate(shard, context.me(), context));
        }
        for shard in [before, now].into_iter().flatten() {
            if self.memberships.iter().all(|one| one.shard() != shard) {
                self.memberships.push(Membership::begin(shard, before != Some(shard), context));
            }
        }
        let missed =
            (self.missed.max(self.dropped) > known).then(|| known.map_or(Epoch(0), Epoch::next));
        for membership in &mut self.memberships {
            if known.is_none() && self.missed.is_some() {
                membership.owe_resync_to_all(context);
            }
            let leaves_at = (now != Some(membership.shard())).then_some(latest);
            membership.on_table(leaves_at, (missed, self.dropped > known), context);
        }
    }

    fn leave(&mut self, is_over: impl Fn(&Membership) -> bool, context: &mut MemberContext) {
        for mut membership in self.memberships.extract_if(.., |one| is_over(one)) {
            membership.give_resyncs(true, context);
            context.host().vacate(membership.shard(), context.me(), context);
            context.event(Event::Unseated { shard: membership.shard() });
        }
    }
}

/// Whether the node's shards, in the last two tables, have a member that an older table lacks. Its
/// messages were refused unread, so the node cannot tell whether it has missed any.
fn has_strangers(known: Epoch, shards: [Option<ShardId>; 2], context: &MemberContext) -> bool {
    let tables = context.host().tables();
    let (latest, Ok(old)) = (tables.latest().epoch, tables.get(known)) else { return true };
    let homes = [Epoch(latest.0.saturating_sub(1)), latest].into_iter().zip(shards);
    homes
        .filter_map(|(epoch, shard)| tables.committee(epoch, shard?).ok())
        .any(|committee| committee.ids().iter().any(|node| old.member(*node).is_none()))
}
