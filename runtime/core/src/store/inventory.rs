//! What a store was given, as against what its files hold. The difference is what it lacks.
//!
//! A file that was deleted, or put back from earlier, looks whole. The inventory is in the journal,
//! so it is durable with the blocks that it lists and never before them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use spchain_proto::{Epoch, Hash, Height, ShardId};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Inventory {
    /// The final blocks, and the newest snapshot.
    pub shards: BTreeMap<ShardId, (Spans, Height)>,
    /// The last that was decided.
    pub epoch: Epoch,
    pub proofs: usize,
}

/// Final blocks of consecutive heights.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Span {
    pub first: Height,
    pub last: Height,
    /// That of the last block, which vouches for all before it.
    pub hash: Hash,
}

/// In order, and apart. A host that moves skips the heights between them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Spans(Vec<Span>);

impl Spans {
    pub fn add(&mut self, mut new: Span) {
        let (first, last) = (new.first, new.last);
        let touches = |old: &mut Span| old.first <= last.next() && first <= old.last.next();
        for old in self.0.extract_if(.., touches) {
            let later = if old.last >= new.last { old } else { new };
            new = Span { first: old.first.min(new.first), ..later };
        }
        self.0.insert(self.0.partition_point(|old| old.first < new.first), new);
    }

    pub fn last(&self) -> Option<&Span> {
        self.0.last()
    }

    pub fn hash_at(&self, height: Height) -> Option<Hash> {
        self.0.iter().find(|span| span.last == height).map(|span| span.hash)
    }

    /// Bounds the list. The newest span stays, as it says how far the shard was final.
    pub fn forget_through(&mut self, pruned: Height) {
        let old = self.0.partition_point(|span| span.last <= pruned);
        self.0.drain(..old.min(self.0.len().saturating_sub(1)));
    }

    /// The heights past `pruned` that are in none of `held`, which is in order.
    pub fn without(
        &self,
        pruned: Height,
        held: impl Iterator<Item = RangeInclusive<Height>>,
    ) -> Vec<RangeInclusive<Height>> {
        let (mut held, mut lacking) = (held.peekable(), Vec::new());
        for span in &self.0 {
            let mut next = span.first.max(pruned.next());
            while next <= span.last {
                while held.next_if(|range| *range.end() < next).is_some() {}
                let range = held.peek().filter(|range| *range.start() <= span.last);
                let resumes = range.map_or(span.last.next(), |range| *range.start());
                lacking.extend((next < resumes).then(|| next..=Height(resumes.0 - 1)));
                next = range.map_or(resumes, |range| range.end().next());
            }
        }
        lacking
    }
}

/// As in `block 5` or `blocks 5 to 7, 9 and 2 more stretches`.
pub fn name_blocks(ranges: &[RangeInclusive<Height>]) -> String {
    const NAMED: usize = 8;
    let name = |range: &RangeInclusive<Height>| match range.start() == range.end() {
        true => range.start().to_string(),
        false => format!("{} to {}", range.start(), range.end()),
    };
    let names = Vec::from_iter(ranges.iter().take(NAMED).map(name)).join(", ");
    match ranges {
        [only] if only.start() == only.end() => format!("block {names}"),
        _ if ranges.len() <= NAMED => format!("blocks {names}"),
        _ => format!("blocks {names} and {} more stretches", ranges.len() - NAMED),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn what_is_lacking_is_the_difference_of_the_sets(
            given in prop::collection::vec((1..40u64, 0..6u64), 0..8),
            held in prop::collection::btree_set(1..48u64, 0..40),
            pruned in 0..20u64,
        ) {
            let (mut spans, mut all) = (Spans::default(), BTreeSet::new());
            for (first, last) in given.into_iter().map(|(first, more)| (first, first + more)) {
                let hash = Hash([last as u8; 32]);
                spans.add(Span { first: Height(first), last: Height(last), hash });
                all.extend(first..=last);
            }
            prop_assert!(spans.0.iter().all(|span| u64::from(span.hash.0[0]) == span.last.0));
            spans.forget_through(Height(pruned));
            let ranges = held.iter().map(|one| Height(*one)..=Height(*one));
            let found = spans.without(Height(pruned), ranges);
            let found = Vec::from_iter(found.iter().flat_map(|one| one.start().0..=one.end().0));
            let expected = all.difference(&held).copied().filter(|one| *one > pruned);
            prop_assert_eq!(found, Vec::from_iter(expected));
        }
    }
}
