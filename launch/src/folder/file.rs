//! Single files, written so that no reader sees half of one.

use std::fmt::Display;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spchain_proto::Genesis;

use super::{BUNDLE, GENESIS, HOST_LIST, LABELS, RUN, TOKEN};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Shared,
    /// Readable by its owner only.
    Secret,
}

/// Replaces the file in one step, durably. One that has these bytes already is left alone.
pub(crate) fn write(path: &Path, bytes: &[u8], access: Access) -> Result<()> {
    let mode = if access == Access::Secret { 0o600 } else { 0o666 };
    let is_alike = |old: fs::Metadata| {
        old.is_file() && old.len() == bytes.len() as u64 && old.mode() & 0o777 & !mode == 0
    };
    if fs::metadata(path).is_ok_and(is_alike) && fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    publish(path, mode, &mut &*bytes).with_context(|| format!("cannot write {}", path.display()))
}

/// Like [`write()`], from another file.
pub(crate) fn copy(source: &Path, path: &Path) -> Result<()> {
    File::open(source)
        .and_then(|mut source| publish(path, 0o666, &mut source))
        .with_context(|| format!("cannot copy {} to {}", source.display(), path.display()))
}

fn publish(path: &Path, mode: u32, content: &mut impl Read) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    // A draft left by a crash may have another mode.
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?;
    (io::copy(content, &mut file).and_then(|_| file.sync_data()))
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| drop(fs::remove_file(&draft)))?;
    File::open(path.parent().filter(|parent| *parent != "").unwrap_or(Path::new(".")))?.sync_all()
}

/// The error for a file that is there, and is not what was written.
pub(crate) fn damaged(path: &Path, cause: impl Display) -> anyhow::Error {
    let is_of_run = |depth| path.ancestors().nth(depth).is_some_and(|dir| dir.join(RUN).exists());
    let way_out = match path.file_name().and_then(|name| name.to_str()).unwrap_or_default() {
        GENESIS | HOST_LIST | TOKEN | LABELS if is_of_run(1) => {
            "delete it and resume the run, which makes it again"
        }
        BUNDLE if is_of_run(3) => {
            "delete it and resume the run, which makes it again; that of a host that joined later \
             must come from a copy"
        }
        RUN => {
            "restore it from a copy, or start anew with another --dir; `cluster audit` and \
                `cluster export` work without it"
        }
        GENESIS => "copy it again from the deployment's folder, or from another host",
        _ => "restore it from a copy",
    };
    match fs::metadata(path).is_ok_and(|file| file.len() == 0) {
        true => anyhow!("{} is empty; {way_out}", path.display()),
        false => anyhow!("{} is cut short or damaged ({cause}); {way_out}", path.display()),
    }
}

pub(crate) fn json_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec_pretty(value).expect("these hold only strings and numbers");
    bytes.push(b'\n');
    bytes
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    serde_json::from_slice(&bytes).map_err(|cause| damaged(path, cause))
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
    let file =
        crate::input::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let genesis: Genesis =
        serde_json::from_reader(BufReader::new(file)).map_err(|cause| damaged(path, cause))?;
    genesis.check().with_context(|| path.display().to_string())?;
    Ok(genesis)
}
