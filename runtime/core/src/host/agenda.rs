//! Everything that is due later, in one heap.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;

/// Items that are due at the same time come out in the order in which they went in.
pub(super) struct Agenda<T> {
    heap: BinaryHeap<Entry<T>>,
    added: u64,
}

struct Entry<T>((Duration, u64), T);

impl<T> Agenda<T> {
    pub fn new() -> Self {
        Self { heap: BinaryHeap::new(), added: 0 }
    }

    pub fn add(&mut self, due: Duration, item: T) {
        self.added += 1;
        self.heap.push(Entry((due, self.added), item));
    }

    pub fn reschedule(&mut self, due: impl Fn(Duration, &T) -> Duration) {
        let moved = |Entry((old, added), item)| Entry((due(old, &item), added), item);
        self.heap = self.heap.drain().map(moved).collect();
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.heap.peek().map(|Entry((due, _), _)| *due)
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<T> {
        self.next_due().filter(|due| *due <= now)?;
        self.heap.pop().map(|Entry(_, item)| item)
    }
}

impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.cmp(&self.0)
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Entry<T> {}
