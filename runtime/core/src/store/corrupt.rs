//! Does to a stopped host's store what a disk does without a word.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use spchain_proto::Hash;

use super::error::{At, Damage, Result};
use super::folder::{FORMAT_FILE, Folder, Kind};
use super::ledgers::Ledgers;
use super::log;
use super::snapshots::SnapshotFile;
use crate::fault::{Corruption, StoreFile};

/// What a disk writes, or loses, as one.
const SECTOR_BYTES: usize = 4_096;

/// Strikes one file of these kinds, drawn from the seed. Returns it, or None if there is none.
pub fn corrupt(
    (store, chain): (&Path, Hash),
    how: Corruption,
    kinds: &[StoreFile],
    seed: u64,
) -> Result<Option<PathBuf>> {
    let folder = Folder::new(store, chain, Default::default());
    let random = &mut ChaCha8Rng::seed_from_u64(seed);
    let mut lists = kinds.iter().map(|kind| files(&folder, *kind)).collect::<Result<Vec<_>>>()?;
    lists.retain(|list| !list.is_empty());
    let Some(path) = lists.choose(random).and_then(|list| list.choose(random)) else {
        return Ok(None);
    };
    match how {
        Corruption::Rollback if path.starts_with(folder.ledger()) => roll_ledger_back(&folder)?,
        Corruption::Rollback => {
            let mut lengths = Vec::new();
            Damage::default().note(log::scan(&folder, path, |offset, _| {
                lengths.push(offset);
                Ok(())
            }))?;
            let Some(length) = lengths.choose(random) else { return Ok(None) };
            log::cut_back(&folder, path, *length)?;
        }
        Corruption::Flip | Corruption::LostWrite => {
            let bytes = fs::read(path).at(path)?;
            // sled's file is mostly padding.
            let Some(last) = bytes.iter().rposition(|byte| *byte != 0) else { return Ok(None) };
            let at = random.gen_range(0..=last);
            let (start, new) = match how {
                Corruption::Flip => (at, vec![!bytes[at]]),
                _ => {
                    let start = at - at % SECTOR_BYTES;
                    (start, vec![0; SECTOR_BYTES.min(bytes.len() - start)])
                }
            };
            let file = File::options().write(true).open(path).at(path)?;
            file.write_all_at(&new, start as u64).at(path)?;
        }
    }
    Ok(Some(path.clone()))
}

fn files(folder: &Folder, kind: StoreFile) -> Result<Vec<PathBuf>> {
    let of_shards = |kind| -> Result<Vec<PathBuf>> {
        let mut all = Vec::new();
        for shard in folder.shards()? {
            let heights = folder.heights(shard, kind)?.into_iter();
            all.extend(heights.map(|height| folder.file(shard, height, kind)));
        }
        Ok(all)
    };
    let one = match kind {
        StoreFile::Blocks => return of_shards(Kind::Blocks),
        StoreFile::Snapshot => return of_shards(Kind::Snapshot),
        StoreFile::Ids => return of_shards(Kind::Ids),
        StoreFile::Ledger => folder.ledger().join("db"),
        StoreFile::Decisions => folder.decisions(),
        StoreFile::Evidence => folder.proofs(),
        StoreFile::Votes => folder.votes(),
        StoreFile::Format => folder.root.join(FORMAT_FILE),
    };
    Ok(Vec::from_iter(one.is_file().then_some(one)))
}

/// To each shard's oldest snapshot, or to before its first save.
fn roll_ledger_back(folder: &Folder) -> Result<()> {
    let path = folder.ledger();
    fs::remove_dir_all(&path).at(&path)?;
    let mut ledgers = Ledgers::open(&path)?;
    for shard in folder.shards()? {
        let Some(height) = folder.heights(shard, Kind::Snapshot)?.first().copied() else {
            continue;
        };
        if let Ok(old) = SnapshotFile::scan(folder, shard, height).and_then(|it| it.read(folder)) {
            ledgers.save(&Arc::new(old.ledger()))?;
        }
    }
    ledgers.flush()
}
