//! Keeps a store within its budget.
//!
//! The oldest segment of any shard goes first, but only if a kept snapshot is at or past its end.
//! Of the snapshots, the newest stay, and for each segment the one that a replay would start from
//! if all before that segment were gone, as long as the blocks between them outweigh them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use spchain_proto::{Height, ShardId};

use super::catalog::{Catalog, ShardFiles};
use super::disk::Shared;
use super::error::Result;
use super::folder::{self, Folder, Kind, bytes_under};
use super::segment;
use super::snapshots::NEWEST_KEPT;

/// An old snapshot stays only if the blocks since the one before it take so many times its bytes.
const BLOCKS_PER_SNAPSHOT: u64 = 4;

pub(super) fn run(shared: &Shared) -> Result<()> {
    let folder = &shared.folder;
    let others =
        [folder.ledger(), folder.overflow(), folder.votes(), folder.decisions(), folder.proofs()];
    let other_bytes: u64 = others.iter().map(|path| bytes_under(path)).sum();
    let (mut catalog, mut doomed) = (shared.catalog_mut(), Vec::new());
    // Short segments count for more than their size, which bounds the number of files.
    let least_bytes = segment::full_bytes(shared.budget_bytes, catalog.len()) / 8;
    for (shard, files) in catalog.iter_mut() {
        drop_snapshots(folder, *shard, files, &mut doomed);
    }
    let mut pruned = BTreeMap::new();
    while other_bytes + weight(&catalog, least_bytes) > shared.budget_bytes
        && let Some(shard) = oldest_prunable(&catalog)
        && let Some(files) = catalog.get_mut(&shard)
        && let Some((first, segment)) = files.segments.pop_first()
    {
        doomed.extend([Kind::Ids, Kind::Blocks].map(|kind| folder.file(shard, first, kind)));
        drop_snapshots(folder, shard, files, &mut doomed);
        files.pruned = files.pruned.max(Height(segment.end(first).0 - 1));
        pruned.insert(shard, files.pruned);
    }
    let sizes = catalog.values().map(|files| size(files, |segment| segment.bytes));
    shared.disk_bytes.store(other_bytes + sizes.sum::<u64>(), Ordering::Relaxed);
    drop(catalog);
    for (shard, height) in pruned {
        tracing::debug!(event = "blocks_pruned", shard = shard.0, height = height.next().0);
        folder.mark(shard, height, Kind::Pruned)?;
    }
    doomed.iter().map(|path| folder::remove(path)).fold(Ok(()), Result::and)
}

fn size(files: &ShardFiles, of_blocks: impl Fn(&segment::Segment) -> u64) -> u64 {
    let segments = files.segments.values().map(|one| of_blocks(one) + one.ids.file_bytes());
    segments.chain(files.snapshots.values().map(|file| file.bytes)).sum()
}

fn weight(catalog: &Catalog, least_bytes: u64) -> u64 {
    let of_blocks = |one: &segment::Segment| {
        segment::weight(one.bytes, one.places.len() as u64).max(least_bytes)
    };
    catalog.values().map(|files| size(files, of_blocks)).sum()
}

fn oldest_prunable(catalog: &Catalog) -> Option<ShardId> {
    let candidates = catalog.iter().filter_map(|(shard, files)| {
        let (first, segment) = files.segments.first_key_value()?;
        let prunable = files.segments.len() > 1
            && segment.end(*first) <= files.snapshot_height().next()
            && files.waiting.values().all(|body| body.segment != *first);
        prunable.then_some((segment.written, *shard))
    });
    candidates.min().map(|(_, shard)| shard)
}

fn drop_snapshots(
    folder: &Folder,
    shard: ShardId,
    files: &mut ShardFiles,
    doomed: &mut Vec<PathBuf>,
) {
    let mut kept: BTreeSet<_> = files.snapshots.keys().rev().take(NEWEST_KEPT).copied().collect();
    let mut blocks_since = None::<u64>;
    for (first, segment) in &files.segments {
        let start = files.snapshots.range(Height(first.0.saturating_sub(1))..).next();
        if let Some((height, file)) = start.filter(|_| first.0 > 1)
            && blocks_since.is_none_or(|bytes| bytes >= BLOCKS_PER_SNAPSHOT * file.bytes)
            && kept.insert(*height)
        {
            blocks_since = Some(0);
        }
        blocks_since = blocks_since.map(|bytes| bytes + segment.bytes);
    }
    files.remains.retain(|height, _| kept.range(height..).count() < NEWEST_KEPT);
    let dropped = files.snapshots.extract_if(.., |height, _| !kept.contains(height));
    doomed.extend(dropped.map(|(height, _)| folder.file(shard, height, Kind::Snapshot)));
}
