//! A store's folder: the names in it, its lock, its format file, and setting files aside.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::Deserialize;
use spchain_proto::{Hash, Height, ShardId};

use super::error::{At, Damage, Result, damaged};
use super::journal::{DiskSwitch, create_folder, folder_of, sync_folder_of};
use super::{STORE_FORMAT, StoreError};
use crate::anchor::Lock;

pub(super) const FORMAT_FILE: &str = "format.json";
const RECOVERIES_KEPT: usize = 3;
const HEIGHT_DIGITS: usize = 12;

/// The kinds of file in a shard's folder, each named by a height.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Blocks,
    Ids,
    Snapshot,
    Parts,
}

impl Kind {
    fn extension(self) -> &'static str {
        match self {
            Self::Blocks => ".blocks",
            Self::Ids => ".ids",
            Self::Snapshot => ".snapshot",
            Self::Parts => ".parts",
        }
    }
}

#[derive(Clone)]
pub(super) struct Folder {
    pub root: PathBuf,
    pub chain: Hash,
    pub switch: DiskSwitch,
    /// The syncs made through this value and its copies.
    syncs: Arc<AtomicU64>,
}

impl Folder {
    pub fn new(root: &Path, chain: Hash, switch: DiskSwitch) -> Self {
        Self { root: root.into(), chain, switch, syncs: Arc::default() }
    }

    pub fn votes(&self) -> PathBuf {
        self.root.join("votes.journal")
    }

    pub fn decisions(&self) -> PathBuf {
        self.root.join("decisions.log")
    }

    pub fn proofs(&self) -> PathBuf {
        self.root.join("evidence.log")
    }

    pub fn ledger(&self) -> PathBuf {
        self.root.join("ledger")
    }

    pub fn overflow(&self) -> PathBuf {
        self.root.join("overflow")
    }

    pub fn shard(&self, shard: ShardId) -> PathBuf {
        self.root.join("shards").join(shard.to_string())
    }

    pub fn file(&self, shard: ShardId, height: Height, kind: Kind) -> PathBuf {
        self.shard(shard).join(format!("{:0HEIGHT_DIGITS$}{}", height.0, kind.extension()))
    }

    pub fn shards(&self) -> Result<Vec<ShardId>> {
        let numbers = numbered(&self.root.join("shards"), "")?.into_iter();
        let shards = numbers.filter_map(|number| u32::try_from(number).ok()).map(ShardId);
        Ok(shards.filter(|shard| self.shard(*shard).is_dir()).collect())
    }

    /// In order.
    pub fn heights(&self, shard: ShardId, kind: Kind) -> Result<Vec<Height>> {
        Ok(numbered(&self.shard(shard), kind.extension())?.into_iter().map(Height).collect())
    }

    /// That of the format file, if there is one. Changes nothing.
    pub fn check_format(&self) -> Result<Option<u32>> {
        /// Every format to come keeps this field.
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        #[derive(Deserialize)]
        struct Chained {
            chain: Hash,
        }
        let path = self.root.join(FORMAT_FILE);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other.at(&path)?,
        };
        let unreadable = |error| damaged(&path, error);
        let Versioned { format } = serde_json::from_slice(&bytes).map_err(unreadable)?;
        if format > STORE_FORMAT {
            return Err(StoreError::NewerFormat { path: self.root.clone(), found: format });
        }
        let Chained { chain } = serde_json::from_slice(&bytes).map_err(unreadable)?;
        self.check_chain(chain).map(|()| Some(format))
    }

    pub fn check_chain(&self, found: Hash) -> Result<()> {
        if found == self.chain {
            return Ok(());
        }
        Err(StoreError::OtherChain { path: self.root.clone(), found, expected: self.chain })
    }

    pub fn write_format(&self) -> Result<()> {
        let text = format!("{{\"format\": {STORE_FORMAT}, \"chain\": \"{}\"}}\n", self.chain);
        self.publish(&self.root.join(FORMAT_FILE), text.as_bytes()).map(drop)
    }

    /// Makes a file whose name never leads to less than all of `bytes`.
    pub fn publish(&self, path: &Path, bytes: &[u8]) -> Result<File> {
        let (draft, parent) = (path.with_added_extension("new"), folder_of(path));
        let publish = || {
            create_folder(parent)?;
            let file = File::create(&draft)?;
            self.switch.write_durably(&file, bytes, 0)?;
            fs::rename(&draft, path)?;
            sync_folder_of(path).map(|()| file)
        };
        self.count_syncs(2);
        publish().inspect_err(|_| drop(fs::remove_file(&draft))).at(path)
    }

    /// Removes what a crash left of files that were being published.
    pub fn remove_drafts(&self, shard: ShardId) {
        let _ = remove_by_extension(&self.shard(shard), "new");
    }

    /// A copy whose syncs are counted apart.
    pub fn counting_apart(&self) -> Self {
        Self { syncs: Arc::default(), ..self.clone() }
    }

    pub fn count_syncs(&self, count: u64) {
        self.syncs.fetch_add(count, Ordering::Relaxed);
    }

    pub fn syncs(&self) -> u64 {
        self.syncs.load(Ordering::Relaxed)
    }

    /// Keeps hosts out, and with `exclusive` readers too. It creates no file.
    pub fn lock(&self, exclusive: bool, patience: Duration) -> Result<Lock> {
        let lock = Lock(File::open(&self.root).at(&self.root)?);
        match lock.take(exclusive, patience) {
            Ok(()) => Ok(lock),
            Err(TryLockError::Error(error)) => Err(error).at(&self.root),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse { path: self.root.clone() }),
        }
    }
}

