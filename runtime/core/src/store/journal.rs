//! The durable log for votes: the last value of each key, in an append-only file that a host's nodes share.
//!
//! A sync appends one group of records, calls `fdatasync`, and only then notes the new length in the header. So the
//! noted length never runs ahead of the disk, whenever the process or the power dies, and a file that is unreadable
//! short of it has been damaged. What lies past it was never acknowledged, and may be torn.
//!
//! The note itself reaches the disk with the next sync or the system's write-back. A power cut before that still loses
//! nothing; only damage to that very last group, on top of the power cut, would pass for a torn write.

mod fault;
mod format;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;

pub use fault::{DiskFault, DiskSwitch};
use format::Unreadable;

use crate::durable::{self, create_folder, draft_of, folder_of, sync_folder_of};

/// The file is rewritten once it is this many times its live records, and past the floor. Each byte is then written
/// about 4/3 times, and opening reads little.
const COMPACT_AT_MULTIPLE: u64 = 4;
const COMPACT_FLOOR_BYTES: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    /// Something that a sync had acknowledged may be gone. The file is left as it was.
    #[error("the journal {} is damaged: {reason}", path.display())]
    Damaged { path: PathBuf, reason: String },
    /// The file is left as it was.
    #[error("the journal {} has format {found}, newer than this program's {}", path.display(), format::VERSION)]
    NewerFormat { path: PathBuf, found: u32 },
    #[error("the journal {} is in use by another process", path.display())]
    InUse { path: PathBuf },
    #[error("the disk that holds {} {}: {source}", path.display(), ailment(source))]
    Disk { path: PathBuf, source: io::Error },
}

pub(super) fn ailment(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "is full",
        _ => "failed",
    }
}

impl JournalError {
    fn from_io(path: &Path, source: io::Error) -> Self {
        match source.kind() {
            io::ErrorKind::WouldBlock => JournalError::InUse { path: path.into() },
            _ => JournalError::Disk { path: path.into(), source },
        }
    }
}

pub struct Journal {
    path: PathBuf,
    file: Locked,
    switch: DiskSwitch,
    values: BTreeMap<u64, Bytes>,
    live_bytes: u64,
    /// Keys changed since the last sync. A set, so that a disk that stays full does not fill the memory.
    unsynced: BTreeSet<u64>,
    /// Where the last durable group ends.
    length: u64,
    owed: Owed,
    /// Raised after a compaction fails, so that not every sync tries again.
    compact_floor_bytes: u64,
    created: bool,
}

/// Steps that a failure left undone. No sync succeeds before they are.
#[derive(Default)]
struct Owed {
    cut_tail: bool,
    note_length: bool,
    sync_folder: bool,
}

impl Journal {
    /// Opens the journal, or creates it and its folder. All that it then holds is durable.
    pub fn open(path: impl Into<PathBuf>, switch: DiskSwitch) -> Result<Journal, JournalError> {
        let path = path.into();
        let disk = |source| JournalError::from_io(&path, source);
        let created = create_if_missing(&path, &switch).map_err(disk)?;
        let file = Locked::open(&path, false).map_err(disk)?;
        let mut bytes = Vec::new();
        (&file.0).read_to_end(&mut bytes).map_err(disk)?;
        let contents = parse(&path, &bytes)?;
        let unnoted = &bytes[contents.noted..contents.length];
        if !unnoted.is_empty() {
            // These groups count from now on. If their own sync failed, Linux took their pages for clean.
            file.0
                .write_all_at(unnoted, contents.noted as u64)
                .and_then(|()| file.0.sync_data())
                .map_err(disk)?;
        }
        // Left by a compaction that was interrupted.
        let _ = fs::remove_file(draft_of(&path));
        let mut journal = Journal {
            path,
            file,
            switch,
            live_bytes: contents.values.values().map(format::record_bytes).sum(),
            values: contents.values,
            unsynced: BTreeSet::new(),
            length: contents.length as u64,
            owed: Owed {
                cut_tail: contents.length < bytes.len(),
                note_length: !unnoted.is_empty(),
                sync_folder: true,
            },
            compact_floor_bytes: COMPACT_FLOOR_BYTES,
            created,
        };
        journal.settle().map_err(|source| JournalError::from_io(&journal.path, source))?;
        Ok(journal)
    }

    /// Whether there was no file. Only the caller can know if there should have been one.
    pub fn was_created(&self) -> bool {
        self.created
    }

    /// The latest value, synced or not.
    pub fn get(&self, key: u64) -> Option<&Bytes> {
        self.values.get(&key)
    }

