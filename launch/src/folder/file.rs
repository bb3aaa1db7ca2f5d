//! Single files, written so that no reader sees half of one.

use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spchain_proto::Genesis;
use spchain_runtime_core::durable;

use super::{Damage, check, digest};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Shared,
    /// Readable by its owner only.
    Secret,
}

/// Replaces the file in one step, durably. One that has these bytes already is left alone.
pub(crate) fn write(path: &Path, bytes: &[u8], access: Access) -> Result<()> {
    let mode = if access == Access::Secret { 0o600 } else { durable::SHARED };
    let is_alike = |old: fs::Metadata| {
        old.is_file() && old.len() == bytes.len() as u64 && old.mode() & 0o777 & !mode == 0
    };
    if fs::metadata(path).is_ok_and(is_alike) && fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    publish(path, mode, &mut &*bytes).with_context(|| format!("cannot write {}", path.display()))
}

/// Like [`write()`], with a digest beside the file.
pub(crate) fn write_with_digest(path: &Path, bytes: &[u8], access: Access) -> Result<()> {
    write(path, bytes, access)?;
    digest::record(path, blake3::hash(bytes))
}

/// Like [`write()`], from another file.
pub(crate) fn copy(source: &Path, path: &Path) -> Result<()> {
    File::open(source)
        .and_then(|mut source| publish(path, durable::SHARED, &mut source))
        .with_context(|| format!("cannot copy {} to {}", source.display(), path.display()))
}

fn publish(path: &Path, mode: u32, content: &mut impl Read) -> io::Result<()> {
    let fill =
        |mut draft: &File| io::copy(content, &mut draft).and_then(|_| digest::remove_digest(path));
    durable::replace(path, mode, fill).map(drop)
}

pub(crate) fn json_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec_pretty(value).expect("these hold only strings and numbers");
    bytes.push(b'\n');
    bytes
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let value = parse_json(path)?;
    check(path)?;
    Ok(value)
}

/// Like [`read_json`], without a look at the digest.
pub(crate) fn parse_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(serde_json::from_slice(&bytes).map_err(|cause| Damage::new(path, cause))?)
}

/// The format is read first, so that a newer file is named as such and not as a damaged one.
pub(crate) fn read_versioned<T: DeserializeOwned>(path: &Path, known: u16) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u16,
    }

    let (Versioned { version }, name) = (read_json(path)?, path.display());
    ensure!(version == known, "{name} has format {version}, and this program reads {known}");
    parse_json(path)
}

/// The file may be compressed, as it is to fit a Kubernetes ConfigMap.
pub(crate) fn read_genesis(path: &Path) -> Result<Genesis> {
    check(path)?;
    let file =
        crate::input::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let genesis: Genesis =
        serde_json::from_reader(BufReader::new(file)).map_err(|cause| Damage::new(path, cause))?;
    genesis.check().with_context(|| path.display().to_string())?;
    Ok(genesis)
}
