//! `final.json`: the last block of each shard that a launcher saw final. It lies outside the stores,
//! so it tells how long a chain was even if all of them are lost or put back.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use spchain_proto::{Hash, Height, ShardId};
use spchain_runtime::api::BlockEvent;
use spchain_runtime::locking::lock;

use crate::folder::{self, Damage, RunFolder};

const MARKS: &str = "final.json";
const WRITE_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub shard: ShardId,
    pub height: Height,
    pub hash: Hash,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Marks {
    /// Those of earlier runs stay until an audit has found them in the chain. One that another
    /// block has replaced is followed by that.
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

    fn write(&self, dir: &RunFolder) -> Result<()> {
        // Nothing is put into a folder that was emptied.
        ensure!(!dir.is_blank(), "the run's files are gone");
        dir.write_json(MARKS, &Vec::from_iter(self.all()))
    }

    fn all(&self) -> impl Iterator<Item = &Mark> {
        self.earlier.iter().chain(self.latest.values())
    }

    pub(super) fn of(&self, shard: ShardId) -> impl Iterator<Item = &Mark> {
        self.all().filter(move |mark| mark.shard == shard)
    }
}

/// Keeps a folder's marks current during a run, on a thread of its own.
pub(crate) struct Marker {
    dir: RunFolder,
    marks: Arc<Mutex<Marks>>,
    /// The thread ends when its sender is dropped.
    thread: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Marker {
    /// Also gives the damage, if the file has to be begun anew.
    pub fn start(dir: &RunFolder) -> (Self, Option<Damage>) {
        let (marks, damage) = match Marks::read(dir) {
            Ok(marks) => (marks, None),
            Err(error) => (Marks::default(), error.downcast().ok()),
        };
        let (marks, (stop, stopped)) = (Arc::new(Mutex::new(marks)), mpsc::channel());
        let (own, shared) = (dir.clone(), marks.clone());
        let thread = thread::spawn(move || {
            let (mut written, mut is_last) = (None, false);
            while !is_last {
                is_last = stopped.recv_timeout(WRITE_EVERY) != Err(RecvTimeoutError::Timeout);
                let marks = lock(&shared).clone();
                // A full disk must not end the run. The next round tries again.
                if written.as_ref() != Some(&marks) && marks.write(&own).is_ok() {
                    written = Some(marks);
                }
            }
        });
        (Self { dir: dir.clone(), marks, thread: Some((stop, thread)) }, damage)
    }

    pub fn see(&self, block: &BlockEvent) {
        let mark = Mark { shard: block.shard, height: block.height, hash: block.hash };
        let marks = &mut *lock(&self.marks);
        let is_rival =
            |it: &Mark| (it.shard, it.height) == (mark.shard, mark.height) && *it != mark;
        if marks.earlier.iter().any(is_rival) {
            marks.earlier.push(mark);
        }
        marks.latest.insert(mark.shard, mark);
    }

    /// Writes the last marks.
    pub fn stop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }

    /// After a clean audit, each shard's highest mark stands for all.
    pub fn condense(&self) -> Result<()> {
        let mut all = Vec::from_iter(lock(&self.marks).all().copied());
        all.sort_by_key(|mark| mark.height);
        let latest = all.into_iter().map(|mark| (mark.shard, mark)).collect();
        Marks { earlier: Vec::new(), latest }.write(&self.dir)
    }
}

impl Drop for Marker {
    fn drop(&mut self) {
        self.stop();
    }
}