    /// In the order of the keys.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &Bytes)> {
        self.values.iter().map(|(key, value)| (*key, value))
    }

    /// Not durable until the next [`Journal::sync`] succeeds.
    pub fn put(&mut self, key: u64, value: impl Into<Bytes>) {
        let value = value.into();
        self.live_bytes += format::record_bytes(&value);
        self.live_bytes -= self.values.insert(key, value).as_ref().map_or(0, format::record_bytes);
        self.unsynced.insert(key);
    }

    pub fn remove(&mut self, key: u64) {
        if let Some(value) = self.values.remove(&key) {
            self.live_bytes -= format::record_bytes(&value);
            self.unsynced.insert(key);
        }
    }

    pub fn file_bytes(&self) -> u64 {
        self.length
    }

    /// Makes every change so far durable, all or none. After an error, the next call writes them all again.
    pub fn sync(&mut self) -> Result<(), JournalError> {
        if self.unsynced.is_empty() {
            return self.settle().map_err(|source| JournalError::from_io(&self.path, source));
        }
        self.append().map_err(|source| JournalError::from_io(&self.path, source))?;
        if self.length > self.compact_floor_bytes.max(COMPACT_AT_MULTIPLE * self.live_bytes)
            && let Err(error) = self.compact()
        {
            // The changes are durable either way, so this is no failure of the sync.
            self.compact_floor_bytes = self.length + COMPACT_FLOOR_BYTES;
            tracing::warn!(event = "journal_compaction_failed", path = %self.path.display(), %error);
        }
        Ok(())
    }

    fn append(&mut self) -> io::Result<()> {
        self.settle()?;
        let group = format::group(
            self.length,
            self.unsynced.iter().map(|key| (*key, self.values.get(key))),
        );
        self.owed.cut_tail = true;
        self.switch.write_durably(&self.file.0, &group, self.length)?;
        self.owed = Owed { note_length: true, ..Owed::default() };
        self.length += group.len() as u64;
        self.unsynced.clear();
        self.settle()
    }

    fn settle(&mut self) -> io::Result<()> {
        if self.owed.cut_tail {
            self.file.0.set_len(self.length)?;
        }
        if self.owed.sync_folder {
            sync_folder_of(&self.path)?;
        }
        if self.owed.note_length {
            self.file.0.write_all_at(&format::note(self.length), format::NOTE_OFFSET as u64)?;
        }
        self.owed = Owed::default();
        Ok(())
    }

    fn compact(&mut self) -> io::Result<()> {
        let image = format::image(&self.values);
        let draft = Locked::open(&draft_of(&self.path), true)?;
        draft.publish(&image, &self.path, &self.switch)?;
        (self.file, self.length) = (draft, image.len() as u64);
        self.compact_floor_bytes = COMPACT_FLOOR_BYTES;
        self.owed.sync_folder = true;
        self.settle()
    }
}

fn parse(path: &Path, bytes: &[u8]) -> Result<format::Contents, JournalError> {
    format::parse(bytes).map_err(|unreadable| match unreadable {
        Unreadable::Damaged(reason) => JournalError::Damaged { path: path.into(), reason },
        Unreadable::Newer(found) => JournalError::NewerFormat { path: path.into(), found },
    })
}

pub(super) type Values = BTreeMap<u64, Bytes>;

/// What a journal holds. Changes nothing.
pub(super) fn read(path: &Path) -> Result<Values, JournalError> {
    let bytes = fs::read(path).map_err(|source| JournalError::from_io(path, source))?;
    Ok(parse(path, &bytes)?.values)
}

/// What a damaged journal holds without its damaged groups. Only the caller can tell whether later
/// groups have replaced all that those held.
pub(super) fn spared(path: &Path) -> Option<Values> {
    format::spared(&fs::read(path).ok()?)
}

/// Replaces a journal that is not open, in one step.
pub(super) fn replace(path: &Path, values: &Values, switch: &DiskSwitch) -> io::Result<()> {
    Locked::open(&draft_of(path), true)?.publish(&format::image(values), path, switch)?;
    sync_folder_of(path)
}

/// A file that no other process has open as a journal.
struct Locked(File);

impl Locked {
    fn open(path: &Path, create: bool) -> io::Result<Locked> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(create)
            .truncate(false)
            .mode(0o600)
            .open(path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::ErrorKind::WouldBlock.into(),
            TryLockError::Error(error) => error,
        })?;
        // The holder may have put another file in its place and let go of this one.
        if file.metadata()?.ino() != fs::metadata(path)?.ino() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(Locked(file))
    }

    /// Fills this draft and gives it the journal's name, so that the name never leads to half a file.
    fn publish(&self, image: &[u8], path: &Path, switch: &DiskSwitch) -> io::Result<()> {
        durable::publish(&self.0, path, |draft| {
            draft.set_len(0).and_then(|()| switch.write(draft, image, 0))
        })
    }
}

impl Drop for Locked {
    /// Closing is not enough while a child process, between fork and exec, shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn create_if_missing(path: &Path, switch: &DiskSwitch) -> io::Result<bool> {
    if path.try_exists()? {
        return Ok(false);
    }
    create_folder(folder_of(path))?;
    let draft = Locked::open(&draft_of(path), true)?;
    if path.try_exists()? {
        return Ok(false);
    }
    draft.publish(&format::image(&BTreeMap::new()), path, switch)?;
    Ok(true)
}
