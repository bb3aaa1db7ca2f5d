//! Time, as the order of events.
//!
//! A message takes at most Δ, and every wait lasts at least a multiple of Δ. So all that matters of
//! time is which messages left before which wait began: those have arrived once it has run for Δ.
//! One queue holds both in that order. That covers any real timing, in steps that are discrete.

use super::alphabet::{Id, Set, bit};
use super::member::Timer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Item {
    Message(Id),
    /// A restarted member's request for a resync. It must be answered, not just arrive, within Δ.
    Question,
    /// With the number of Δ that it has still to run.
    Timer(Timer, u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    /// The steps of time until it comes due. In one step, messages come before timers.
    pub step: u8,
    pub item: Item,
    pub member: u8,
    /// The sender whose slow disk holds it back.
    held_by: Option<u8>,
}

const DUE: u8 = 0;
const NEWEST: u8 = u8::MAX - 1;
const HELD: u8 = u8::MAX;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Clock(Vec<Entry>);

impl Entry {
    fn is_timer(&self) -> bool {
        matches!(self.item, Item::Timer(..))
    }
}

impl Clock {
    pub fn of(&self, member: u8) -> impl Iterator<Item = &Entry> {
        self.0.iter().filter(move |entry| entry.member == member)
    }

    /// The messages that are in a member's queue.
    pub fn arrived(&self, member: u8) -> Set {
        let due = self.of(member).take_while(|entry| entry.step == DUE);
        due.map(|entry| if let Item::Message(id) = entry.item { bit(id) } else { 0 }).sum()
    }

    /// A member's timers that may ring, as one bit each.
    pub fn due(&self, member: u8) -> Set {
        let due = self.of(member).take_while(|entry| entry.step == DUE);
        due.fold(
            0,
            |all, entry| if let Item::Timer(one, _) = entry.item { all | bit(one.0) } else { all },
        )
    }

    /// A second copy of what is on its way already adds nothing. [`Self::settle`] must follow.
    pub fn add(&mut self, member: u8, item: Item, held_by: Option<u8>) {
        if !self.of(member).any(|old| old.item == item && old.step != HELD) {
            let step = if held_by.is_some() { HELD } else { NEWEST };
            self.0.push(Entry { step, item, member, held_by });
        }
    }

    pub fn remove(&mut self, member: u8, is_gone: impl Fn(Item) -> bool) {
        self.0.retain(|entry| entry.member != member || !is_gone(entry.item));
    }

    /// What a slow disk has held back leaves now.
    pub fn release(&mut self, sender: u8) {
        let held = Vec::from_iter(self.0.extract_if(.., |entry| entry.held_by == Some(sender)));
        held.into_iter().for_each(|entry| self.add(entry.member, entry.item, None));
    }

    /// A crash loses a member's queue, its timers, what is on its way to it, and what has not left it.
    pub fn crash(&mut self, member: u8) {
        self.0.retain(|entry| entry.held_by.unwrap_or(entry.member) != member);
    }

    /// Whether some wait is running, and no question must be answered before it runs on.
    pub fn can_advance(&self) -> bool {
        let next = || self.0.iter().filter(|entry| entry.step == DUE + 1);
        next().any(Entry::is_timer) && next().all(|entry| entry.item != Item::Question)
    }

    /// The oldest messages arrive. [`Self::settle`] must follow.
    pub fn advance(&mut self) {
        let next = self.0.iter_mut().filter(|entry| entry.step == DUE + 1 && !entry.is_timer());
        next.for_each(|entry| entry.step = DUE);
    }

    /// Numbers the steps from 1. A wait that holds up no message runs on at once: that takes no
    /// choice from the adversary, since a timer that is due may still ring at any later moment.
    pub fn settle(&mut self) {
        self.0.sort_unstable();
        while let Some(first) = self.0.iter_mut().find(|entry| entry.step != DUE)
            && let (Item::Timer(_, left), false) = (&mut first.item, first.step == HELD)
        {
            *left = left.saturating_sub(1);
            first.step = if *left == 0 { DUE } else { NEWEST };
            self.0.sort_unstable();
        }
        let (mut step, mut follows_a_timer) = (DUE + 1, false);
        for entry in self.0.iter_mut().filter(|entry| !matches!(entry.step, DUE | HELD)) {
            step += u8::from(follows_a_timer && !entry.is_timer());
            follows_a_timer = entry.is_timer();
            entry.step = if matches!(entry.item, Item::Timer(_, 0)) { DUE } else { step };
        }
        self.0.sort_unstable();
    }
}
