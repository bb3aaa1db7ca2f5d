//! A digest beside a file tells whether it is still what was written.
//!
//! A writer removes the old digest before it replaces the file, and adds the new one afterwards. A
//! file without one is taken as it is. So a kill at any point costs a check, and raises no alarm.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use spchain_runtime_core::durable;

pub(super) const EXTENSION: &str = "digest";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Finding {
    Unchecked,
    Sound,
    DamagedFile,
    DamagedDigest,
}

pub(super) fn path_of(file: &Path) -> PathBuf {
    file.with_added_extension(EXTENSION)
}

pub(crate) fn hash_file(path: &Path) -> io::Result<blake3::Hash> {
    Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize())
}

/// Twice, so that damage to the digest is not taken for damage to the file.
fn text(hash: blake3::Hash) -> Vec<u8> {
    format!("{hash}\n{hash}\n").into_bytes()
}

/// For a file that is complete, and was not written by [`super::RunFolder::write`].
pub(crate) fn add_digest(file: &Path) -> Result<()> {
    record(file, hash_file(file).with_context(|| format!("cannot read {}", file.display()))?)
}

/// It is not synced: one that a power cut leaves empty counts as absent.
pub(super) fn record(file: &Path, hash: blake3::Hash) -> Result<()> {
    let (path, text) = (path_of(file), text(hash));
    if fs::read(&path).is_ok_and(|old| old == text) {
        return Ok(());
    }
    let write = || {
        remove_digest(file)?;
        let mode = fs::metadata(file)?.mode() & 0o666;
        OpenOptions::new().write(true).create_new(true).mode(mode).open(&path)?.write_all(&text)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub(crate) fn remove_digest(file: &Path) -> io::Result<()> {
    durable::remove(&path_of(file))
}

/// Renames a file, and its digest with it.
pub(super) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    remove_digest(to)?;
    fs::rename(from, to)?;
    match fs::rename(path_of(from), path_of(to)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

/// A file that cannot be read is left to its reader, who has the cause.
pub(super) fn examine(file: &Path) -> Finding {
    let look = || {
        let recorded = fs::read(path_of(file)).ok().filter(|text| !text.is_empty())?;
        Some((recorded, hash_file(file).ok()?))
    };
    let mut before = None;
    while let Some((recorded, hash)) = look() {
        if recorded == text(hash) {
            return Finding::Sound;
        }
        // Otherwise a writer may have come between the two reads.
        if before.replace((recorded.clone(), hash)) == Some((recorded.clone(), hash)) {
            let lines = recorded.chunks(2 * blake3::OUT_LEN + 1).map(<[u8]>::trim_ascii_end);
            let hashes = lines.filter_map(|line| blake3::Hash::from_hex(line).ok());
            return match Vec::from_iter(hashes) {
                all if all.is_empty() || all.contains(&hash) => Finding::DamagedDigest,
                _ => Finding::DamagedFile,
            };
        }
    }
    Finding::Unchecked
}
