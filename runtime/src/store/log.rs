//! An append-only file of checksummed frames.
//!
//! Its header notes a length, and only after that much was synced. So what is unreadable short of
//! the note is damage, and what is unreadable past it is a torn write that nobody relied on.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use spchain_proto::wire;

use super::error::{At, Result, damaged};
use super::folder::Folder;

/// The header is the magic, the format, the chain id, and the note with its checksum.
const MAGIC: &[u8; 8] = b"SPCHAIN\0";
const LOG_FORMAT: u32 = 1;
const NOTE_OFFSET: usize = 44;
const HEADER_BYTES: usize = NOTE_OFFSET + 12;
/// A frame is its payload's length, a checksum of its offset and payload, and the payload.
const FRAME_HEAD_BYTES: usize = 8;

fn header(folder: &Folder, length: u64) -> Vec<u8> {
    let length = length.to_le_bytes();
    let checksum = crc32fast::hash(&length).to_le_bytes();
    [&MAGIC[..], &LOG_FORMAT.to_le_bytes(), &folder.chain.0, &length, &checksum].concat()
}

fn frame_head(offset: u64, payload: &[u8]) -> [u8; FRAME_HEAD_BYTES] {
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(&offset.to_le_bytes());
    checksum.update(payload);
    (u64::from(checksum.finalize()) << 32 | payload.len() as u64).to_le_bytes()
}

/// Appends cannot fail: they wait in memory for a sync, which can be tried again and again.
pub(super) struct Log {
    path: PathBuf,
    /// None until the first sync.
    file: Option<File>,
    synced: u64,
    /// All that follows the synced part.
    tail: Vec<u8>,
}

impl Log {
    /// Its first sync replaces whatever has that name.
    pub fn new(folder: &Folder, path: PathBuf) -> Self {
        Self { path, file: None, synced: 0, tail: header(folder, 0) }
    }

    /// Goes on from the length that [`scan`] found, all of which is durable from now on.
    pub fn resume(folder: &Folder, path: PathBuf, length: u64) -> Result<Self> {
        let file = File::options().read(true).write(true).open(&path).at(&path)?;
        (file.set_len(length).and_then(|()| rewrite_unnoted(&file, length)))
            .and_then(|()| file.sync_data())
            .and_then(|()| file.write_all_at(&header(folder, length), 0))
            .at(&path)?;
        Ok(Self { path, file: Some(file), synced: length, tail: Vec::new() })
    }

    pub fn length(&self) -> u64 {
        self.synced + self.tail.len() as u64
    }

    /// Returns the frame's offset.
    pub fn append(&mut self, value: &impl Serialize) -> u64 {
        let (offset, start) = (self.length(), self.tail.len());
        self.tail.extend([0; FRAME_HEAD_BYTES]);
        self.tail = postcard::to_extend(value, std::mem::take(&mut self.tail))
            .expect("what a store keeps has no failing encoder");
        let (head, payload) = self.tail[start..].split_at_mut(FRAME_HEAD_BYTES);
        head.copy_from_slice(&frame_head(offset, payload));
        offset
    }

    /// Writes a short tail without a sync, and returns it with its offset, for the caller to make
    /// durable elsewhere. None if the tail needs [`Self::sync`].
    pub fn write_short(&self, folder: &Folder, most_bytes: usize) -> Result<Option<(u64, &[u8])>> {
        let Some(file) = self.file.as_ref().filter(|_| self.tail.len() <= most_bytes) else {
            return Ok(None);
        };
        let write = || file.write_all_at(&self.tail, self.synced);
        folder.switch.check().and_then(|()| write()).at(&self.path)?;
        Ok(Some((self.synced, &self.tail)))
    }

    /// Writes the whole tail each time: after a failed sync Linux takes its pages for clean.
    pub fn sync(&mut self, folder: &Folder) -> Result<()> {
        let (length, empty) =
            (self.length(), self.file.is_none() && self.tail.len() == HEADER_BYTES);
        if self.tail.is_empty() || empty {
            return Ok(());
        }
        let header = header(folder, length);
        if let Some(file) = &self.file {
            folder.count_syncs(1);
            (folder.switch.write_durably(file, &self.tail, self.synced))
                .and_then(|()| file.write_all_at(&header[NOTE_OFFSET..], NOTE_OFFSET as u64))
                .at(&self.path)?;
        } else {
            self.tail[..HEADER_BYTES].copy_from_slice(&header);
            self.file = Some(folder.publish(&self.path, &self.tail)?);
        }
        (self.synced, self.tail) = (length, Vec::new());
        Ok(())
    }
}

