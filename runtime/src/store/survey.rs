//! Reads a store's files through and lists what they hold. It changes nothing.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spchain_proto::{Certificate, CertifiedDecision, Evidence, Ledger, ShardId};

use super::catalog::{Catalog, ShardFiles};
use super::error::{Damage, Result, damaged};
use super::folder::{Folder, Kind};
use super::log;
use super::segment::Segment;
use super::snapshots::SnapshotFile;

/// What `evidence.log` holds.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Proof {
    Evidence(Arc<Evidence>),
    Fork(Arc<Certificate>),
}

/// The values of a small log, up to any damage.
pub(super) struct Listed<T> {
    pub values: Vec<T>,
    /// None if the file is missing or damaged.
    pub length: Option<u64>,
}

pub(super) struct Survey {
    pub catalog: Catalog,
    pub decisions: Listed<Arc<CertifiedDecision>>,
    pub proofs: Listed<Proof>,
}

impl Survey {
    pub fn of(folder: &Folder, damage: &mut Damage) -> Result<Self> {
        let mut catalog = Catalog::new();
        for shard in folder.shards()? {
            catalog.insert(shard, shard_files(folder, shard, damage)?);
        }
        let (mut decisions, mut proofs) = (Vec::new(), Vec::new());
        let length = damage.note(log::load(folder, &folder.decisions(), &mut decisions))?.flatten();
        let decisions = Listed { values: decisions, length };
        let length = damage.note(log::load(folder, &folder.proofs(), &mut proofs))?.flatten();
        Ok(Self { catalog, decisions, proofs: Listed { values: proofs, length } })
    }
}

fn shard_files(folder: &Folder, shard: ShardId, damage: &mut Damage) -> Result<ShardFiles> {
    let mut files = ShardFiles::default();
    for height in folder.heights(shard, Kind::Snapshot)? {
        let found = damage.note(SnapshotFile::scan(folder, shard, height))?;
        files.snapshots.extend(found.map(|file| (height, file)));
    }
    for first in folder.heights(shard, Kind::Blocks)? {
        // Past the newest snapshot, blocks are of use only if they lead on from it.
        let reached = files.height();
        let found = if first > reached.next() {
            let reason = format!("the blocks between height {reached} and this file are lost");
            Err(damaged(&folder.file(shard, first, Kind::Blocks), reason))
        } else {
            Segment::scan(folder, shard, first, &mut files.waiting)
        };
        files.segments.extend(damage.note(found)?.map(|segment| (first, segment)));
    }
    let height = files.height();
    files.waiting.retain(|_, body| body.height > height);
    Ok(files)
}

/// A ledger must not be ahead of the block files.
pub(super) fn check_backed(folder: &Folder, catalog: &Catalog, ledger: &Ledger) -> Result<()> {
    let (shard, height) = (ledger.state().shard(), ledger.state().height());
    let reached = catalog.get(&shard).map(ShardFiles::height).unwrap_or_default();
    if height <= reached {
        return Ok(());
    }
    let reason = format!("shard {shard} is at height {height}, and its blocks end at {reached}");
    Err(damaged(&folder.ledger(), reason))
}
