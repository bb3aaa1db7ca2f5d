//! Gzip and zip, told by their first bytes and not by the file's name.

use std::io::{self, Cursor, Read, Seek, SeekFrom};

use anyhow::{Context, Result, bail, ensure};
use flate2::CrcReader;
use flate2::read::{DeflateDecoder, MultiGzDecoder};
use zip::{CompressionMethod, ZipArchive};

use super::{Stream, excerpt, read_head};

/// The content of `file`, decompressed as it is read. Only a zip needs to seek.
pub(super) fn unpack(mut file: impl Read + Seek + Send + 'static) -> Result<Stream> {
    let magic = read_head(&mut file, 4)?;
    if magic == b"PK\x03\x04" || magic == b"PK\x05\x06" {
        return unzip(file);
    }
    let is_gzip = magic.starts_with(b"\x1f\x8b");
    let whole = Cursor::new(magic).chain(file);
    Ok(if is_gzip { Box::new(Unpacked(MultiGzDecoder::new(whole))) } else { Box::new(whole) })
}

fn unzip(file: impl Read + Seek + Send + 'static) -> Result<Stream> {
    const DAMAGED: &str = "the zip archive is damaged or cut short, or comes through a pipe";
    let mut archive = ZipArchive::new(file).context(DAMAGED)?;
    let name = choose_member(archive.file_names().collect())?.to_owned();
    let index = archive.index_for_name(&name).context(DAMAGED)?;
    let member = archive.by_index_raw(index).context(DAMAGED)?;
    ensure!(!member.encrypted(), "the zip archive is encrypted; unpack it first");
    let (start, size) = (member.data_start(), member.compressed_size());
    let (method, checksum) = (member.compression(), member.crc32());
    drop(member);

    // The library's own reader borrows the archive, so it could not be handed to another thread.
    let mut file = archive.into_inner();
    file.seek(SeekFrom::Start(start)).context(DAMAGED)?;
    let content: Stream = match method {
        CompressionMethod::Stored => Box::new(file.take(size)),
        CompressionMethod::Deflated => Box::new(DeflateDecoder::new(file.take(size))),
        _ => bail!("the zip archive uses a compression other than deflate; unpack it first"),
    };
    Ok(Box::new(Unpacked(Checked { content: CrcReader::new(content), checksum })))
}

/// The one data file of an archive, apart from folders, a README and what macOS adds.
fn choose_member(mut names: Vec<&str>) -> Result<&str> {
    ensure!(
        !names.iter().any(|name| ["[Content_Types].xml", "mimetype"].contains(name)),
        "this is a spreadsheet workbook or an office document; save it as CSV or plain text"
    );
    names.retain(|name| {
        let file = name.rsplit('/').next().unwrap_or(name).to_lowercase();
        let is_aside = [".", "readme", "license", "licence"].iter().any(|s| file.starts_with(s));
        !file.is_empty() && !is_aside && !name.starts_with("__MACOSX/")
    });
    match names[..] {
        [] => bail!("the zip archive holds no data file"),
        [name] => Ok(name),
        [first, second, ..] => bail!(
            "the zip archive holds {} files, among them {} and {}; unpack the one that you mean",
            names.len(),
            excerpt(first),
            excerpt(second)
        ),
    }
}

/// Fails at the end of a zip member whose checksum is wrong.
struct Checked {
    content: CrcReader<Stream>,
    checksum: u32,
}

impl Read for Checked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.content.read(buffer)?;
        if count == 0 && !buffer.is_empty() && self.content.crc().sum() != self.checksum {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "wrong checksum"));
        }
        Ok(count)
    }
}

/// Says in plain words what a decompressor's error means.
struct Unpacked<R>(R);

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            io::Error::new(error.kind(), format!("the archive is damaged or cut short ({error})"))
        })
    }
}
