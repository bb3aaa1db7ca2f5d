//! ShardMember: height, round and lock. Checks blocks, votes, applies final blocks, catches up.
//!
//! A node has a [`Seat`] in its shard, and a second while it moves. A seat whose node is in the
//! committee has a [`Voter`](voter::Voter) for the height being decided, which holds the six rules.

mod catch_up;
mod census;
mod download;
mod early;
mod recap;
mod seat;
mod serve;
mod voter;

use std::time::Duration;

pub(crate) use catch_up::CatchUp;
pub(crate) use census::{HEAD_PART, abstains};
use seat::Seat;
use spchain_proto::{Epoch, Message, Position, ShardId};

use crate::context::{Actor, Context};
use crate::{Event, Input, Note, Timer, machine};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Alarm {
    /// A seat's heartbeat; the time tells it from that of an earlier seat in the same shard.
    Tick(ShardId, Duration),
    Round(Position, voter::Wait),
    /// So long has passed since this recap began.
    Recap(ShardId, recap::Name, Duration),
    /// The seat may answer those who ask for a recap again.
    Rested(ShardId),
}

pub(crate) struct ShardMember {
    seats: Vec<Seat>,
    /// The newest member table for which seats were taken.
    table: Option<Epoch>,
    /// The newest epoch of which it may have missed a message.
    missed: Option<Epoch>,
}

impl Actor for ShardMember {
    fn start(context: &mut Context) -> Self {
        let missed = (!context.host().take_punctual(context.me())).then_some(Epoch(u64::MAX));
        Self { seats: Vec::new(), table: None, missed }
    }

    fn handle(&mut self, input: Input, context: &mut Context) {
        self.take_seats(context);
        context.verifier().end_upkeep();
        let (from, message) = match input {
            Input::Message { from, message } => (from, message),
            Input::Note(Note::Certified(own)) => (context.me(), Message::Certificate(own.shared())),
            Input::Timer(Timer(machine::Alarm::Member(alarm))) => {
                let (Alarm::Tick(shard, _)
                | Alarm::Round(Position { shard, .. }, _)
                | Alarm::Recap(shard, ..)
                | Alarm::Rested(shard)) = alarm;
                if let Some(seat) = self.seat(shard) {
                    seat.on_alarm(alarm, context);
                }
                return;
            }
            _ => return,
        };
        let epoch = position_of(&message).map(|at| at.epoch);
        if epoch > self.table {
            self.missed = self.missed.max(epoch);
        }
        match shard_of(&message).and_then(|shard| self.seat(shard)) {
            Some(seat) => seat.on_message(from, message, context),
            None => serve::answer(from, &message, context),
        }
    }

    fn settle(&mut self, context: &mut Context) {
        self.take_seats(context);
        self.seats.iter_mut().for_each(|seat| seat.settle(context));
        self.give_up_seats(|seat| seat.is_finished(), context);
        // While its shard is in one epoch, no shard is past the next.
        if self.missed > self.table
            && let Some(present) = self.seats.iter().find_map(|seat| seat.present_epoch(context))
        {
            self.missed = self.missed.min(Some(present.next()));
        }
    }
}

impl ShardMember {
    fn seat(&mut self, shard: ShardId) -> Option<&mut Seat> {
        self.seats.iter_mut().find(|seat| seat.shard == shard)
    }

    /// The beacon decides an epoch only when every shard has reached the one before. So a node can
    /// be needed in two shards only: those of the last two tables.
    fn take_seats(&mut self, context: &mut Context) {
        let latest = context.host().tables().latest().epoch;
        let known = self.table.replace(latest);
        if known == Some(latest) {
            return;
        }
        let home = |epoch| context.host().tables().get(epoch).ok()?.shard_of(context.me());
        let (now, before) = (home(latest), home(Epoch(latest.0.saturating_sub(1))));
        self.give_up_seats(|seat| ![now, before].contains(&Some(seat.shard)), context);
        if known.is_some_and(|known| has_strangers(known, [before, now], context)) {
            self.missed = self.missed.max(Some(latest));
        }
        if known.is_none() {
            // The seats that it had before its restart.
            let mut stale = context.host().shards();
            stale.retain(|shard| ![now, before].contains(&Some(*shard)));
            stale.into_iter().for_each(|shard| context.host().vacate(shard, context.me()));
        }
        for shard in [before, now].into_iter().flatten() {
            if self.seat(shard).is_none() {
                self.seats.push(Seat::take(shard, before != Some(shard), context));
            }
        }
        for seat in &mut self.seats {
            seat.leaves_at = (now != Some(seat.shard)).then_some(latest);
            seat.leave_if_stranded(context);
            if known.is_none() && self.missed.is_some() {
                seat.answer_lost_questions(context);
            }
            seat.recap((self.missed > known).then(|| known.map_or(Epoch(0), Epoch::next)), context);
        }
    }

    fn give_up_seats(&mut self, over: impl Fn(&Seat) -> bool, context: &mut Context) {
        for mut seat in self.seats.extract_if(.., |seat| over(seat)) {
            seat.answer_askers(true, context);
            context.host().vacate(seat.shard, context.me());
            context.event(Event::Unseated { shard: seat.shard });
        }
    }
}

/// The seat that a message is for; `None` for a question, which the host's store answers.
fn shard_of(message: &Message) -> Option<ShardId> {
    match message {
        Message::Block(block) => Some(block.header().shard),
        Message::Manifest(manifest) => Some(manifest.shard()),
        Message::Fill { shard, .. }
        | Message::Blocks { shard, .. }
        | Message::Part { shard, .. }
        | Message::GetPart { shard, index: HEAD_PART, .. }
        | Message::GetHead { shard } => Some(*shard),
        _ => position_of(message).map(|at| at.shard),
    }
}

fn position_of(message: &Message) -> Option<&Position> {
    match message {
        Message::Digest(digest) => Some(&digest.at),
        Message::Certificate(certificate) => Some(&certificate.statement.at),
        Message::Chunks(chunks) => Some(&chunks.at),
        _ => None,
    }
}

/// Whether the node's shards, in the last two tables, have a member that an older table lacks. Its
/// messages were refused unread, so the node cannot tell whether it has missed any.
fn has_strangers(known: Epoch, shards: [Option<ShardId>; 2], context: &Context) -> bool {
    let tables = context.host().tables();
    let (latest, Ok(old)) = (tables.latest().epoch, tables.get(known)) else { return true };
    let seats = [Epoch(latest.0.saturating_sub(1)), latest].into_iter().zip(shards);
    seats
        .filter_map(|(epoch, shard)| tables.committee(epoch, shard?).ok())
        .any(|committee| committee.ids().iter().any(|node| old.member(*node).is_none()))
}
