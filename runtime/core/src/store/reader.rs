//! Reads of what is durable, from any thread.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use spchain_proto::{
    Block, CertifiedDecision, FinalBlock, Hash, Height, Ledger, Part, ShardId, ShortId,
};

use super::disk::Shared;
use super::error::Result;
use super::folder::Kind;
use super::{StoreError, segment, snapshots};
use crate::locking::lock;

/// Its reads may wait for the disk. What was pruned is not found.
#[derive(Clone)]
pub struct StoreReader(pub(super) Arc<Shared>);

/// The final blocks of this host that debited and credited a transfer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Whereabouts {
    pub debited: Option<(ShardId, Height)>,
    pub credited: Option<(ShardId, Height)>,
}

/// A read that fails is logged, and answered as if the store never held the thing.
fn found<T>(read: Result<T>) -> Option<T> {
    match &read {
        // Pruned since the catalog was asked.
        Err(StoreError::Disk { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => {}
        Err(error) => tracing::error!(event = "store_read_failed", %error),
        Ok(_) => {}
    }
    read.ok()
}

impl StoreReader {
    pub fn final_block(&self, shard: ShardId, height: Height) -> Option<FinalBlock> {
        let place = self.0.files(shard, |files| files.place(&self.0.folder, shard, height))?;
        found(segment::read_final(place))
    }

    /// The oldest and the newest final block kept. A host that left the shard and came back lacks
    /// some between them.
    pub fn heights(&self, shard: ShardId) -> Option<RangeInclusive<Height>> {
        self.0.files(shard, |files| {
            Some(*files.ranges().next()?.start()..=*files.ranges().next_back()?.end())
        })
    }

    /// The ledger after the last durable block. None before the first, and from a restart until
    /// the host has replayed the blocks that its saved ledger lacks.
    pub fn ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        let (held, height) =
            self.0.files(shard, |files| Some((files.ledger.is_some(), files.height())))?;
        self.saved_ledger(shard).filter(|ledger| held || ledger.state().height() >= height)
    }

    /// The same if it is in memory. Loading one is more than a client's request may cost.
    pub(crate) fn held_ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        self.0.files(shard, |files| Some(files.ledger.as_ref()?.0.clone()))
    }

    pub fn locate(&self, transfer: Hash) -> Whereabouts {
        let (id, mut leads) = (ShortId::of(&transfer), Vec::new());
        for (shard, files) in self.0.catalog().iter() {
            leads.extend(files.segments.iter().filter_map(|(first, segment)| {
                Some((segment.written, *shard, *first, segment.ids.look_for(id)?))
            }));
        }
        leads.sort_unstable_by_key(|(written, ..)| std::cmp::Reverse(*written));
        let mut answer = Whereabouts::default();
        for (_, shard, first, lead) in leads {
            let path = self.0.folder.file(shard, first, Kind::Ids);
            let Some(mention) = found(lead.follow(&path, id)).flatten() else { continue };
            let block = (shard, first.plus(mention.place()));
            answer.debited = answer.debited.or(mention.debited().then_some(block));
            answer.credited = answer.credited.or(mention.credited().then_some(block));
            if answer.debited.is_some() && answer.credited.is_some() {
                break;
            }
        }
        answer
    }

    /// Oldest first. The last may not be durable here yet, but each is final on the beacon.
    pub fn decisions(&self) -> Vec<Arc<CertifiedDecision>> {
        self.0.fresh().decisions.clone()
    }

    /// As of a few seconds ago, without what was set aside.
    pub fn disk_bytes(&self) -> u64 {
        self.0.disk_bytes.load(Ordering::Relaxed)
    }

    /// The `fdatasync` calls that groups have waited for.
    pub fn syncs(&self) -> u64 {
        self.0.folder.syncs()
    }

    /// The newest at hand: from memory, else from the database or a snapshot.
    pub(super) fn saved_ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        let (held, snapshot) = self.0.files(shard, |files| {
            Some((files.ledger.clone(), files.snapshots.values().last().cloned()))
        })?;
        if let Some((ledger, _)) = held {
            return Some(ledger);
        }
        let saved =
            lock(&self.0.ledgers).as_ref().and_then(|all| found(all.load(shard, &self.0.pager))?);
        let height = saved.as_ref().map(|ledger| ledger.state().height());
        let later = snapshot.filter(|file| Some(file.manifest.height()) > height);
        let later = later.and_then(|file| found(file.read(&self.0.folder)));
        later.map(|snapshot| snapshot.paged_ledger(&self.0.pager)).or(saved).map(Arc::new)
    }

    pub(super) fn waiting_block(&self, shard: ShardId, hash: Hash) -> Option<Arc<Block>> {
        let body = self.0.files(shard, |files| files.waiting.get(&hash).copied())?;
        found(segment::read(&self.0.folder.file(shard, body.segment, Kind::Blocks), body.offset))
    }

    pub(super) fn part(&self, shard: ShardId, height: Height, index: u32) -> Option<Arc<Part>> {
        let offset = self.0.files(shard, |files| {
            files.snapshots.get(&height)?.part_offsets.get(index as usize).copied()
        })?;
        found(snapshots::read_frame(&self.0.folder.file(shard, height, Kind::Snapshot), offset))
    }
}
