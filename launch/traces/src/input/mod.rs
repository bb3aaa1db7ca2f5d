//! Opens a user's text file, however it is compressed or encoded.

mod archive;
#[cfg(test)]
pub(crate) mod tests;
mod text;

use std::fs::File;
use std::io::{Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};

pub(crate) use archive::{check_growth, data_member};
pub use text::{decode, escape_controls, excerpt};

/// Text with `\n` line ends and no byte-order mark. It is UTF-8 unless the file is in a legacy code
/// page, which shows only when its bytes come by: pass the pieces that matter through [`decode`].
pub type Stream = Box<dyn Read + Send>;

/// Opens a text file, which may be compressed. Errors leave it to the caller to name the file.
pub fn open(path: &Path) -> Result<Stream> {
    let file = File::open(path).context("cannot open the file")?;
    ensure!(!file.metadata()?.is_dir(), "this is a folder, not a file");
    text::normalise(archive::unpack(file)?)
}

/// Like [`open`], for the content of a file.
pub(crate) fn open_bytes(bytes: &[u8]) -> Result<Stream> {
    text::normalise(archive::unpack(Cursor::new(bytes.to_vec()))?)
}

/// Whether a file in a folder or an archive is no data, by its name: a note, a hidden file, a lock
/// file, a checksum or the marker of a data pipeline.
pub(crate) fn is_aside(name: &str) -> bool {
    let starts = [".", "_", "~$", "readme", "license", "licence", "thumbs.db", "desktop.ini"];
    let name = name.to_lowercase();
    starts.iter().any(|start| name.starts_with(start)) || is_checksum(&name)
}

pub(crate) fn is_checksum(name: &str) -> bool {
    let ends =
        [".crc", ".md5", ".sha1", ".sha256", ".sha512", "md5sums", "sha256sums", "checksums"];
    let name = name.to_lowercase();
    ends.iter().any(|end| name.trim_end_matches(".txt").ends_with(end))
}

/// Up to `limit` bytes from the start of `reader`, fewer only if it ends.
pub fn read_head(reader: &mut impl Read, limit: u64) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(limit).read_to_end(&mut head).context("cannot read the file")?;
    Ok(head)
}
