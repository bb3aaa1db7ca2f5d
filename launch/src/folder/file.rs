//! Single files, written so that no reader sees half of one.

use std::fs::{self, OpenOptions};
use std::io::{BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spchain_proto::Genesis;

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

pub(crate) fn json_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec_pretty(value).expect("these hold only strings and numbers");
    bytes.push(b'\n');
    bytes
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize, access: Access) -> Result<()> {
    write(path, &json_bytes(value), access)
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read = || Ok::<_, anyhow::Error>(serde_json::from_slice(&fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// The format is read first, so that a newer file is named as such and not as a damaged one.
pub(crate) fn read_versioned<T: DeserializeOwned>(path: &Path, known: u16) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u16,
    }

    let (Versioned { version }, name) = (read_json(path)?, path.display());
    ensure!(version == known, "{name} has format {version}, and this program reads {known}");
    read_json(path)
}

/// The file may be compressed, as it is to fit a Kubernetes ConfigMap.
pub(crate) fn read_genesis(path: &Path) -> Result<Genesis> {
    let read = || -> Result<Genesis> {
        Ok(serde_json::from_reader(BufReader::new(crate::input::open(path)?))?)
    };
    let genesis = read().with_context(|| format!("cannot read {}", path.display()))?;
    genesis.check().with_context(|| path.display().to_string())?;
    Ok(genesis)
}
