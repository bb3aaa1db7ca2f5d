//! `final.json`: the last block of each shard that a launcher saw final. It lies outside the stores,
//! so it tells how long a chain was even if all of them are lost or put back.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use spchain_proto::{Hash, Height, ShardId};

use crate::folder::{self, RunFolder};

pub(crate) const MARKS: &str = "final.json";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub shard: ShardId,
    pub height: Height,
    pub hash: Hash,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Marks {
    /// Those of earlier runs stay until an audit has found them in the chain.
    earlier: Vec<Mark>,
    latest: BTreeMap<ShardId, Mark>,
}

impl Marks {
    /// None are in a folder without the file. A damaged one is an error.
    pub fn read(dir: &RunFolder) -> Result<Self> {
        if !dir.has(MARKS) {
            return Ok(Self::default());
        }
        folder::require_sound(&dir.join(MARKS))?;
        Ok(Self { earlier: folder::read_json(&dir.join(MARKS))?, latest: BTreeMap::new() })
    }

    pub fn write(&self, dir: &RunFolder) -> Result<()> {
        dir.write_json(MARKS, &Vec::from_iter(self.all()))
    }

    pub fn see(&mut self, mark: Mark) {
        self.latest.insert(mark.shard, mark);
    }

    /// After a clean audit, each shard's highest stands for all.
    pub fn condense(&mut self) {
        let mut all = Vec::from_iter(self.all().copied());
        all.sort_by_key(|mark| mark.height);
        *self = Self::default();
        all.into_iter().for_each(|mark| self.see(mark));
    }

    fn all(&self) -> impl Iterator<Item = &Mark> {
        self.earlier.iter().chain(self.latest.values())
    }

    pub(super) fn of(&self, shard: ShardId) -> impl Iterator<Item = &Mark> {
        self.all().filter(move |mark| mark.shard == shard)
    }
}
