//! Why a store, or one of its files, cannot be used.

use std::io;
use std::path::{Path, PathBuf};

use spchain_proto::{Hash, Invalid};

use super::STORE_FORMAT;
use super::journal::{JournalError, ailment};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "{} has format {found}, and this program reads format {STORE_FORMAT}: use the newer program that wrote it. If none has, that file is damaged: delete it",
        path.display()
    )]
    NewerFormat { path: PathBuf, found: u32 },
    #[error("the store {} belongs to chain {found}, not to chain {expected}", path.display())]
    OtherChain { path: PathBuf, found: Hash, expected: Hash },
    #[error("the store {} is in use by another process", path.display())]
    InUse { path: PathBuf },
    #[error("the disk that holds {} {}: {cause}", path.display(), ailment(cause))]
    Disk { path: PathBuf, cause: io::Error },
    /// Only from reading. [`DiskStore::open`](super::DiskStore::open) mends such files.
    #[error("{} is damaged: {reason}", path.display())]
    Damaged { path: PathBuf, reason: String },
    #[error("the dump of a store broke off: {0}")]
    Dump(io::Error),
    #[error("{} is not empty", path.display())]
    NotEmpty { path: PathBuf },
}

pub(super) type Result<T> = std::result::Result<T, StoreError>;

pub(super) fn damaged(path: &Path, reason: impl ToString) -> StoreError {
    StoreError::Damaged { path: path.into(), reason: reason.to_string() }
}

/// Names the file in an error that does not.
pub(super) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| StoreError::Disk { path: path.into(), cause })
    }
}

impl<T> At<T> for std::result::Result<T, Invalid> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|invalid| damaged(path, invalid))
    }
}

impl From<JournalError> for StoreError {
    fn from(error: JournalError) -> Self {
        match error {
            JournalError::Damaged { path, reason } => Self::Damaged { path, reason },
            JournalError::NewerFormat { path, found } => Self::NewerFormat { path, found },
            JournalError::InUse { path } => Self::InUse { path },
            JournalError::Disk { path, source } => Self::Disk { path, cause: source },
        }
    }
}

/// The files that were found damaged, each with the reason.
#[derive(Debug, Default)]
pub(super) struct Damage(pub Vec<(PathBuf, String)>);

impl Damage {
    /// Notes damage, and passes on every other error.
    pub fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(StoreError::Damaged { path, reason }) => {
                self.0.push((path, reason));
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}
