//! The thread for what nobody waits for: snapshots, mended files, id indexes, ledgers and pruning.
//!
//! It has no queue. Each round it looks at what the store holds and does what is left to do, so
//! falling behind or failing costs no memory.

use std::fs::File;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use spchain_proto::{Checkpoint, Height, ShardId, State};

use super::disk::Shared;
use super::error::{At, Result};
use super::folder::{Folder, Kind};
use super::ids::Ids;
use super::ledgers::Ledgers;
use super::snapshots::SnapshotFile;
use super::{mending, prune};
use crate::locking::lock;

/// Saving ledgers takes at most a twentieth of the time, within these bounds on the pause. A longer
/// pause writes a busy page less often, and leaves more blocks to replay after a crash.
const PAUSE_PER_WORK: u32 = 20;
const LEAST_PAUSE: Duration = Duration::from_secs(2);
const MOST_PAUSE: Duration = Duration::from_secs(30);
/// Under load nearly every page of a large ledger changes between two saves, however close they are.
const PAUSE_PER_PAGE: Duration = Duration::from_millis(5);
const MOST_PAUSE_FOR_PAGES: Duration = Duration::from_secs(300);
/// A ledger that has not changed for so long leaves the memory: the host may have left its shard.
const IDLE_AFTER: Duration = Duration::from_secs(60);

struct Keeper<'a> {
    shared: &'a Shared,
    folder: Folder,
    saved_at: Instant,
    save_took: Duration,
}

pub(super) fn run(shared: &Shared) {
    let folder = shared.folder.counting_apart();
    let mut keeper = Keeper { shared, folder, saved_at: Instant::now(), save_took: Duration::ZERO };
    let mut failing = false;
    loop {
        let last = shared.writer_ended.load(Ordering::Acquire);
        let outcome = keeper.round(last);
        if let Some(error) = outcome.as_ref().err().filter(|_| !failing) {
            tracing::warn!(event = "store_upkeep_failed", %error);
        }
        failing = outcome.is_err();
        if last {
            return;
        }
        std::thread::park_timeout(LEAST_PAUSE);
    }
}

fn pause(save_took: Duration, pages: usize) -> Duration {
    let for_size = PAUSE_PER_PAGE * u32::try_from(pages).unwrap_or(u32::MAX);
    let for_work = (save_took * PAUSE_PER_WORK).clamp(LEAST_PAUSE, MOST_PAUSE);
    for_work.max(for_size.min(MOST_PAUSE_FOR_PAGES))
}

