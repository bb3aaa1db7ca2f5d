//! An append-only file of checksummed frames.
//!
//! Its header notes a length, and only after that much was synced. So what is unreadable short of
//! the note is damage, and what is unreadable past it is a torn write that nobody relied on.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crc32fast::Hasher;
use serde::Serialize;
use serde::de::DeserializeOwned;
use spchain_proto::{Hash, wire};

use super::StoreError;
use super::error::{At, Result, damaged};
use super::folder::Folder;

/// The header is the magic, the format, the chain id, and the note with its checksum.
const MAGIC: &[u8; 8] = b"SPCHAIN\0";
const LOG_FORMAT: u32 = 1;
const CHAIN_OFFSET: usize = 12;
const NOTE_OFFSET: usize = 44;
pub(super) const HEADER_BYTES: usize = NOTE_OFFSET + 12;
/// A frame is its payload's length, a checksum of its offset and payload, and the payload.
pub(super) const FRAME_HEAD_BYTES: usize = 8;

fn header(folder: &Folder, length: u64) -> Vec<u8> {
    let length = length.to_le_bytes();
    let checksum = crc32fast::hash(&length).to_le_bytes();
    [&MAGIC[..], &LOG_FORMAT.to_le_bytes(), &folder.chain.0, &length, &checksum].concat()
}

fn frame_head(offset: u64, payload: &[u8]) -> [u8; FRAME_HEAD_BYTES] {
    let mut checksum = Hasher::new();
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

    /// Appends a frame of another file, and returns its offset here.
    pub fn copy(&mut self, path: &Path, offset: u64) -> Result<u64> {
        let (payload, here) = (read(path, offset)?, self.length());
        self.tail.extend(frame_head(here, &payload));
        self.tail.extend(payload);
        Ok(here)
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
///
/// Damage is an error, but only after all frames that it has spared were visited.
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
    let mut noted = u64::from_le_bytes(std::array::from_fn(|index| found[NOTE_OFFSET + index]));
    let (expected, mut flaw) = (header(folder, noted), None);
    if found[..] != expected {
        let chain = Hash(std::array::from_fn(|index| found[CHAIN_OFFSET + index]));
        if found[..CHAIN_OFFSET] == expected[..CHAIN_OFFSET] && folder.is_foreign(chain) {
            return Err(damaged(path, format!("it belongs to chain {chain}")));
        }
        (flaw, noted) = (Some(damaged(path, "its header is unreadable")), size);
    }
    let (mut offset, mut payload, mut search) = (HEADER_BYTES as u64, Vec::new(), None);
    loop {
        while next_frame(&mut source, offset, size, &mut payload).at(path)? {
            match visit(offset, &payload) {
                Err(error @ StoreError::Damaged { .. }) => flaw = flaw.or(Some(error)),
                other => other?,
            }
            offset += (FRAME_HEAD_BYTES + payload.len()) as u64;
        }
        if offset >= noted {
            return flaw.map_or(Ok(offset), Err);
        }
        let error = flaw.take().unwrap_or_else(|| match size < noted {
            true => damaged(path, format!("{noted} bytes were synced, and {size} are left")),
            false => damaged(path, format!("the record at byte {offset} fails its checksum")),
        });
        let within = search.take().map_or_else(|| Search::of(path), Ok)?;
        let Some(next) = within.frame_after(offset as usize) else { return Err(error) };
        offset = source.seek(io::SeekFrom::Start(next as u64)).at(path)?;
        (flaw, search) = (Some(error), Some(within));
    }
}

/// Finds the next frame where a length cannot be trusted. Any byte may begin one, so each is tried
/// in constant time, from the checksums of the file's prefixes.
struct Search {
    bytes: Vec<u8>,
    /// Of the first 0, 1, 2, … steps.
    sums: Vec<u32>,
}

impl Search {
    const STEP_BYTES: usize = 256;

    fn of(path: &Path) -> Result<Self> {
        let (bytes, mut sum) = (std::fs::read(path).at(path)?, Hasher::new());
        let steps = bytes.chunks(Self::STEP_BYTES).map(|step| {
            sum.update(step);
            sum.clone().finalize()
        });
        Ok(Self { sums: [0].into_iter().chain(steps).collect(), bytes })
    }

    fn sum_before(&self, end: usize) -> u32 {
        let mut sum = Hasher::new_with_initial(self.sums[end / Self::STEP_BYTES]);
        sum.update(&self.bytes[end - end % Self::STEP_BYTES..end]);
        sum.finalize()
    }

    fn frame_after(&self, offset: usize) -> Option<usize> {
        let is_frame = |at: usize| {
            let head = u64::from_le_bytes(*self.bytes[at..].first_chunk()?);
            let (length, start) = (head as u32, at + FRAME_HEAD_BYTES);
            let end = Some(start + length as usize).filter(|end| *end <= self.bytes.len())?;
            if length == 0 {
                return None;
            }
            // CRC-32 is linear: this puts the offset in the place of all that precedes the payload.
            let prefix = self.sum_before(start) ^ crc32fast::hash(&(at as u64).to_le_bytes());
            let mut sum = Hasher::new_with_initial(prefix);
            sum.combine(&Hasher::new_with_initial_len(self.sum_before(end), length.into()));
            Some(u64::from(sum.finalize()) == head >> 32)
        };
        (offset + 1..self.bytes.len()).find(|at| is_frame(*at) == Some(true))
    }
}

/// The file as it was when so many of its bytes were synced.
pub(super) fn cut_back(folder: &Folder, path: &Path, length: u64) -> Result<()> {
    let file = File::options().write(true).open(path).at(path)?;
    file.set_len(length).and_then(|()| file.write_all_at(&header(folder, length), 0)).at(path)
}

/// The whole values of a file that may be missing, with its length if it is there.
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
        file.seek(io::SeekFrom::Start(offset))?;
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
        let folder = Folder::new(root.path(), Hash::ZERO, Default::default());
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
