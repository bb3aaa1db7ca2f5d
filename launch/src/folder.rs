//! A run's folder: claiming it, and writing its files so that no reader sees half of one.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;

const RUNS: &str = "runs";

/// A folder that no other run uses while this value lives.
pub(crate) struct RunFolder {
    path: PathBuf,
    /// The lock is on the folder itself, so it needs no file and goes with the process.
    _lock: File,
}

impl RunFolder {
    /// Takes `dir`, making it if need be, or else a new folder under `runs/`.
    pub(crate) fn claim(dir: Option<&Path>) -> Result<Self> {
        let path = dir.map_or_else(|| fresh(Path::new(RUNS)), |dir| Ok(dir.to_owned()))?;
        let name = path.display();
        let lock = fs::create_dir_all(&path)
            .and_then(|()| File::open(&path))
            .with_context(|| format!("cannot use {name} as the run's folder"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                bail!("{name} is in use by a running cluster; stop it, or give another --dir")
            }
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {name}")),
        }
    }

    /// Takes a new folder under `parent/runs/`.
    pub(crate) fn claim_new_in(parent: &Path) -> Result<Self> {
        Self::claim(Some(&fresh(&parent.join(RUNS))?))
    }

    pub(crate) fn is_in_use(dir: &Path) -> bool {
        File::open(dir)
            .is_ok_and(|it| matches!(it.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

/// Makes `runs/DATE-TIME`, with a number after it if another run was as quick.
fn fresh(runs: &Path) -> Result<PathBuf> {
    let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    let stamp = now.replace(['-', ':', 'Z'], "").replace('T', "-");
    let advice = || {
        let advice = if runs == RUNS { "; give --dir" } else { "" };
        format!("cannot make a folder under {}/{advice}", runs.display())
    };
    fs::create_dir_all(runs).with_context(advice)?;
    let mut path = runs.join(&stamp);
    for number in 2.. {
        match fs::create_dir(&path) {
            Ok(()) => break,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                path.set_file_name(format!("{stamp}-{number}"));
            }
            Err(error) => return Err(error).with_context(advice),
        }
    }
    Ok(path)
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Shared,
    /// Readable by its owner only.
    Secret,
}

/// Replaces the file in one step.
pub(crate) fn write(path: &Path, bytes: &[u8], access: Access) -> Result<()> {
    let draft = path.with_added_extension("new");
    let mode = if access == Access::Secret { 0o600 } else { 0o666 };
    let write = || {
        // A draft left by a crash may have another mode.
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?;
        file.write_all(bytes)?;
        if access == Access::Secret {
            file.sync_data()?;
        }
        fs::rename(&draft, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize, access: Access) -> Result<()> {
    let mut bytes = serde_json::to_vec_pretty(value)?;
    bytes.push(b'\n');
    write(path, &bytes, access)
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read = || Ok::<_, anyhow::Error>(serde_json::from_slice(&fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}
