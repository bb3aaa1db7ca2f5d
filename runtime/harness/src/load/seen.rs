//! Which heights of one shard have been reported.

use std::collections::BTreeSet;

/// Past so many heights beyond a missing one, it is given up.
const AHEAD_LIMIT: usize = 4096;

#[derive(Clone, Default)]
pub(super) struct Seen {
    /// Every height up to this one is done with.
    pub through: u64,
    ahead: BTreeSet<u64>,
}

impl Seen {
    /// Returns whether the height is new.
    pub fn insert(&mut self, height: u64) -> bool {
        if height <= self.through || !self.ahead.insert(height) {
            return false;
        }
        while let Some(&first) = self.ahead.first()
            && (first - 1 == self.through || self.ahead.len() > AHEAD_LIMIT)
        {
            self.through = first;
            self.ahead.pop_first();
        }
        true
    }

    pub fn has_gap(&self) -> bool {
        !self.ahead.is_empty()
    }
}
