//! A snapshot's file: the manifest, then each part in a frame of its own.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use spchain_proto::{Height, Manifest, Part, ShardId, Snapshot, wire};

use super::error::{At, Result, damaged};
use super::folder::{Folder, Kind};
use super::ledgers::require_spare_room;
use super::log::{self, Log};

/// So many of the newest are kept whatever the budget, since a peer may be fetching one.
pub(super) const NEWEST_KEPT: usize = 3;

#[derive(Clone)]
pub(super) struct SnapshotFile {
    pub manifest: Arc<Manifest>,
    pub part_offsets: Vec<u64>,
    pub bytes: u64,
}

impl SnapshotFile {
    pub fn write(
        folder: &Folder,
        manifest: &Arc<Manifest>,
        parts: impl Iterator<Item = Arc<Part>>,
    ) -> Result<Self> {
        let path = folder.file(manifest.shard(), manifest.height(), Kind::Snapshot);
        let mut log = Log::new(folder, path);
        log.append(manifest);
        let part_offsets = parts.map(|part| log.append(&part)).collect();
        require_spare_room(&folder.root, log.length())?;
        log.sync(folder)?;
        Ok(Self { manifest: manifest.clone(), part_offsets, bytes: log.length() })
    }

    pub fn scan(folder: &Folder, shard: ShardId, height: Height) -> Result<Self> {
        let path = folder.file(shard, height, Kind::Snapshot);
        let (mut manifest, mut part_offsets) = (None::<Arc<Manifest>>, Vec::new());
        let bytes = log::scan(folder, &path, |offset, payload| {
            match manifest {
                None => manifest = Some(wire::decode(payload).at(&path)?),
                Some(_) => part_offsets.push(offset),
            }
            Ok(())
        })?;
        let manifest = manifest.filter(|one| (one.shard(), one.height()) == (shard, height));
        let manifest = manifest.ok_or_else(|| damaged(&path, "it is not the snapshot it names"))?;
        Ok(Self { manifest, part_offsets, bytes })
    }

    pub fn read(&self, folder: &Folder) -> Result<Snapshot> {
        let path = folder.file(self.manifest.shard(), self.manifest.height(), Kind::Snapshot);
        let parts = self.part_offsets.iter().map(|offset| read_frame(&path, *offset));
        Ok(Snapshot { manifest: self.manifest.clone(), parts: parts.collect::<Result<_>>()? })
    }
}

/// The frames that damage has spared of a snapshot, where it was set aside.
#[derive(Clone, Default)]
pub(super) struct Remains {
    path: PathBuf,
    /// Each gap is taken for one frame. If it was more, the parts after it do not verify.
    offsets: Arc<[Option<u64>]>,
}

impl Remains {
    pub fn scan(attic: &Folder, shard: ShardId, height: Height) -> Self {
        let path = attic.file(shard, height, Kind::Snapshot);
        let (mut offsets, mut next) = (Vec::new(), log::HEADER_BYTES as u64);
        // That it is damaged is known.
        let _ = log::scan(attic, &path, |offset, payload| {
            offsets.extend((offset > next).then_some(None).into_iter().chain([Some(offset)]));
            next = offset + (log::FRAME_HEAD_BYTES + payload.len()) as u64;
            Ok(())
        });
        Self { path, offsets: offsets.into() }
    }

    /// The manifest is frame 0.
    pub fn read<T: DeserializeOwned>(&self, frame: usize) -> Option<T> {
        read_frame(&self.path, (*self.offsets.get(frame)?)?).ok()
    }
}

pub(super) fn read_frame<T: DeserializeOwned>(path: &Path, offset: u64) -> Result<T> {
    wire::decode(&log::read(path, offset)?).at(path)
}
