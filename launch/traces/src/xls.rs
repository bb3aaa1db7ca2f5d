//! Bounds on an Excel 97 workbook, all of which calamine reads when it opens it.

use std::io::{Cursor, Read};

use anyhow::{Context, Result, bail};
use calamine::{Xls, XlsError, XlsOptions};

use super::sheets::DAMAGED;
use crate::input::check_growth;

/// Of the rectangles around the cells in use. A larger file may have one for each of its bytes.
const FREE_CELLS: usize = 4_000_000;
// Records of [MS-XLS]: the shared strings, more of them, and a cell that holds one.
const SST: usize = 0xfc;
const CONTINUE: usize = 0x3c;
const LABEL_SST: usize = 0xfd;

pub(crate) fn open(bytes: &[u8]) -> Result<Xls<Cursor<&[u8]>>> {
    let mut file = cfb::CompoundFile::open(Cursor::new(bytes)).context(DAMAGED)?;
    if let Ok(stream) = file.open_stream("Workbook") {
        let mut records = Vec::new();
        stream.take(bytes.len() as u64).read_to_end(&mut records).context(DAMAGED)?;
        check_growth(bytes.len() as u64, shared_characters(&records))?;
    }
    let mut options = XlsOptions::default();
    options.max_cells = FREE_CELLS.max(bytes.len());
    match Xls::new_with_options(Cursor::new(bytes), options) {
        Err(XlsError::CellLimitExceeded { requested, max }) => bail!(
            "its sheets span {requested} cells, and the limit is {max}; clear the far-off cells, \
             or save it as xlsx or CSV"
        ),
        book => book.context(DAMAGED),
    }
}

fn number(bytes: &mut &[u8], size: usize) -> Option<usize> {
    Some(bytes.split_off(..size)?.iter().rfold(0, |sum, byte| sum << 8 | usize::from(*byte)))
}

/// Each cell gets its own copy of a shared string. This is the length of them all.
fn shared_characters(mut stream: &[u8]) -> u64 {
    let records = Vec::from_iter(std::iter::from_fn(|| {
        let (kind, size) = (number(&mut stream, 2)?, number(&mut stream, 2)?);
        Some((kind, stream.split_off(..size)?))
    }));
    let mut table = records.iter().skip_while(|(kind, _)| *kind != SST);
    let mut part = table.next().and_then(|(_, data)| data.get(8..)).unwrap_or_default();
    let mut parts = table.take_while(|(kind, _)| *kind == CONTINUE).map(|(_, data)| *data);
    let lengths = Vec::from_iter(std::iter::from_fn(|| next_length(&mut part, &mut parts)));
    let cells = records.iter().filter(|(kind, _)| *kind == LABEL_SST);
    cells.filter_map(|(_, data)| lengths.get(number(&mut data.get(6..)?, 4)?)).sum()
}

/// Steps over one string, which may go on in the next parts with another width of character.
fn next_length<'a>(part: &mut &'a [u8], parts: &mut impl Iterator<Item = &'a [u8]>) -> Option<u64> {
    while part.is_empty() {
        *part = parts.next()?;
    }
    let (length, mut flags) = (number(part, 2)?, number(part, 1)?);
    let runs = if flags & 8 == 0 { 0 } else { number(part, 2)? };
    let mut formats = 4 * runs + if flags & 4 == 0 { 0 } else { number(part, 4)? };
    let mut left = length;
    while part.split_off(..left << (flags & 1)).is_none() {
        left -= part.len() >> (flags & 1);
        *part = parts.next()?;
        flags = number(part, 1)?;
    }
    while part.split_off(..formats).is_none() {
        formats -= part.len();
        *part = parts.next()?;
    }
    Some(length as u64)
}
