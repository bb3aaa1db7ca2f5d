//! Finds a trace's format, and where its data starts, from the head of the file.

use std::io::{Chain, Cursor, Read};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use csv::ByteRecord;

use super::Reading;
use super::amount::{Amount, Unit};
use super::cell::{self, address};
use super::columns::{Columns, fold};
use super::json::Json;
use super::record::{Bounded, DECORATION, Empty, Records};
use super::table::{self, Table, is_value};
use super::tally::Remarks;
use crate::input::{Stream, decode, excerpt, read_head};

const HEAD_BYTES: u64 = 1 << 20;
/// How many lines that are not blank may hold titles, and serve as a sample of the rows.
const HEAD_LINES: usize = 200;
const SEPARATORS: [u8; 4] = *b",;\t|";

#[derive(Clone, Copy)]
struct Line<'a> {
    /// From 1.
    number: u64,
    offset: usize,
    text: &'a [u8],
}

impl Line<'_> {
    /// Each line is split alone, so a stray quote in a title cannot hide the header.
    fn cells(&self, separator: u8) -> ByteRecord {
        let mut cells = ByteRecord::new();
        if self.text.contains(&separator) {
            // A flexible reader of bytes in memory cannot fail.
            let _ = table::reader(separator).from_reader(self.text).read_byte_record(&mut cells);
        }
        cells
    }
}

enum Format {
    Json,
    Headed { separator: u8 },
    Headless { separator: u8, columns: Columns, width: usize },
}

pub(crate) fn open(
    mut stream: Stream,
    reading: &Arc<Reading>,
    remarks: &mut Remarks,
) -> Result<Box<dyn Records>> {
    let head = read_head(&mut stream, HEAD_BYTES)?;
    let lines: Vec<Line> = head
        .split(|byte| *byte == b'\n')
        .zip(1..)
        .scan(0, |next, (text, number)| {
            let offset = std::mem::replace(next, *next + text.len() + 1);
            Some(Line { number, offset, text })
        })
        .filter(|line| !cell::is_blank(line.text))
        .take(HEAD_LINES)
        .collect();
    let (Line { number, offset, .. }, format) = detect(&lines, reading)?;
    for title in lines.iter().take_while(|line| line.number < number) {
        if !title.text.iter().all(|byte| SEPARATORS.contains(byte)) {
            remarks.add(DECORATION, 1, title.number, title.text);
        }
    }

    let mut head = Cursor::new(head);
    head.set_position(offset as u64);
    let (rest, reading) = (head.chain(stream), reading.clone());
    // With a line end after every row, the last one is numbered like the others.
    let rows = |rest: Chain<_, _>| (Bounded::new(Box::new(rest.chain(&b"\n"[..]))), number);
    Ok(match format {
        Format::Json => Box::new(Json::new(Box::new(rest), number, reading)),
        Format::Headed { separator } => Box::new(Table::headed(rows(rest), reading, separator)?),
        Format::Headless { separator, columns, width } => {
            Box::new(Table::headless(rows(rest), reading, separator, columns, width))
        }
    })
}

fn detect<'a>(lines: &[Line<'a>], reading: &Reading) -> Result<(Line<'a>, Format)> {
    let first = lines.first().ok_or(Empty("the file is empty"))?;
    // What is wrong with a header that has some of the columns, and with the first that has none.
    let (mut partial_header, mut foreign_header, mut data_separator) = (None, None, None);
    'lines: for (index, line) in lines.iter().enumerate() {
        if is_json(&lines[index..]) {
            return Ok((*line, Format::Json));
        }
        for separator in SEPARATORS {
            let cells = line.cells(separator);
            if is_transfer(&cells) {
                data_separator = Some(separator);
                break 'lines;
            }
            let columns =
                Columns::named(&cells, reading).with_context(|| format!("line {}", line.number))?;
            let Some(lack) = columns.lack(&cells, reading) else {
                return Ok((*line, Format::Headed { separator }));
            };
            let problem = format!("line {}: the header has no column for {lack}", line.number);
            match columns.used().count() {
                // `Sender,0x12...` is a detail of the export, not a header.
                _ if cells.iter().any(is_value) => {}
                0 if cells.len() < 3 => {}
                0 => _ = foreign_header.get_or_insert(problem),
                _ => partial_header = Some(problem),
            }
        }
    }
    let headless = data_separator.map(|separator| headless(lines, separator));
    match (partial_header, foreign_header, headless) {
        (None, _, Some(Ok(found))) if !reading.names_columns() => Ok(found),
        (Some(problem), ..) | (_, Some(problem), _) => bail!(problem),
        (.., Some(_)) if reading.names_columns() => {
            bail!("there is no header to name columns from")
        }
        (.., Some(failed)) => failed,
        (.., None) => bail!(
            "found no header with `from`, `to` and `value`, no row with two addresses and an \
             amount, and no JSON; cells are separated by commas, semicolons, tabs or bars, and \
             the file starts {}",
            excerpt(&decode(first.text))
        ),
    }
}

