//! The end of one shard's block files, where the writer appends.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use spchain_proto::{Block, Final, Hash, Height, ShardId};

use crate::store::catalog::ShardFiles;
use crate::store::error::Result;
use crate::store::folder::{Folder, Kind};
use crate::store::ids::{self, Mentions};
use crate::store::inventory::{Span, Spans};
use crate::store::log::Log;
use crate::store::segment::{self, Label, Place, Waiting};
use crate::store::votes::Votes;

/// A tail up to this size rides in the journal, so that a certificate or an empty block costs no
/// sync of its own. The journal takes the whole tail again with each addition.
const CARRIED_BYTES: usize = 8 << 10;

pub(super) struct Tip {
    shard: ShardId,
    /// The height of the next final block.
    next: Height,
    /// By first height. All but the last are closed, and wait for their last sync.
    logs: Vec<(Height, Log)>,
    /// Whether the last of them takes no more.
    closed: bool,
    waiting: HashMap<Hash, Waiting>,
    given: Spans,
    /// The newest that the catalog was seen to list.
    snapshot: Height,
    /// The final blocks that the catalog does not list yet, each with its segment.
    unlisted: Vec<(Height, Place, Mentions)>,
    changed: bool,
}

impl Tip {
    pub fn new(shard: ShardId) -> Self {
        let (logs, waiting, given, snapshot, unlisted, changed) = Default::default();
        Self {
            shard,
            next: Height(1),
            logs,
            closed: true,
            waiting,
            given,
            snapshot,
            unlisted,
            changed,
        }
    }

    pub fn resume(folder: &Folder, shard: ShardId, files: &ShardFiles) -> Result<Self> {
        let (next, waiting) = (files.reached().next(), files.waiting.clone());
        let mut tip = Self {
            next,
            waiting,
            given: files.given.clone(),
            snapshot: files.snapshot_height(),
            ..Self::new(shard)
        };
        if let Some((first, segment)) = files.segments.last_key_value() {
            let log = Log::resume(folder, folder.file(shard, *first, Kind::Blocks), segment.bytes)?;
            tip.closed = segment.end(*first) != next;
            tip.logs.extend((!tip.closed).then_some((*first, log)));
        }
        Ok(tip)
    }

    fn open_log(&mut self, folder: &Folder) -> &mut (Height, Log) {
        if std::mem::take(&mut self.closed) {
            let path = folder.file(self.shard, self.next, Kind::Blocks);
            self.logs.push((self.next, Log::new(folder, path)));
        }
        self.changed = true;
        self.logs.last_mut().expect("a tip without a log is closed")
    }

    fn append_body(&mut self, folder: &Folder, block: &Arc<Block>) -> Waiting {
        let (height, hash) = (block.header().height, block.hash());
        let (segment, log) = self.open_log(folder);
        let offset = log.append(&(Label::Body(height, hash), block));
        let body = Waiting { height, segment: *segment, offset };
        self.waiting.insert(hash, body);
        body
    }

    pub fn add_block(&mut self, folder: &Folder, block: &Arc<Block>) {
        if block.header().height >= self.next && !self.waiting.contains_key(&block.hash()) {
            self.append_body(folder, block);
        }
    }

    /// Does nothing for a height that it was given before: one that is lacking is mended apart.
    pub fn add_final(&mut self, folder: &Folder, done: &Final, full_bytes: u64) {
        let (height, hash) = (done.head.header.height, done.block.hash());
        if height < self.next {
            return;
        }
        self.skip_to(height);
        let first = self.open_log(folder).0;
        // A segment holds the bodies of all its final blocks, so that it can be pruned alone.
        let stored = self.waiting.get(&hash).copied().filter(|body| body.segment == first);
        let body = stored.unwrap_or_else(|| self.append_body(folder, &done.block)).offset;
        let (_, log) = self.open_log(folder);
        let certificate = log.append(&(Label::Commit(height, hash), &done.head.certificate));
        let place = height.0 - first.0;
        let weight = segment::weight(log.length(), place + 1);
        let mentions = ids::mentions(&done.block, place as usize);
        self.unlisted.push((first, Place { body, certificate }, mentions));
        self.given.add(Span { first: height, last: height, hash });
        self.next = height.next();
        self.waiting.retain(|_, body| body.height > height);
        // Closing under a waiting body would mean writing that body again.
        self.closed = weight >= if self.waiting.is_empty() { full_bytes } else { 2 * full_bytes };
    }

    /// A ledger that fell back behind lost blocks could be led down another chain.
    pub fn knows_a_rival_of(&self, done: &Final) -> bool {
        self.given.hash_at(done.head.header.height).is_some_and(|ours| ours != done.block.hash())
    }

    /// The next final block is at this height or, if that is past, stays where it is.
    pub fn skip_to(&mut self, height: Height) {
        if height > self.next {
            (self.next, self.closed, self.changed) = (height, true, true);
            self.waiting.retain(|_, body| body.height >= height);
        }
    }

    /// What was added is durable once `votes` is synced too.
    pub fn flush(&mut self, folder: &Folder, votes: &mut Votes) -> Result<()> {
        let Some(((first, last), older)) = self.logs.split_last_mut().filter(|_| self.changed)
        else {
            return Ok(());
        };
        older.iter_mut().try_for_each(|(_, log)| log.sync(folder))?;
        match last.write_short(folder, CARRIED_BYTES)? {
            Some((offset, bytes)) => votes.carry(self.shard, *first, offset, bytes),
            None => last.sync(folder).map(|()| votes.drop_tail(self.shard))?,
        }
        if !self.unlisted.is_empty() {
            votes.list_shard(self.shard, &self.given, self.snapshot);
        }
        Ok(())
    }

    /// Leaves nothing to the journal.
    pub fn sync(&mut self, folder: &Folder) -> Result<()> {
        self.logs.iter_mut().try_for_each(|(_, log)| log.sync(folder))
    }

    /// Lists what has become durable. Returns whether a new segment was begun.
    pub fn list(&mut self, files: &mut ShardFiles) -> bool {
        if !std::mem::take(&mut self.changed) {
            return false;
        }
        let known = files.segments.len();
        for (first, log) in &self.logs {
            let segment = files.segments.entry(*first).or_default();
            (segment.bytes, segment.written) = (log.length(), SystemTime::now());
        }
        for (first, place, mentions) in self.unlisted.drain(..) {
            let segment = files.segments.entry(first).or_default();
            segment.places.push(place);
            segment.ids.add(mentions);
        }
        files.waiting.clone_from(&self.waiting);
        self.given.forget_through(files.pruned);
        files.given.clone_from(&self.given);
        self.snapshot = files.snapshot_height();
        self.logs.drain(..self.logs.len().saturating_sub(1));
        files.segments.len() > known
    }
}
