//! Gzip, zstd and zip, told by their first bytes and not by the file's name.

use std::io::{self, BufRead, BufReader, Cursor, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};
use flate2::CrcReader;
use flate2::bufread::GzDecoder;
use flate2::read::DeflateDecoder;
use zip::{CompressionMethod, ZipArchive};

use super::{Stream, excerpt, is_aside, read_head};

/// Past this size, an archive may unpack to so many times its own. Real traces reach about twenty.
const FREE_BYTES: u64 = 64 << 20;
const MOST_GROWTH: u64 = 200;
/// That of `zstd --long=31`. A window takes memory only as it fills.
const LARGEST_WINDOW_LOG: u32 = 31;

/// The content of `file`, decompressed as it is read. Only a zip needs to seek.
pub(super) fn unpack(mut file: impl Read + Seek + Send + 'static) -> Result<Stream> {
    let magic = read_head(&mut file, 4)?;
    let whole = |file| Cursor::new(magic.clone()).chain(file);
    match magic[..] {
        [b'P', b'K', 3, 4] | [b'P', b'K', 5, 6] => unzip(file),
        [0x1f, 0x8b, ..] => unpacked(whole(file), |packed| {
            Ok(Members(Some(GzDecoder::new(BufReader::new(packed)))))
        }),
        // The second is a frame to skip, which parallel compressors put first.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            unpacked(whole(file), |packed| {
                let mut decoder = zstd::Decoder::new(packed)?;
                decoder.window_log_max(LARGEST_WINDOW_LOG).map(|()| decoder)
            })
        }
        _ => Ok(Box::new(whole(file))),
    }
}

/// Fails if so many packed bytes have grown past the limit.
pub(crate) fn check_growth(packed: u64, unpacked: u64) -> io::Result<()> {
    match unpacked <= FREE_BYTES.max(packed.saturating_mul(MOST_GROWTH)) {
        true => Ok(()),
        false => Err(io::Error::other(format!(
            "it unpacks to over {} MiB and over {MOST_GROWTH} times its own size, which is the limit",
            FREE_BYTES >> 20
        ))),
    }
}

fn unpacked<R: Read + Send + 'static>(
    packed: impl Read + Send + 'static,
    decoder: impl FnOnce(Counted) -> io::Result<R>,
) -> Result<Stream> {
    let taken = Arc::<AtomicU64>::default();
    let content = decoder(Counted(Box::new(packed), taken.clone()))?;
    Ok(Box::new(Unpacked { content, taken, given: 0 }))
}

fn unzip(file: impl Read + Seek + Send + 'static) -> Result<Stream> {
    const DAMAGED: &str = "the zip archive is damaged or cut short, or comes through a pipe";
    let mut archive = ZipArchive::new(file).context(DAMAGED)?;
    let names = archive.file_names().collect::<Result<Vec<_>, _>>().context(DAMAGED)?;
    let name = data_member(names.iter().map(|name| &**name).collect())?;
    let index = names.iter().position(|one| one == name).context(DAMAGED)?;
    let member = archive.by_index_raw(index).context(DAMAGED)?;
    ensure!(!member.encrypted(), "the zip archive is encrypted; unpack it first");
    let (start, size) = (member.data_start().context(DAMAGED)?, member.compressed_size());
    let (method, checksum) = (member.compression(), member.crc32());
    drop(member);

    // The library's own reader borrows the archive, so it could not be handed to another thread.
    let mut file = archive.into_inner();
    file.seek(SeekFrom::Start(start)).context(DAMAGED)?;
    let is_stored = method == CompressionMethod::Stored;
    ensure!(
        is_stored || method == CompressionMethod::Deflated,
        "the zip archive uses a compression other than deflate; unpack it first"
    );
    unpacked(file.take(size), |packed| {
        let content: Stream =
            if is_stored { Box::new(packed) } else { Box::new(DeflateDecoder::new(packed)) };
        Ok(Checked { content: CrcReader::new(content), checksum })
    })
}

/// The one data file of an archive, apart from folders, asides and what macOS adds.
pub(crate) fn data_member(mut names: Vec<&str>) -> Result<&str> {
    ensure!(
        !names.iter().any(|name| ["[Content_Types].xml", "mimetype"].contains(name)),
        "this is a spreadsheet workbook or an office document; save it as CSV or plain text"
    );
    names.retain(|name| !name.ends_with('/') && !name.starts_with("__MACOSX/"));
    if names.len() > 1 {
        names.retain(|name| !is_aside(name.rsplit('/').next().unwrap_or(name)));
    }
    match names[..] {
        [] => bail!("the zip archive holds no data file"),
        [name] => Ok(name),
        [first, second, ..] => bail!(
            "the zip archive holds {} files, among them {} and {}; unpack it first",
            names.len(),
            excerpt(first),
            excerpt(second)
        ),
    }
}

/// The members of a gzip file. Like `gzip`, it takes the zeros that fill up a last block.
struct Members(Option<GzDecoder<BufReader<Counted>>>);

impl Read for Members {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = self.0.as_mut().filter(|_| !buffer.is_empty()) {
            if let count @ 1.. = member.read(buffer)? {
                return Ok(count);
            }
            let rest = member.get_mut();
            while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|byte| **byte == 0).count() {
                rest.consume(zeros);
            }
            let rest = self.0.take().map(GzDecoder::into_inner);
            self.0 = rest.filter(|rest| !rest.buffer().is_empty()).map(GzDecoder::new);
        }
        Ok(0)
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

struct Counted(Stream, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|count| _ = self.1.fetch_add(*count as u64, Relaxed))
    }
}

/// Says in plain words what a decompressor's error means, and bounds its output.
struct Unpacked<R> {
    content: R,
    taken: Arc<AtomicU64>,
    given: u64,
}

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.content.read(buffer).map_err(|error| {
            io::Error::new(error.kind(), format!("the archive is damaged or cut short ({error})"))
        })?;
        self.given += count as u64;
        check_growth(self.taken.load(Relaxed), self.given).map(|()| count)
    }
}