/// What lies past the note may be in the page cache only, and marked clean by a sync that failed
/// before the restart.
fn rewrite_unnoted(file: &File, length: u64) -> io::Result<()> {
    let mut note = [0; 8];
    file.read_exact_at(&mut note, NOTE_OFFSET as u64)?;
    let noted = u64::from_le_bytes(note).clamp(HEADER_BYTES as u64, length);
    let mut unnoted = vec![0; (length - noted) as usize];
    file.read_exact_at(&mut unnoted, noted)?;
    file.write_all_at(&unnoted, noted)
}

/// Visits each whole frame with its offset, and returns where the last ends. Changes nothing.
pub(super) fn scan(
    folder: &Folder,
    path: &Path,
    mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<u64> {
    let file = File::open(path).at(path)?;
    let size = file.metadata().at(path)?.len();
    let (mut source, mut found) = (BufReader::with_capacity(1 << 16, file), [0; HEADER_BYTES]);
    if size < HEADER_BYTES as u64 {
        return Err(damaged(path, "it is shorter than its header"));
    }
    source.read_exact(&mut found).at(path)?;
    let noted = u64::from_le_bytes(std::array::from_fn(|index| found[NOTE_OFFSET + index]));
    if found[..] != header(folder, noted) {
        return Err(damaged(path, "its header is not that of this format and chain"));
    }
    let (mut offset, mut payload) = (HEADER_BYTES as u64, Vec::new());
    while next_frame(&mut source, offset, size, &mut payload).at(path)? {
        visit(offset, &payload)?;
        offset += (FRAME_HEAD_BYTES + payload.len()) as u64;
    }
    if offset < noted {
        return Err(damaged(path, format!("{noted} bytes were synced, and {offset} are readable")));
    }
    Ok(offset)
}

/// The values of a file that may be missing, with its length if it is there.
pub(super) fn load<T: DeserializeOwned>(
    folder: &Folder,
    path: &Path,
    values: &mut Vec<T>,
) -> Result<Option<u64>> {
    if !path.try_exists().at(path)? {
        return Ok(None);
    }
    scan(folder, path, |_, payload| wire::decode(payload).map(|one| values.push(one)).at(path))
        .map(Some)
}

/// Whether there is a whole frame.
fn next_frame(
    source: &mut impl Read,
    offset: u64,
    size: u64,
    payload: &mut Vec<u8>,
) -> io::Result<bool> {
    let Some(room) = size.checked_sub(offset + FRAME_HEAD_BYTES as u64) else { return Ok(false) };
    let mut head = [0; FRAME_HEAD_BYTES];
    source.read_exact(&mut head)?;
    let length = u64::from_le_bytes(head) as u32;
    if length == 0 || u64::from(length) > room {
        return Ok(false);
    }
    payload.resize(length as usize, 0);
    source.read_exact(payload)?;
    Ok(head == frame_head(offset, payload))
}

/// The payload of the frame at an offset.
pub(super) fn read(path: &Path, offset: u64) -> Result<Vec<u8>> {
    let mut payload = Vec::new();
    let whole = File::open(path).and_then(|mut file| {
        io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
        let size = file.metadata()?.len();
        next_frame(&mut file, offset, size, &mut payload)
    });
    match whole.at(path)? {
        true => Ok(payload),
        false => Err(damaged(path, format!("the frame at byte {offset} fails its checksum"))),
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    fn bytes_written_by_this_thread() -> u64 {
        let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
    }

    #[test]
    fn a_tail_whose_sync_failed_is_written_again_before_it_counts() {
        let root = tempfile::tempdir().unwrap();
        let folder = Folder::new(root.path(), spchain_proto::Hash::ZERO, Default::default());
        let path = folder.decisions();
        let mut log = Log::new(&folder, path.clone());
        log.append(&vec![1u8; 50_000]);
        log.sync(&folder).unwrap();
        log.append(&vec![2u8; 10_000]);
        folder.switch.set(Some(super::super::journal::DiskFault::Failing));
        log.sync(&folder).unwrap_err();

        let (length, before) =
            (scan(&folder, &path, |_, _| Ok(())).unwrap(), bytes_written_by_this_thread());
        assert_eq!(length, log.length());
        Log::resume(&folder, path, length).unwrap();
        assert!((10_000..11_000).contains(&(bytes_written_by_this_thread() - before)));
    }
}