fn is_json(lines: &[Line]) -> bool {
    let marks = lines.iter().flat_map(|line| line.text).filter(|b| !b.is_ascii_whitespace());
    let start = Vec::from_iter(marks.take(5).copied());
    [&b"[{"[..], b"[]", b"[[{", b"[[]", b"[null", b"{\"", b"{}"]
        .iter()
        .any(|it| start.starts_with(it))
}

fn is_flag(cell: &[u8]) -> bool {
    let number =
        Amount::parse(cell).ok().and_then(|amount| amount.with_point.or(amount.with_comma));
    number.is_some_and(|number| matches!(number.to_wei(Unit::Wei), Ok(0 | 1)))
        || ["true", "false"].contains(&fold(cell).as_str())
}

fn is_transfer(cells: &ByteRecord) -> bool {
    table::address_columns(cells).len() >= 2
        && cells.iter().filter(|cell| is_value(cell)).count() >= 3
}

/// Without a header only two layouts are safe to assume, and most of the sample must fit one.
fn headless<'a>(lines: &[Line<'a>], separator: u8) -> Result<(Line<'a>, Format)> {
    let rows: Vec<_> = lines.iter().map(|line| (*line, line.cells(separator))).collect();
    let sample: Vec<_> = rows.iter().filter(|(_, cells)| is_transfer(cells)).collect();
    let (example_line, example) = sample.first().context("no row has two addresses")?;
    let fits: Vec<_> =
        sample.iter().filter_map(|(_, cells)| Some((known_layout(cells)?, cells))).collect();
    let columns = fits.first().map(|(columns, _)| *columns).unwrap_or_default();
    let mut widths: Vec<_> =
        fits.iter().filter(|fit| fit.0 == columns).map(|fit| fit.1.len()).collect();
    ensure!(
        widths.len() * 2 > sample.len(),
        "line {}: there is no header, and the columns are shifted from BlockEmulator's (sender in \
         column 4, recipient in 5, contract flags in 7 and 8, amount in 9): this row has {} cells, \
         with addresses in columns {}; add a header that names `from`, `to` and `value`",
        example_line.number,
        example.len(),
        table::list(table::address_columns(example))
    );
    widths.sort_unstable();
    // A broken row before the first good one is counted; a title is not.
    let is_row = |cells: &ByteRecord| cells.iter().filter(|cell| is_value(cell)).count() >= 2;
    let start = rows.iter().find(|(_, cells)| is_row(cells)).map_or(*example_line, |row| row.0);
    Ok((start, Format::Headless { separator, columns, width: widths[widths.len() / 2] }))
}

fn known_layout(cells: &ByteRecord) -> Option<Columns> {
    let is_address = |column| cells.get(column).and_then(address).is_some();
    let is_amount = |column| cells.get(column).is_some_and(|cell| Amount::parse(cell).is_ok());
    let is_missing = |column| cells.get(column).is_some_and(cell::is_missing);
    let is_flag = |column| cells.get(column).is_some_and(is_flag);
    // Columns 6 to 8 show whether a column was added or lost between the addresses and the amount.
    let has_flags = is_flag(6) && is_flag(7) || is_missing(6) && is_missing(7);
    if is_address(3) && is_address(4) && !is_flag(5) && has_flags && is_amount(8) {
        let mut columns = Columns::at(3, 4, 8);
        columns.time = Some(1);
        return Some(columns);
    }
    let filled: Vec<_> =
        (0..cells.len()).filter(|column| !cell::is_blank(&cells[*column])).collect();
    match filled[..] {
        [from, to, amount] if is_address(from) && is_address(to) && is_amount(amount) => {
            Some(Columns::at(from, to, amount))
        }
        _ => None,
    }
}
