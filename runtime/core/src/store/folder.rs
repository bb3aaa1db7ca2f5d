//! A store's folder: the names in it, its lock and its format file.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::Deserialize;
use spchain_proto::{Hash, Height, ShardId};

use super::error::{At, Result, damaged};
use super::journal::DiskSwitch;
use super::{STORE_FORMAT, StoreError};
use crate::anchor::Lock;
use crate::durable::{self, create_folder, folder_of, sync_folder_of};

pub(super) const FORMAT_FILE: &str = "format.json";
const HEIGHT_DIGITS: usize = 12;

/// The kinds of file in a shard's folder, each named by a height.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Blocks,
    Ids,
    Snapshot,
    Parts,
    /// An empty file. It says that the blocks up to its height were pruned, and so not lost.
    Pruned,
    /// The same for those that a store of an earlier format may have pruned.
    Unlisted,
}

impl Kind {
    fn extension(self) -> &'static str {
        match self {
            Self::Blocks => ".blocks",
            Self::Ids => ".ids",
            Self::Snapshot => ".snapshot",
            Self::Parts => ".parts",
            Self::Pruned => ".pruned",
            Self::Unlisted => ".unlisted",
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
    /// For a reader: the copies that it reads in the place of these files.
    pub stand_ins: BTreeMap<PathBuf, PathBuf>,
}

impl Folder {
    pub fn new(root: &Path, chain: Hash, switch: DiskSwitch) -> Self {
        Self { root: root.into(), chain, switch, syncs: Arc::default(), stand_ins: BTreeMap::new() }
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

    pub fn attic(&self) -> PathBuf {
        self.root.join("damaged")
    }

    pub fn overflow(&self) -> PathBuf {
        self.root.join("overflow")
    }

    pub fn shard(&self, shard: ShardId) -> PathBuf {
        self.root.join("shards").join(shard.to_string())
    }

    pub fn file(&self, shard: ShardId, height: Height, kind: Kind) -> PathBuf {
        let name = format!("{:0HEIGHT_DIGITS$}{}", height.0, kind.extension());
        let path = self.shard(shard).join(name);
        self.stand_ins.get(&path).cloned().unwrap_or(path)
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
            return Err(StoreError::NewerFormat { path, found: format });
        }
        let Chained { chain } = serde_json::from_slice(&bytes).map_err(unreadable)?;
        if self.is_foreign(chain) {
            self.check_chain(chain)?;
        }
        // The text is compared, since a flipped bit can leave a hex digit its value.
        match format > 0 && String::from_utf8_lossy(&bytes).contains(&self.chain.to_string()) {
            true => Ok(Some(format)),
            false => Err(damaged(&path, "it gives another format or chain id than was written")),
        }
    }

    /// The ids of two chains have next to no byte in common. One that has most is ours, damaged.
    pub fn is_foreign(&self, chain: Hash) -> bool {
        chain.0.iter().zip(self.chain.0).filter(|(one, other)| *one == other).count() < 16
    }

    pub fn check_chain(&self, found: Hash) -> Result<()> {
        if found == self.chain {
            return Ok(());
        }
        Err(StoreError::OtherChain { path: self.root.clone(), found, expected: self.chain })
    }

    pub fn write_format(&self, format: u32) -> Result<()> {
        let text = format!("{{\"format\": {format}, \"chain\": \"{}\"}}\n", self.chain);
        self.publish(&self.root.join(FORMAT_FILE), text.as_bytes()).map(drop)
    }

    /// Makes a file whose name never leads to less than all of `bytes`.
    pub fn publish(&self, path: &Path, bytes: &[u8]) -> Result<File> {
        self.count_syncs(2);
        create_folder(folder_of(path)).at(path)?;
        durable::replace(path, durable::SHARED, |draft| self.switch.write(draft, bytes, 0)).at(path)
    }

    /// Removes what a crash left of files that were being published.
    pub fn remove_drafts(&self, shard: ShardId) {
        let _ = remove_by_extension(&self.shard(shard), durable::DRAFT_EXTENSION);
    }

    /// Sets a shard's mark of this kind. It needs no room for data, since pruning may be what a full
    /// disk waits for.
    pub fn mark(&self, shard: ShardId, height: Height, kind: Kind) -> Result<()> {
        if height == Height(0) {
            return Ok(());
        }
        let path = self.file(shard, height, kind);
        let mark = || match self.heights(shard, kind).unwrap_or_default().last() {
            Some(last) => fs::rename(self.file(shard, *last, kind), &path),
            None => create_folder(folder_of(&path)).and_then(|()| File::create(&path).map(drop)),
        };
        mark().and_then(|()| sync_folder_of(&path)).at(&path)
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

/// None if the folder is missing.
pub(super) fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        listing => listing.and_then(|all| all.map(|entry| Ok(entry?.path())).collect()).at(folder),
    }
}

/// Names that the store would not have written are somebody else's.
pub(super) fn numbered(folder: &Path, suffix: &str) -> Result<Vec<u64>> {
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
    durable::remove(path).at(path)
}