impl Keeper<'_> {
    /// Each step runs even if another fails: pruning may be what a full disk needs.
    fn round(&mut self, last: bool) -> Result<()> {
        let snapshots = self.write_snapshots();
        let mended = mending::write(self.shared, &self.folder);
        let pruned = prune::run(self.shared);
        let ids = self.file_ids();
        let started = Instant::now();
        let mut saved = Ok(());
        if last || self.is_time_to_save(started - self.saved_at) {
            self.shared.saves.fetch_add(1, Ordering::Relaxed);
            saved = self.save_ledgers();
            self.shared.saves.fetch_add(1, Ordering::Relaxed);
            (self.saved_at, self.save_took) = (started, started.elapsed());
        }
        snapshots.and(mended).and(pruned).and(ids).and(saved)
    }

    fn is_time_to_save(&self, waited: Duration) -> bool {
        waited >= pause(self.save_took, 0) && waited >= pause(self.save_took, self.pages())
    }

    fn pages(&self) -> usize {
        let ledgers =
            Vec::from_iter(self.shared.catalog().values().filter_map(|files| files.ledger.clone()));
        ledgers.iter().map(|(ledger, _)| ledger.state().pages().count()).sum()
    }

    fn write_snapshots(&self) -> Result<()> {
        let fresh = self.shared.fresh();
        let all: Vec<_> = fresh.shards.values().map(|one| one.snapshots.clone()).collect();
        drop(fresh);
        // One that does not fit holds back only its own shard.
        let each = all.iter().map(|own| own.values().try_for_each(|one| self.write_snapshot(one)));
        each.fold(Ok(()), Result::and)
    }

    fn write_snapshot(&self, snapshot: &Checkpoint) -> Result<()> {
        let (shard, height) = (snapshot.manifest().shard(), snapshot.manifest().height());
        let known = self.shared.files(shard, |files| {
            (files.reached() >= height).then(|| files.snapshots.contains_key(&height))
        });
        let Some(is_written) = known else { return Ok(()) };
        if !is_written {
            let file = SnapshotFile::write(&self.folder, snapshot.manifest(), snapshot.parts())?;
            self.shared.catalog_mut().entry(shard).or_default().add_snapshot(file);
        }
        self.shared.fresh().shard(shard).snapshots.remove(&height);
        Ok(())
    }

    fn file_ids(&self) -> Result<()> {
        while let Some((shard, first, all)) = self.shared.catalog_find(|shard, files| {
            let mut closed = files.segments.iter().rev().skip(1);
            closed.find_map(|(first, segment)| Some((shard, *first, segment.ids.unfiled()?)))
        }) {
            let ids = Ids::write(&self.folder, &self.folder.file(shard, first, Kind::Ids), all)?;
            let mut catalog = self.shared.catalog_mut();
            catalog.entry(shard).or_default().segments.entry(first).and_modify(|one| one.ids = ids);
        }
        Ok(())
    }

    fn save_ledgers(&self) -> Result<()> {
        let path = self.folder.ledger();
        self.folder.switch.check().at(&path)?;
        let mut slot = lock(&self.shared.ledgers);
        // sled refuses all work after an I/O error, so only a database that succeeded goes back.
        let mut ledgers = slot.take().map_or_else(|| Ledgers::open(&path), Ok)?;
        let catalog = self.shared.catalog();
        let held = catalog.values().filter_map(|files| {
            Some((files.ledger.clone()?, files.segments.keys().next_back().copied()))
        });
        let mut held: Vec<_> = held.collect();
        drop(catalog);
        held.retain(|((ledger, _), _)| !self.lacks_a_snapshot(ledger.state()));
        for ((ledger, _), segment) in
            held.iter().filter(|((ledger, _), _)| !ledgers.holds(ledger)).collect::<Vec<_>>()
        {
            self.sync_segment(ledger.state().shard(), *segment)?;
            ledgers.save(ledger)?;
        }
        ledgers.flush()?;
        for ((ledger, since), _) in
            held.iter().filter(|((_, since), _)| since.elapsed() > IDLE_AFTER)
        {
            let shard = ledger.state().shard();
            ledgers.forget(shard);
            let mut catalog = self.shared.catalog_mut();
            catalog.entry(shard).or_default().ledger.take_if(|(_, now)| now == since);
        }
        *slot = Some(ledgers);
        Ok(())
    }

    /// A restart makes only the snapshots past the saved ledger again, so the others come first.
    fn lacks_a_snapshot(&self, state: &State) -> bool {
        let fresh = self.shared.fresh();
        let oldest = fresh.shards.get(&state.shard()).and_then(|one| one.snapshots.keys().next());
        oldest.is_some_and(|height| *height <= state.height())
    }

    /// Its tail may be durable only in the journal, and a ledger must not be ahead of the file.
    fn sync_segment(&self, shard: ShardId, first: Option<Height>) -> Result<()> {
        let Some(first) = first else { return Ok(()) };
        let path = self.folder.file(shard, first, Kind::Blocks);
        File::open(&path).and_then(|file| file.sync_data()).at(&path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_size_of_a_ledger_puts_a_save_off_by_minutes() {
        let seconds = |took, pages| pause(Duration::from_millis(took), pages).as_secs();
        assert_eq!([seconds(1, 10), seconds(500, 10), seconds(60_000, 10)], [2, 10, 30]);
        assert_eq!([seconds(1, 20_000), seconds(1, usize::MAX)], [100, 300]);
    }
}
