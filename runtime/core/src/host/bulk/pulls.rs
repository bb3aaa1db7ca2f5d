//! The long answers that this host is pulling.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use spchain_proto::internal::{LongAnswer, Message, Subject};
use spchain_proto::{NodeId, ShardId};

use super::Parties;
use super::pace::Limits;

/// Over the longest honest answer: a run of blocks that ends with the largest.
const LONGEST_BYTES: u32 = 24 << 20;

/// A pull is given up after so many time-outs in a row, between which under a third of the slices came.
const MOST_LAPSES: u32 = 2;

/// An answer's sender, and what it is about.
type Awaited = (NodeId, (ShardId, Subject));

struct Pull {
    parties: Parties,
    answer: LongAnswer,
    /// By offset.
    slices: BTreeMap<u32, Bytes>,
    received: u32,
    /// All before this offset has been asked for.
    next: u32,
    /// By offset: the length, and since when it is waited for. It counts after its time-out too.
    open: BTreeMap<u32, (u32, Option<Duration>)>,
    lapses: u32,
    /// The slices that were asked for since the last time-out, and those that came.
    lately: (u32, u32),
}

impl Pull {
    fn subject(&self) -> (ShardId, Subject) {
        (self.answer.shard, self.answer.subject)
    }

    fn awaited(&self) -> Awaited {
        (self.parties.peer, self.subject())
    }

    fn is_whole(&self) -> bool {
        self.received == self.answer.length
    }

    /// A slice that has lapsed, or else the next.
    fn wanted(&self, slice: u32) -> Option<(u32, u32)> {
        let lapsed = self.open.iter().find(|(_, (_, since))| since.is_none());
        let next = Some((self.next, slice.min(self.answer.length - self.next)));
        lapsed.map(|(offset, (length, _))| (*offset, *length)).or(next.filter(|next| next.1 > 0))
    }
}

/// At most one for each peer and subject that the host awaits, which bounds them.
#[derive(Default)]
pub(super) struct Pulls {
    all: Vec<Pull>,
    /// No slice is asked for before then.
    rests_until: Duration,
    /// Whether the host was last told of any pull.
    was_busy: bool,
}

impl Pulls {
    pub fn is_idle(&self) -> bool {
        self.all.is_empty() && !self.was_busy
    }

    /// A first slice begins a pull, which [`Self::retain`] must then judge. Of another, this returns
    /// when it was asked for.
    pub fn take_in(
        &mut self,
        parties: Parties,
        answer: LongAnswer,
        (offset, bytes): (u32, Bytes),
    ) -> Option<Duration> {
        let is_of = |pull: &Pull| {
            pull.parties.peer == parties.peer && pull.subject() == (answer.shard, answer.subject)
        };
        let known = self.all.iter_mut().find(|pull| is_of(pull));
        let length = u32::try_from(bytes.len()).ok()?;
        match known {
            Some(pull)
                if pull.answer == answer
                    && pull.open.get(&offset).is_some_and(|open| open.0 == length) =>
            {
                pull.slices.insert(offset, bytes);
                (pull.received, pull.lately.1) = (pull.received + length, pull.lately.1 + 1);
                return pull.open.remove(&offset)?.1;
            }
            // A peer cannot begin again and again to keep its question open.
            None if offset == 0 && length < answer.length && answer.length <= LONGEST_BYTES => {
                let (slices, open) = ([(0, bytes)].into(), BTreeMap::new());
                self.all.push(Pull {
                    parties,
                    answer,
                    slices,
                    received: length,
                    next: length,
                    open,
                    lapses: 0,
                    lately: (0, 0),
                });
            }
            _ => {}
        }
        None
    }

    /// Keeps those that are still awaited, and whose peers answer. Returns those whose peers do not.
    pub fn retain(
        &mut self,
        (now, timeout): (Duration, Duration),
        is_awaited: impl Fn(Awaited) -> bool,
    ) -> Vec<Awaited> {
        self.all.retain(|pull| is_awaited(pull.awaited()));
        let is_broken = |pull: &mut Pull| {
            if pull
                .open
                .values()
                .any(|(_, since)| since.is_some_and(|since| now >= since + timeout))
            {
                pull.open.values_mut().for_each(|(_, since)| *since = None);
                let (asked, came) = std::mem::take(&mut pull.lately);
                pull.lapses = if 3 * came >= asked { 0 } else { pull.lapses + 1 };
            }
            pull.lapses > MOST_LAPSES
        };
        self.all.extract_if(.., is_broken).map(|pull| pull.awaited()).collect()
    }

    pub fn coming(&mut self) -> BTreeSet<Awaited> {
        self.was_busy = !self.all.is_empty();
        self.all.iter().map(Pull::awaited).collect()
    }

    /// Adds the questions that are due. Returns when to look again.
    pub fn ask(
        &mut self,
        sends: &mut Vec<(Parties, Message)>,
        Limits { rate, slice, window }: Limits,
        (now, timeout): (Duration, Duration),
    ) -> Option<Duration> {
        // Of the answers on one subject, one at a time: the others are likely the same. A liar gains
        // nothing by the order, since the less it claims the less it wastes.
        self.all.sort_by_key(|pull| {
            (pull.lapses, pull.answer.subject, pull.answer.length - pull.received)
        });
        let waits =
            |pull: &Pull| Vec::from_iter(pull.open.values().filter_map(|(_, since)| *since));
        let (mut open, mut subjects) = (self.all.iter().flat_map(waits).count(), BTreeSet::new());
        let mut due = None;
        for pull in self.all.iter_mut().filter(|pull| subjects.insert(pull.subject())) {
            while let Some((offset, length)) = pull.wanted(slice)
                && open < window
            {
                if now < self.rests_until {
                    due = Some(self.rests_until);
                    break;
                }
                let time = |rate| Duration::from_nanos(u64::from(length) * 1_000_000_000 / rate);
                // An alarm rings a little late, which must not slow the pace.
                self.rests_until =
                    self.rests_until.max(now.saturating_sub(Duration::from_millis(1)));
                self.rests_until += rate.map_or(Duration::ZERO, time);
                pull.open.insert(offset, (length, Some(now)));
                pull.lately.0 += 1;
                (pull.next, open) = (pull.next.max(offset + length), open + 1);
                sends.push((
                    pull.parties,
                    Message::GetSlice { answer: pull.answer, offset, length },
                ));
            }
        }
        let lapse = self.all.iter().flat_map(waits).min().map(|since| since + timeout);
        [due, lapse, self.was_busy.then_some(now + timeout)].into_iter().flatten().min()
    }

    pub fn take_whole(&mut self) -> Vec<(Parties, (ShardId, Subject), Vec<u8>)> {
        let whole = self.all.extract_if(.., |pull| pull.is_whole());
        let joined = |pull: Pull| {
            (pull.parties, pull.subject(), Vec::from_iter(pull.slices.into_values()).concat())
        };
        whole.map(joined).collect()
    }
}
