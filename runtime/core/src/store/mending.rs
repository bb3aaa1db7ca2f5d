//! What a store lacks, and how it takes that back. Whoever fetches it has verified it.

use std::ops::RangeInclusive;
use std::sync::Arc;

use spchain_actors::Store;
use spchain_proto::{
    CertifiedDecision, Epoch, FinalBlock, Hash, Height, Ledger, Manifest, Part, ShardId, Snapshot,
};

use super::DiskStore;
use super::disk::Shared;
use super::error::Result;
use super::folder::{self, Folder, Kind};
use super::ids;
use super::log::Log;
use super::segment::{Label, Place, Segment};
use super::snapshots::SnapshotFile;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Lack {
    /// Those after the last that it holds, through this epoch.
    Decisions(Epoch),
    Blocks(ShardId, RangeInclusive<Height>),
    Snapshot(ShardId, Height),
}

#[derive(Clone)]
pub(crate) enum Mend {
    /// Of consecutive heights.
    Blocks(Arc<[FinalBlock]>),
    Snapshot(Arc<Snapshot>),
}

impl DiskStore {
    /// Decisions come first, as the rest is verified with them, and then the newest blocks.
    pub(crate) fn lacks(&self) -> Vec<Lack> {
        let fresh = self.shared().fresh();
        let is_short = (fresh.decisions.len() as u64) < fresh.last_epoch.0;
        let mut lacks = Vec::from_iter(is_short.then_some(Lack::Decisions(fresh.last_epoch)));
        drop(fresh);
        let (mut blocks, mut snapshots) = (Vec::new(), Vec::new());
        for (shard, files) in self.shared().catalog().iter() {
            let lacking = files.lacking().into_iter().rev().enumerate();
            blocks.extend(lacking.map(|(age, range)| (age, Lack::Blocks(*shard, range))));
            snapshots.extend(files.remains.keys().map(|height| Lack::Snapshot(*shard, *height)));
        }
        blocks.sort_by_key(|(age, _)| *age);
        lacks.extend(blocks.into_iter().map(|(_, lack)| lack).chain(snapshots));
        lacks
    }

    /// The hash of a final block, by anything that the store still holds.
    pub(crate) fn final_hash(&self, shard: ShardId, height: Height) -> Option<Hash> {
        let listed = self.shared().files(shard, |files| {
            let checkpoint = files.snapshots.get(&height);
            files.given.hash_at(height).or(checkpoint.map(|one| one.manifest.head.header.hash()))
        });
        listed
            .or_else(|| Some(self.final_block(shard, height.next())?.block.header().parent))
            .or_else(|| Some(self.final_block(shard, height)?.block.hash()))
    }

    /// Also one that follows a gap.
    pub(crate) fn decision(&self, epoch: Epoch) -> Option<Arc<CertifiedDecision>> {
        let (fresh, index) = (self.shared().fresh(), epoch.0.checked_sub(1)?);
        fresh.decisions.get(usize::try_from(index).ok()?).or(fresh.strays.get(&epoch)).cloned()
    }

    /// Of a whole snapshot, or of what is left of a damaged one.
    pub(crate) fn manifest_at(&self, shard: ShardId, height: Height) -> Option<Arc<Manifest>> {
        let (whole, remains) = self.shared().files(shard, |files| {
            let whole = files.snapshots.get(&height).map(|file| file.manifest.clone());
            Some((whole, files.remains.get(&height).cloned()))
        })?;
        whole.or_else(|| remains?.read(0))
    }

    /// The same for a part. One that is left of a damaged snapshot may be another than it seems.
    pub(crate) fn part_at(&self, shard: ShardId, height: Height, index: u32) -> Option<Arc<Part>> {
        self.reader().part(shard, height, index).or_else(|| {
            let remains = self.shared().files(shard, |files| files.remains.get(&height).cloned());
            remains?.read(index as usize + 1)
        })
    }

