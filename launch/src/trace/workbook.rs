//! Records of a spreadsheet workbook. A sheet is read as the table that it would be saved as.

use std::fmt::Write;
use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use calamine::{Data, Reader, Sheets};
use zip::ZipArchive;

use super::files::guarded;
use super::record::{Record, Records};
use super::{Reading, layout};
use crate::input::{check_growth, excerpt};

/// For the file, for all that it unpacks to, and for a sheet's text. All three are held in memory.
const MOST_BYTES: u64 = 512 << 20;
const TOO_LARGE: &str = "the workbook unpacks to over 512 MiB, which is the limit; save it as CSV";
const DAMAGED: &str = "the workbook is damaged, encrypted or of an unknown kind; save it as CSV";
/// From a spreadsheet's day zero to 1970.
const EPOCH_DAYS: f64 = 25_569.0;

type Book = Sheets<Cursor<Arc<[u8]>>>;

pub(super) fn is_one(magic: &[u8], file: &File) -> bool {
    let parts = ["xl/workbook.xml", "xl/workbook.bin", "content.xml"];
    let has_part = |zip: ZipArchive<_>| parts.iter().any(|part| zip.index_for_name(part).is_some());
    magic == b"\xd0\xcf\x11\xe0"
        || (magic == b"PK\x03\x04" && ZipArchive::new(file).is_ok_and(has_part))
}

/// The first sheet that holds a trace.
pub(super) fn open(path: &Path, reading: &Arc<Reading>) -> Result<Box<dyn Records>> {
    ensure!(fs::metadata(path)?.len() <= MOST_BYTES, TOO_LARGE);
    let bytes: Arc<[u8]> = fs::read(path).context("cannot read the file")?.into();
    check_size(&bytes)?;
    guarded(|| {
        let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(bytes)).context(DAMAGED)?;
        let (mut found, mut first_error) = (None::<Sheet>, None);
        for name in book.sheet_names() {
            let text =
                table(&mut book, &name).with_context(|| format!("sheet {}", excerpt(&name)))?;
            let is_empty = text.is_empty();
            let text: Arc<[u8]> = text.into_bytes().into();
            let open = || layout::open(Box::new(Cursor::new(text.clone())), reading);
            let rows = open().and_then(|mut rows| {
                ensure!(rows.next()?.is_some(), "there are no rows, only a header");
                open()
            });
            match (rows, &mut found) {
                (Ok(rows), None) => found = Some(Sheet { name, rows, other: None }),
                (Ok(_), Some(sheet)) => _ = sheet.other.get_or_insert(name),
                (Err(_), _) if is_empty => {}
                (Err(error), _) => {
                    first_error.get_or_insert(error.context(format!("sheet {}", excerpt(&name))));
                }
            }
        }
        let sheet = found.ok_or_else(|| first_error.unwrap_or(anyhow!("the workbook is empty")))?;
        Ok(Box::new(sheet) as _)
    })
}

/// A zip may lie about its sizes, so this unpacks it.
fn check_size(bytes: &[u8]) -> Result<()> {
    let Ok(mut zip) = ZipArchive::new(Cursor::new(bytes)) else { return Ok(()) };
    let mut unpacked = 0;
    for index in 0..zip.len() {
        let mut part = zip.by_index(index).context(DAMAGED)?;
        while let count @ 1.. =
            io::copy(&mut part.by_ref().take(1 << 20), &mut io::sink()).context(DAMAGED)?
        {
            unpacked += count;
            ensure!(unpacked <= MOST_BYTES, TOO_LARGE);
            check_growth(bytes.len() as u64, unpacked)?;
        }
    }
    Ok(())
}

/// A line for each row of the sheet, so that both have the same numbers.
fn table(book: &mut Book, name: &str) -> Result<String> {
    let (mut text, mut at) = (String::new(), (0, 0));
    let mut add = |(row, column): (u32, u32), value: &Data| -> Result<()> {
        if *value == Data::Empty {
            return Ok(());
        }
        ensure!((row, column) >= at && row < 1 << 21 && column < 1 << 15, DAMAGED);
        let commas = column - if row == at.0 { at.1 } else { 0 };
        text.extend(std::iter::repeat_n('\n', (row - at.0) as usize));
        text.extend(std::iter::repeat_n(',', commas as usize));
        at = (row, column);
        match value {
            Data::Float(number) => write!(text, "{number:e}"),
            Data::DateTime(time) => write!(text, "{:.3}", (time.as_f64() - EPOCH_DAYS) * 86_400.0),
            other => {
                let cell = other.to_string().replace('"', "\"\"").replace(['\n', '\r'], " ");
                write!(text, "\"{cell}\"")
            }
        }?;
        ensure!(text.len() as u64 <= MOST_BYTES, TOO_LARGE);
        Ok(())
    };
    match book {
        // Cell by cell, since a range takes memory for the empty cells between far corners too.
        Sheets::Xlsx(book) => match book.worksheet_cells_reader(name) {
            Err(calamine::XlsxError::NotAWorksheet(_)) => {}
            cells => {
                let mut cells = cells.context(DAMAGED)?;
                while let Some(cell) = cells.next_cell().context(DAMAGED)? {
                    add(cell.get_position(), &cell.get_value().clone().into())?;
                }
            }
        },
        book => {
            let range = book.worksheet_range(name).context(DAMAGED)?;
            let (top, left) = range.start().unwrap_or_default();
            for (row, column, value) in range.used_cells() {
                add((top + row as u32, left + column as u32), value)?;
            }
        }
    }
    Ok(text)
}

struct Sheet {
    name: String,
    rows: Box<dyn Records>,
    /// A later sheet that holds transfers too.
    other: Option<String>,
}

impl Records for Sheet {
    fn next(&mut self) -> Result<Option<Record<'_>>> {
        self.rows.next().with_context(|| format!("sheet {}", excerpt(&self.name)))
    }

    fn describe(&self) -> String {
        let sheet = format!("workbook, sheet {}", excerpt(&self.name));
        self.rows.describe().replacen("table with commas", &sheet, 1)
    }

    fn point_is_usual(&self) -> bool {
        false
    }

    fn doubt(&self) -> Option<String> {
        let left_out = |other: &String| {
            let [read, other] = [&self.name, other].map(|name| excerpt(name));
            format!("only sheet {read} is read, and {other} holds transfers too")
        };
        self.other.as_ref().map(left_out).or_else(|| self.rows.doubt())
    }
}
