//! A file or folder that is held open: to lock it, and to notice when its path leads elsewhere.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

/// A command that looks whether a folder is in use holds its lock for a moment, which this outlasts.
pub const A_LOOK: Duration = Duration::from_millis(200);

/// It is on the file or folder itself, so it needs no other file and goes with the process.
pub struct Lock(pub File);

impl Lock {
    pub fn take(&self, exclusive: bool, patience: Duration) -> Result<(), TryLockError> {
        let deadline = Instant::now() + patience;
        loop {
            match if exclusive { self.0.try_lock() } else { self.0.try_lock_shared() } {
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Lock {
    /// A child process may share the descriptor, so closing it is not enough.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

/// Whether `path` no longer leads to `held`. While that is open, nothing else can take its inode.
pub fn is_gone(held: &File, path: &Path) -> bool {
    match (held.metadata(), fs::metadata(path)) {
        (Ok(held), Ok(found)) => (held.dev(), held.ino()) != (found.dev(), found.ino()),
        (_, Err(error)) => matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory),
        (Err(_), Ok(_)) => false,
    }
}
