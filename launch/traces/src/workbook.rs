//! Records of a spreadsheet workbook. A sheet is read as the table that it would be saved as.

use std::fs::{self, File};
use std::io::{self, BufReader, Cursor, Read};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use calamine::{Reader, Xlsb, Xlsx, XlsxError};
use zip::ZipArchive;

use super::record::{Empty, Record, Records, guarded};
use super::sheets::{DAMAGED, MOST_BYTES, TOO_LARGE, Tables};
use super::tally::Remarks;
use super::{Reading, layout, ods, xls};
use crate::input::{check_growth, excerpt};

pub(crate) fn is_one(magic: &[u8], file: &File) -> bool {
    let parts = ["xl/workbook.xml", "xl/workbook.bin", "content.xml"];
    let has_part = |zip: ZipArchive<_>| parts.iter().any(|part| zip.index_for_name(part).is_some());
    magic == b"\xd0\xcf\x11\xe0"
        || (magic == b"PK\x03\x04" && ZipArchive::new(file).is_ok_and(has_part))
}

/// The first sheet that holds a trace.
pub(crate) fn open(
    path: &Path,
    reading: &Arc<Reading>,
    remarks: &mut Remarks,
) -> Result<Box<dyn Records>> {
    ensure!(fs::metadata(path)?.len() <= MOST_BYTES, TOO_LARGE);
    let bytes = fs::read(path).context("cannot read the file")?;
    let (mut found, mut first_error) = (None, None);
    for (name, text) in guarded(|| sheets(&bytes))? {
        if text.is_empty() {
            continue;
        }
        let text: Arc<[u8]> = text.into_bytes().into();
        let open = |remarks: &mut Remarks| {
            layout::open(Box::new(Cursor::new(text.clone())), reading, remarks)
        };
        let mut unheard = Remarks::default();
        let tried = open(&mut unheard).and_then(|mut rows| {
            ensure!(rows.next(&mut unheard)?.is_some(), Empty("there are no rows, only a header"));
            Ok(())
        });
        let sheet = format!("sheet {}", excerpt(&name));
        match (tried, &found) {
            (Ok(()), None) => found = Some(Sheet { name: sheet, rows: open(remarks)? }),
            (Ok(()), Some(_)) => {
                remarks.add(
                    "passed over later sheets that hold transfers too",
                    1,
                    0,
                    name.as_bytes(),
                );
            }
            (Err(error), _) => {
                remarks.add("passed over sheets that are no trace", 1, 0, name.as_bytes());
                if first_error.as_ref().is_none_or(anyhow::Error::is::<Empty>) {
                    first_error = Some(error.context(sheet));
                }
            }
        }
    }
    let empty = || first_error.unwrap_or(Empty("the workbook is empty").into());
    Ok(Box::new(found.ok_or_else(empty)?))
}

/// Each sheet's name and text. They are read cell by cell where the format allows, since a range
/// takes memory for the empty cells between far corners too.
fn sheets(bytes: &[u8]) -> Result<Vec<(String, String)>> {
    let mut tables = Tables::new(bytes.len() as u64);
    if !bytes.starts_with(b"PK") {
        let mut book = xls::open(bytes)?;
        for name in book.sheet_names() {
            let range = book.worksheet_range(&name).context(DAMAGED)?;
            let (top, left) = range.start().unwrap_or_default();
            tables.start(name);
            for (row, column, value) in range.used_cells() {
                tables.add((top + row as u32, left + column as u32), value)?;
            }
        }
        return Ok(tables.sheets);
    }
    let mut zip = ZipArchive::new(Cursor::new(bytes)).context(DAMAGED)?;
    check_size(&mut zip, bytes.len() as u64)?;
    if zip.index_for_name("xl/workbook.xml").is_some() {
        let mut book = Xlsx::new(Cursor::new(bytes)).context(DAMAGED)?;
        for name in book.sheet_names() {
            let mut cells = match book.worksheet_cells_reader(&name) {
                Err(XlsxError::NotAWorksheet(_)) => continue,
                cells => cells.context(DAMAGED)?,
            };
            tables.start(name);
            while let Some(cell) = cells.next_cell().context(DAMAGED)? {
                tables.add(cell.get_position(), &cell.get_value().clone().into())?;
            }
        }
    } else if zip.index_for_name("xl/workbook.bin").is_some() {
        let mut book = Xlsb::new(Cursor::new(bytes)).context(DAMAGED)?;
        for name in book.sheet_names() {
            let mut cells = book.worksheet_cells_reader(&name).context(DAMAGED)?;
            tables.start(name);
            while let Some(cell) = cells.next_cell().context(DAMAGED)? {
                tables.add(cell.get_position(), &cell.get_value().clone().into())?;
            }
        }
    } else {
        let content = BufReader::new(zip.by_name("content.xml").context(DAMAGED)?);
        ods::read(content, &mut tables).context("cannot read the workbook")?;
        ensure!(!tables.sheets.is_empty(), DAMAGED);
    }
    Ok(tables.sheets)
}

/// A zip may lie about its sizes, so this unpacks it.
fn check_size(zip: &mut ZipArchive<Cursor<&[u8]>>, packed: u64) -> Result<()> {
    let mut unpacked = 0;
    for index in 0..zip.len() {
        let mut part = zip.by_index(index).context(DAMAGED)?;
        while let count @ 1.. =
            io::copy(&mut part.by_ref().take(1 << 20), &mut io::sink()).context(DAMAGED)?
        {
            unpacked += count;
            ensure!(unpacked <= MOST_BYTES, TOO_LARGE);
            check_growth(packed, unpacked)?;
        }
    }
    Ok(())
}

struct Sheet {
    name: String,
    rows: Box<dyn Records>,
}

impl Records for Sheet {
    fn next(&mut self, remarks: &mut Remarks) -> Result<Option<Record<'_>>> {
        self.rows.next(remarks).with_context(|| self.name.clone())
    }

    fn describe(&self) -> String {
        self.rows.describe().replacen("table with commas", &format!("workbook, {}", self.name), 1)
    }

    fn point_is_usual(&self) -> bool {
        false
    }

    fn doubt(&self) -> Option<String> {
        self.rows.doubt()
    }
}