/// Moves the damaged files of one recovery to a new folder under `damaged/`.
pub(super) struct Attic<'a> {
    folder: &'a Folder,
    place: Option<PathBuf>,
    /// What was moved, where to and why.
    pub moved: Vec<String>,
}

impl<'a> Attic<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self { folder, place: None, moved: Vec::new() }
    }

    pub fn take(&mut self, damage: Damage) -> Result<()> {
        let attic = self.folder.root.join("damaged");
        for (path, reason) in damage.0 {
            let next = numbered(&attic, "")?.last().map_or(1, |last| last.saturating_add(1));
            let place = self.place.get_or_insert_with(|| attic.join(next.to_string()));
            let target = place.join(path.strip_prefix(&self.folder.root).unwrap_or(&path));
            create_folder(folder_of(&target)).at(&target)?;
            fs::rename(&path, &target).at(&path)?;
            sync_folder_of(&path).at(&path)?;
            let (path, target) = (path.display(), target.display());
            tracing::error!(event = "store_damaged", %path, moved_to = %target, reason);
            self.moved.push(format!("{path} was moved to {target}: {reason}"));
        }
        Ok(())
    }

    /// Deletes earlier recoveries past the count, or past the bytes. The newest always stays.
    pub fn trim(&self, most_bytes: u64) -> Result<()> {
        let (attic, mut bytes) = (self.folder.root.join("damaged"), 0);
        for (age, number) in numbered(&attic, "")?.into_iter().rev().enumerate() {
            let place = attic.join(number.to_string());
            bytes += bytes_under(&place);
            if age >= RECOVERIES_KEPT || (age > 0 && bytes > most_bytes) {
                fs::remove_dir_all(&place).at(&place)?;
            }
        }
        Ok(())
    }
}

/// None if the folder is missing.
pub(super) fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        listing => listing.and_then(|all| all.map(|entry| Ok(entry?.path())).collect()).at(folder),
    }
}

/// Names that the store would not have written are somebody else's.
fn numbered(folder: &Path, suffix: &str) -> Result<Vec<u64>> {
    let width = if suffix.is_empty() { 0 } else { HEIGHT_DIGITS };
    let number = |path: &PathBuf| {
        let digits = path.file_name()?.to_str()?.strip_suffix(suffix)?;
        digits.parse().ok().filter(|number| format!("{number:0width$}") == digits)
    };
    let mut numbers: Vec<u64> = entries(folder)?.iter().filter_map(number).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

pub(super) fn bytes_under(path: &Path) -> u64 {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => {
            entries(path).unwrap_or_default().iter().map(|path| bytes_under(path)).sum()
        }
        found => found.map_or(0, |found| found.len()),
    }
}

/// Tries each such file of a folder, and returns the first error.
pub(super) fn remove_by_extension(folder: &Path, extension: &str) -> Result<()> {
    let all = entries(folder)?;
    let doomed = all.iter().filter(|path| path.extension().is_some_and(|own| own == extension));
    doomed.map(|path| remove(path)).fold(Ok(()), Result::and)
}

/// It is no error if the file is gone already.
pub(super) fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.at(path),
    }
}
