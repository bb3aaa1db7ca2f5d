//! What the files of one shard hold, and where. Everything listed here is durable.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use spchain_proto::{Hash, Height, Ledger, ShardId};

use super::folder::{Folder, Kind};
use super::inventory::Spans;
use super::segment::{Place, Segment, Waiting};
use super::snapshots::{Remains, SnapshotFile};

pub(super) type Catalog = BTreeMap<ShardId, ShardFiles>;

#[derive(Default)]
pub(super) struct ShardFiles {
    /// By first height. Only the last is appended to.
    pub segments: BTreeMap<Height, Segment>,
    pub waiting: HashMap<Hash, Waiting>,
    pub snapshots: BTreeMap<Height, SnapshotFile>,
    /// What is left of the damaged snapshots that are worth mending.
    pub remains: BTreeMap<Height, Remains>,
    /// The final blocks that the store was given, and the last that it has pruned.
    pub given: Spans,
    pub pruned: Height,
    /// Up to here, a store of an earlier format may have pruned blocks without a mark.
    pub unlisted: Height,
    /// The ledger after the last durable block, and since when. It goes once the shard has been
    /// idle for a while and the ledger database holds it.
    pub ledger: Option<(Arc<Ledger>, Instant)>,
}

impl ShardFiles {
    pub fn place(
        &self,
        folder: &Folder,
        shard: ShardId,
        height: Height,
    ) -> Option<(PathBuf, Place)> {
        let (first, segment) = self.segments.range(..=height).rfind(|(_, one)| one.has_blocks())?;
        let place = segment.places.get(usize::try_from(height.0 - first.0).ok()?)?;
        Some((folder.file(shard, segment.spared_in.unwrap_or(*first), Kind::Blocks), *place))
    }

    /// A file that was put back from earlier may overlap others. Of two, the later one counts, unless
    /// the earlier has all its blocks.
    pub fn insert(&mut self, first: Height, mut segment: Segment) {
        if let Some((next, _)) =
            self.segments.range(first.next()..).find(|(_, one)| one.has_blocks())
        {
            segment.places.truncate((next.0 - first.0) as usize);
        }
        let before = self.segments.range_mut(..first).rfind(|(_, one)| one.has_blocks());
        if let Some((start, before)) = before.filter(|_| segment.has_blocks()) {
            if before.end(*start) >= segment.end(first) {
                return;
            }
            before.places.truncate((first.0 - start.0) as usize);
        }
        self.segments.insert(first, segment);
    }

    pub fn add_snapshot(&mut self, file: SnapshotFile) {
        self.remains.remove(&file.manifest.height());
        self.snapshots.insert(file.manifest.height(), file);
    }

    /// The final blocks that it was given, and has neither kept nor pruned.
    pub fn lacking(&self) -> Vec<RangeInclusive<Height>> {
        self.given.without(self.pruned, self.ranges())
    }

    pub fn holds(&self, heights: RangeInclusive<Height>) -> bool {
        let lead_on = |next, range: RangeInclusive<Height>| match range.contains(&next) {
            true => range.end().next(),
            false => next,
        };
        self.ranges().fold(*heights.start(), lead_on) > *heights.end()
    }

    /// The final blocks of each segment that has some.
    pub fn ranges(&self) -> impl DoubleEndedIterator<Item = RangeInclusive<Height>> {
        let filled = self.segments.iter().filter(|(_, segment)| segment.has_blocks());
        filled.map(|(first, segment)| *first..=first.plus(segment.places.len() as u64 - 1))
    }

    /// That of the newest snapshot, or the genesis.
    pub fn snapshot_height(&self) -> Height {
        self.snapshots.keys().next_back().copied().unwrap_or_default()
    }

    /// That of the last block or snapshot in the files.
    pub fn height(&self) -> Height {
        let last = self.ranges().next_back().map(|range| *range.end());
        last.unwrap_or_default().max(self.snapshot_height())
    }

    /// How far the shard has been final here. Only damage leaves the files short of it.
    pub fn reached(&self) -> Height {
        self.height().max(self.given.last().map_or(Height(0), |span| span.last))
    }
}