    /// Has it written in the background. Give one at a time: see [`Self::is_mending`].
    pub(crate) fn mend(&self, mend: Mend) {
        self.shared().fresh().mend = Some(mend);
        self.wake_keeper();
    }

    pub(crate) fn is_mending(&self) -> bool {
        self.shared().fresh().mend.is_some()
    }

    /// Decisions and snapshots follow from the blocks. If one that matters is still lacking, this
    /// sets the ledger back to before it, so that the replay at the host's start makes it again.
    pub(crate) fn rewind(&self, genesis: impl Fn(ShardId) -> Arc<Ledger>) {
        let (shared, known) = (self.shared(), Epoch(self.decisions().len() as u64));
        let shards = Vec::from_iter(shared.catalog().keys().copied());
        for shard in shards {
            let Some(saved) = self.ledger(shard) else { continue };
            let start = shared.files(shard, |files| {
                let lost = files.remains.keys().next_back().copied();
                let lost = lost.filter(|height| *height > files.snapshot_height());
                let is_early = |height: Height, epoch: Epoch| {
                    epoch <= known && lost.is_none_or(|lost| height < lost)
                };
                let (height, metadata) = (saved.state().height(), saved.state().metadata());
                let start = files.snapshots.values().rfind(|file| {
                    is_early(file.manifest.height(), file.manifest.book.known_epoch())
                });
                let from = start.map_or(Height(0), |file| file.manifest.height());
                (!is_early(height, metadata.known_epoch()) && files.holds(from.next()..=height))
                    .then(|| start.cloned())
            });
            let ledger = match start.map(|file| file.map(|file| file.read(&shared.folder))) {
                Some(None) => genesis(shard),
                Some(Some(Ok(snapshot))) => Arc::new(snapshot.paged_ledger(&shared.pager)),
                Some(Some(Err(_))) | None => continue,
            };
            let height = ledger.state().height().0;
            tracing::warn!(event = "ledger_rewound", shard = shard.0, height);
            shared.fresh().shard(shard).ledger = Some(ledger);
        }
    }
}

/// For the keeper, which alone makes and removes closed files.
pub(super) fn write(shared: &Shared, folder: &Folder) -> Result<()> {
    let mend = shared.fresh().mend.clone();
    match mend {
        Some(Mend::Blocks(blocks)) => write_blocks(shared, folder, &blocks)?,
        Some(Mend::Snapshot(snapshot)) => {
            let Snapshot { manifest, parts } = &*snapshot;
            let file = SnapshotFile::write(folder, manifest, parts.iter().cloned())?;
            shared.catalog_mut().entry(manifest.shard()).or_default().add_snapshot(file);
        }
        None => return Ok(()),
    }
    shared.fresh().mend = None;
    Ok(())
}

fn write_blocks(shared: &Shared, folder: &Folder, blocks: &[FinalBlock]) -> Result<()> {
    let Some(first) = blocks.first().map(|first| first.block.header()) else { return Ok(()) };
    let (shard, first) = (first.shard, first.height);
    let mut log = Log::new(folder, folder.file(shard, first, Kind::Blocks));
    let mut segment = Segment::default();
    for (place, FinalBlock { block, certificate }) in blocks.iter().enumerate() {
        let (height, hash) = (block.header().height, block.hash());
        let body = log.append(&(Label::Body(height, hash), block));
        let certificate = log.append(&(Label::Commit(height, hash), certificate));
        segment.places.push(Place { body, certificate });
        segment.ids.add(ids::mentions(block, place));
    }
    folder::remove(&folder.file(shard, first, Kind::Ids))?;
    log.sync(folder)?;
    segment.bytes = log.length();
    let mut catalog = shared.catalog_mut();
    let files = catalog.entry(shard).or_default();
    // The oldest segment of a shard must not look young, or it would hold up the pruning of all.
    let later = files.segments.range(first.next()..).next();
    segment.written = later.map_or(segment.written, |(_, later)| later.written);
    files.insert(first, segment);
    Ok(())
}
