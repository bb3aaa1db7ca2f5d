//! A host's folder: the mark that a process runs from it, and whether it is still there.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::anchor::{self, Lock};

pub(super) struct Home {
    held: Lock,
    pub path: PathBuf,
}

impl Home {
    /// The lock is only a mark. The store's own keeps a second host out.
    pub fn occupy(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let held = Lock(File::open(path)?);
        let _ = held.take(true, anchor::A_LOOK);
        Ok(Self { held, path: path.to_owned() })
    }

    pub fn is_gone(&self) -> bool {
        anchor::is_gone(&self.held.0, &self.path)
    }
}
