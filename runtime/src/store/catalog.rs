//! What the files of one shard hold, and where. Everything listed here is durable.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use spchain_proto::{Hash, Height, Ledger, ShardId};

use super::folder::{Folder, Kind};
use super::segment::{Place, Segment, Waiting};
use super::snapshots::SnapshotFile;

pub(super) type Catalog = BTreeMap<ShardId, ShardFiles>;

#[derive(Default)]
pub(super) struct ShardFiles {
    /// By first height. Only the last is appended to.
    pub segments: BTreeMap<Height, Segment>,
    pub waiting: HashMap<Hash, Waiting>,
    pub snapshots: BTreeMap<Height, SnapshotFile>,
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
        let (first, segment) = self.segments.range(..=height).next_back()?;
        let place = segment.places.get(usize::try_from(height.0 - first.0).ok()?)?;
        Some((folder.file(shard, *first, Kind::Blocks), *place))
    }

    /// The final blocks of each segment that has some.
    pub fn ranges(&self) -> impl DoubleEndedIterator<Item = RangeInclusive<Height>> {
        let filled = self.segments.iter().filter(|(_, segment)| !segment.places.is_empty());
        filled.map(|(first, segment)| *first..=first.plus(segment.places.len() as u64 - 1))
    }

    /// That of the newest snapshot, or the genesis.
    pub fn snapshot_height(&self) -> Height {
        self.snapshots.keys().next_back().copied().unwrap_or_default()
    }

    /// The height that the files alone can bring a ledger to.
    pub fn height(&self) -> Height {
        let last = self.ranges().next_back().map(|range| *range.end());
        last.unwrap_or_default().max(self.snapshot_height())
    }
}
