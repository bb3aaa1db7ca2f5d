//! The newest records of JSON. They wait, because only the end of an object tells what those in it are.

use std::collections::VecDeque;
use std::sync::Arc;

use super::cell;
use super::record::Record;

/// The key under which a node's tracer lists the calls that a call makes.
pub(crate) const CALLS: &str = "calls";

pub(crate) struct Entry {
    pub(crate) kind: Kind,
    pub(crate) key: Arc<str>,
    pub(crate) record: Record<'static>,
    bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Row,
    /// A row, unless it lies beside a list of rows, as the filter of a query does.
    Loose,
    /// A transfer that details another, as a log does.
    Detail,
    /// Any other part of a row.
    Part,
    Barren(u64),
    Comment,
}

pub(crate) fn entry(kind: Kind, key: Arc<str>, record: Record<'static>) -> Box<Entry> {
    Box::new(Entry { kind, key, bytes: size_of::<Entry>() + record.bytes(), record })
}

/// A `count` is of the newest entries, and may include some that have left.
#[derive(Default)]
pub(crate) struct Waiting {
    entries: VecDeque<Box<Entry>>,
    pub(crate) bytes: usize,
}

impl Waiting {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn insert_before(&mut self, count: usize, entry: Box<Entry>) {
        self.bytes += entry.bytes;
        self.entries.insert(self.len().saturating_sub(count), entry);
    }

    pub(crate) fn pop(&mut self) -> Option<Box<Entry>> {
        self.entries.pop_front().inspect(|entry| self.bytes -= entry.bytes)
    }

    fn newest(&mut self, count: usize) -> impl Iterator<Item = &mut Box<Entry>> {
        self.entries.iter_mut().rev().take(count)
    }

    /// Of all that lies in a row, at most its calls are rows too.
    pub(crate) fn enclose(&mut self, count: usize, keeps_calls: bool) {
        for entry in self.newest(count).filter(|entry| !keeps_calls || &*entry.key != CALLS) {
            let Record { from, to, amount, .. } = &entry.record;
            let is_whole = [from, to, amount].iter().all(|cell| !cell.is_empty());
            entry.kind = if is_whole { Kind::Detail } else { Kind::Part };
        }
    }

    pub(crate) fn decide_loose(&mut self, count: usize, kind: Kind) {
        self.newest(count).filter(|it| it.kind == Kind::Loose).for_each(|it| it.kind = kind);
    }

    /// A block may give the time of its rows, and a log or a page their token. `missed` rows left
    /// before that token was known.
    pub(crate) fn hand_down(&mut self, count: usize, outer: &Record<'static>, mut missed: u64) {
        if outer.has_token() || !outer.time.is_empty() {
            for Entry { kind, record, .. } in self.newest(count).map(|entry| &mut **entry) {
                let is_sound = |record: &Record| {
                    let parties = [&record.from, &record.to];
                    record.defect.is_none() && !parties.iter().any(|it| cell::is_missing(it))
                };
                if missed > 0 && *kind == Kind::Row && !record.has_token() && is_sound(record) {
                    record.missed = std::mem::take(&mut missed);
                }
                record.inherit(outer);
            }
        }
    }
}
