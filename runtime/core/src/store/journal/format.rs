//! The journal's bytes. Numbers are little-endian, and each checksum is a CRC-32 of its row's offset and bytes.
//!
//! ```text
//! preamble   magic (8)  version (4)  checksum (4)      the same in every version
//! note       acknowledged length (8)  checksum (4)     overwritten in place, within one sector
//! group      length of records (8)  records  checksum (4)
//! record     key (8)  length of value (8; all ones for a removal)  value
//! ```

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};

const MAGIC: &[u8; 8] = b"SPCHJRNL";
pub(super) const VERSION: u32 = 1;
pub(super) const NOTE_OFFSET: usize = 16;
pub(super) const HEADER_BYTES: usize = 28;
const CHECKSUM_BYTES: usize = 4;
const REMOVED: u64 = u64::MAX;

pub(super) struct Contents {
    pub(super) values: BTreeMap<u64, Bytes>,
    /// The length in the header's note. A group ends there.
    pub(super) noted: usize,
    /// Where the last whole group ends, which is no earlier.
    pub(super) length: usize,
}

pub(super) enum Unreadable {
    Damaged(String),
    Newer(u32),
}

pub(super) fn record_bytes(value: &Bytes) -> u64 {
    16 + value.len() as u64
}

/// Beginning from the offset keeps a group from passing in another place, and a run of zeros from passing at all.
fn checksum(offset: u64, bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

fn seal(offset: u64, mut row: Vec<u8>) -> Vec<u8> {
    row.extend(checksum(offset, &row));
    row
}

/// The `length` bytes at `offset`, if they and their checksum are there and agree.
fn unseal(file: &[u8], offset: usize, length: usize) -> Option<&[u8]> {
    let (row, rest) = file.get(offset..)?.split_at_checked(length)?;
    rest.starts_with(&checksum(offset as u64, row)).then_some(row)
}

pub(super) fn preamble(version: u32) -> Vec<u8> {
    seal(0, [&MAGIC[..], &version.to_le_bytes()].concat())
}

pub(super) fn note(length: u64) -> Vec<u8> {
    seal(NOTE_OFFSET as u64, length.to_le_bytes().into())
}

pub(super) fn group<'a>(
    offset: u64,
    records: impl Iterator<Item = (u64, Option<&'a Bytes>)>,
) -> Vec<u8> {
    let mut row = vec![0; 8];
    for (key, value) in records {
        row.put_u64_le(key);
        row.put_u64_le(value.map_or(REMOVED, |value| value.len() as u64));
        row.put_slice(value.map_or(&[], |value| value));
    }
    let length = row.len() as u64 - 8;
    row[..8].copy_from_slice(&length.to_le_bytes());
    seal(offset, row)
}

/// A whole file that holds `values`.
pub(super) fn image(values: &BTreeMap<u64, Bytes>) -> Vec<u8> {
    let group = group(HEADER_BYTES as u64, values.iter().map(|(key, value)| (*key, Some(value))));
    [preamble(VERSION), note((HEADER_BYTES + group.len()) as u64), group].concat()
}

/// The length in the note.
fn read_header(file: &[u8]) -> Result<u64, Unreadable> {
    let damaged = |reason: &str| Unreadable::Damaged(reason.into());
    let version = unseal(file, 0, 12).and_then(|row| row.strip_prefix(MAGIC));
    match version.ok_or_else(|| damaged("it does not begin as a journal"))?.get_u32_le() {
        VERSION => {}
        0 => return Err(damaged("there is no format 0")),
        newer => return Err(Unreadable::Newer(newer)),
    }
    let mut note =
        unseal(file, NOTE_OFFSET, 8).ok_or_else(|| damaged("its header is unreadable"))?;
    Ok(note.get_u64_le())
}

/// What the whole groups of a damaged file make, if the last that was acknowledged is among them.
pub(super) fn spared(file: &[u8]) -> Option<BTreeMap<u64, Bytes>> {
    let noted = usize::try_from(read_header(file).ok()?).ok()?;
    let (mut offset, mut length, mut values) = (HEADER_BYTES, 0, BTreeMap::new());
    while offset < file.len() {
        match apply_group(file, offset, &mut values) {
            Some(end) => (offset, length) = (end, end),
            None if offset < noted => offset += 1,
            None => break,
        }
    }
    (length >= noted).then_some(values)
}

pub(super) fn parse(file: &[u8]) -> Result<Contents, Unreadable> {
    let damaged = |reason: &str| Unreadable::Damaged(reason.into());
    let noted = read_header(file)?;
    if noted > file.len() as u64 {
        return Err(damaged(&format!(
            "{noted} bytes were acknowledged, and only {} are left",
            file.len()
        )));
    }
    let (noted, mut length, mut values) = (noted as usize, HEADER_BYTES, BTreeMap::new());
    while let Some(end) =
        apply_group(if length < noted { &file[..noted] } else { file }, length, &mut values)
    {
        length = end;
    }
    if length < noted {
        return Err(damaged(&format!(
            "the acknowledged records at byte {length} of {noted} are unreadable"
        )));
    }
    Ok(Contents { values, noted, length })
}

/// Applies the group at `offset` and returns its end, or changes nothing.
fn apply_group(file: &[u8], offset: usize, values: &mut BTreeMap<u64, Bytes>) -> Option<usize> {
    let length =
        usize::try_from(file.get(offset..)?.try_get_u64_le().ok()?).ok()?.checked_add(8)?;
    let mut rest = &unseal(file, offset, length)?[8..];
    let mut records = Vec::new();
    while !rest.is_empty() {
        let key = rest.try_get_u64_le().ok()?;
        let value = match rest.try_get_u64_le().ok()? {
            REMOVED => None,
            value_bytes => Some(rest.split_off(..usize::try_from(value_bytes).ok()?)?),
        };
        records.push((key, value));
    }
    for (key, value) in records {
        match value {
            Some(value) => values.insert(key, Bytes::copy_from_slice(value)),
            None => values.remove(&key),
        };
    }
    Some(offset + length + CHECKSUM_BYTES)
}
