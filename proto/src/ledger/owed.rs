//! The hashes of a shard's headers that other shards have yet to take, with or without a batch.
//!
//! The committee that signed such a header may retire before it is taken. So the chain itself pins
//! them: all in each checkpoint's state root, and those with a batch in every later
//! header. A header's hash covers its receipts.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use imbl::OrdMap;

use crate::{Epoch, Hash, Header, Height, Metadata, ShardId};

/// A path this long covers more headers than any outbox holds.
pub(crate) const MAX_OUTBOX_PATH: usize = 32;

#[derive(Clone, Debug, Default)]
pub(crate) struct Owed {
    batches: OrdMap<(ShardId, u64), (Epoch, Hash)>,
    unrecorded: OrdMap<Height, (Epoch, Hash)>,
}

impl Owed {
    pub fn add_batch(&mut self, key: (ShardId, u64), header: &Header, hash: Hash) {
        self.batches.insert(key, (header.epoch, hash));
    }

    pub fn add_unrecorded(&mut self, header: &Header, hash: Hash) {
        self.unrecorded.insert(header.height, (header.epoch, hash));
    }

    /// Adds the header of a child of `parent`, and its batches.
    pub fn add_block(&mut self, parent: &Header, header: &Header, hash: Hash) {
        self.add_unrecorded(header, hash);
        let numbers = (0..).map(ShardId).zip(parent.sent.iter().zip(&header.sent));
        for (destination, (_, number)) in numbers.filter(|(_, (before, after))| before != after) {
            self.add_batch((destination, *number), header, hash);
        }
    }

    pub fn forget_what_was_taken(&mut self, metadata: &Metadata) {
        forget_what_was_taken(metadata, &mut self.batches, &mut self.unrecorded);
    }

    pub fn batches(&self, destination: ShardId, numbers: &RangeInclusive<u64>) -> Vec<Hash> {
        let keys = (destination, *numbers.start())..=(destination, *numbers.end());
        self.batches.range(keys).map(|(_, (_, hash))| *hash).collect()
    }

    pub fn unrecorded(&self, heights: &RangeInclusive<u64>) -> Vec<Hash> {
        let keys = Height(*heights.start())..=Height(*heights.end());
        self.unrecorded.range(keys).map(|(_, (_, hash))| *hash).collect()
    }

    /// Over the headers of the batches that `counts` picks, by their epochs and hashes.
    pub fn outbox(&self, counts: impl Fn(Epoch, Hash) -> bool) -> Outbox {
        let headers = self.batches.values().filter(|(epoch, hash)| counts(*epoch, *hash));
        let mut levels = vec![Vec::from_iter(BTreeSet::from_iter(headers.map(|(_, hash)| *hash)))];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            let up = |pair: &[Hash]| pair.get(1).map_or(pair[0], |other| join(pair[0], *other));
            levels.push(level.chunks(2).map(up).collect());
        }
        Outbox { levels }
    }
}

pub(crate) fn forget_what_was_taken<B: Clone, H: Clone>(
    metadata: &Metadata,
    batches: &mut OrdMap<(ShardId, u64), B>,
    unrecorded: &mut OrdMap<Height, H>,
) {
    for (shard, link) in (0..).map(ShardId).zip(&metadata.links) {
        remove(batches, (shard, 0)..=(shard, link.acknowledged));
    }
    remove(unrecorded, Height(0)..=metadata.recorded);
}

fn remove<K: Ord + Copy, V: Clone>(map: &mut OrdMap<K, V>, keys: RangeInclusive<K>) {
    for key in Vec::from_iter(map.range(keys).map(|(key, _)| *key)) {
        map.remove(&key);
    }
}

/// A Merkle tree over header hashes. Each pair is hashed in order of value, so a path is hashes
/// alone; and under its own domain, so no inner node is a header's hash.
#[derive(Debug)]
pub(crate) struct Outbox {
    levels: Vec<Vec<Hash>>,
}

impl Outbox {
    pub fn root(&self) -> Option<Hash> {
        self.levels.last()?.first().copied()
    }

    pub fn path(&self, header: Hash) -> Option<impl Iterator<Item = Hash>> {
        let index = self.levels[0].binary_search(&header).ok()?;
        let levels = self.levels.iter().enumerate();
        Some(levels.filter_map(move |(depth, level)| level.get((index >> depth) ^ 1).copied()))
    }
}

fn join(one: Hash, other: Hash) -> Hash {
    Hash::of_bytes("pin", &[&one.min(other).0, &one.max(other).0])
}

pub(crate) fn climb(header: Hash, path: &[Hash]) -> Hash {
    path.iter().copied().fold(header, join)
}
