//! Records of a table with separated cells.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use csv::{ByteRecord, ReaderBuilder, Terminator};

use super::Reading;
use super::amount::{Amount, Unit};
use super::cell::{self, address};
use super::columns::{Columns, MOST_COLUMNS, fold};
use super::record::{Bounded, Cell, DECORATION, Record, Records};
use super::skip::Skip;
use super::tally::Remarks;

pub(crate) fn reader(separator: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder
        .delimiter(separator)
        .terminator(Terminator::Any(b'\n'))
        .has_headers(false)
        .flexible(true);
    builder
}

pub(crate) fn address_columns(cells: &ByteRecord) -> Vec<usize> {
    (0..cells.len()).filter(|column| address(&cells[*column]).is_some()).collect()
}

/// Column positions as people count them.
pub(crate) fn list(columns: impl IntoIterator<Item = usize>) -> String {
    let numbers: Vec<_> =
        columns.into_iter().take(8).map(|column| (column + 1).to_string()).collect();
    numbers.join(", ")
}

pub(crate) struct Table {
    reader: csv::Reader<Bounded>,
    reading: Arc<Reading>,
    separator: u8,
    /// Title lines, which the reader never saw.
    lines_before: u64,
    cells: ByteRecord,
    line: u64,
    columns: Columns,
    /// The names of the columns in use, if there is a header.
    names: Option<String>,
    width: usize,
    /// The columns of the header that are not read, with their names.
    unread: Vec<(usize, Vec<u8>)>,
    /// Until the first row below a header.
    expects_units: bool,
    shapes: Shapes,
}

/// How the rows' shapes differ from the table's.
#[derive(Default)]
struct Shapes {
    full_rows: u64,
    short_rows: u64,
    /// Line and cell count.
    first_short: Option<(u64, usize)>,
    /// The first line whose addresses lie in other columns, and those columns.
    first_shifted: Option<(u64, String)>,
}

impl Table {
    pub(crate) fn headless(
        (text, first_line): (Bounded, u64),
        reading: Arc<Reading>,
        separator: u8,
        columns: Columns,
        width: usize,
    ) -> Self {
        Self {
            reader: reader(separator).buffer_capacity(1 << 16).from_reader(text),
            reading,
            separator,
            lines_before: first_line - 1,
            cells: ByteRecord::new(),
            line: first_line,
            columns,
            names: None,
            width,
            unread: Vec::new(),
            expects_units: false,
            shapes: Shapes::default(),
        }
    }

    /// `text` starts with the header.
    pub(crate) fn headed(
        (text, first_line): (Bounded, u64),
        reading: Arc<Reading>,
        separator: u8,
    ) -> Result<Self> {
        let mut table =
            Self::headless((text, first_line), reading, separator, Columns::default(), 0);
        let is_header = table.advance()? && table.take_header()?;
        ensure!(is_header, "line {first_line}: a quote in the header is not closed");
        Ok(table)
    }

    fn advance(&mut self) -> Result<bool> {
        self.reader.get_mut().renew();
        let start = self.reader.position().line();
        let found = self.reader.read_byte_record(&mut self.cells);
        self.line = self.lines_before + start;
        if !found.with_context(|| format!("line {}", self.line))? {
            return Ok(false);
        }
        let extra_lines = self.reader.position().line().saturating_sub(start + 1);
        if extra_lines > 0 {
            // They are blank lines before the row, or line breaks inside its quoted cells.
            let inside = self.cells.as_slice().iter().filter(|byte| **byte == b'\n').count();
            self.line += extra_lines.saturating_sub(inside as u64);
            ensure!(
                !self.swallowed_a_row(),
                "line {}: a quote is not closed, so the rows after it would be lost",
                self.line
            );
        }
        Ok(true)
    }

    fn swallowed_a_row(&self) -> bool {
        let mut inner_lines =
            self.cells.iter().flat_map(|cell| cell.split(|b| *b == b'\n').skip(1));
        inner_lines
            .any(|line| line.split(|b| *b == self.separator).filter_map(address).count() >= 2)
    }

    /// Follows the current row if it is a header. Files that were joined have several.
    fn take_header(&mut self) -> Result<bool> {
        let columns = Columns::named(&self.cells, &self.reading)
            .with_context(|| format!("line {}", self.line))?;
        if columns.from.and(columns.to).and(columns.amounts[0]).is_none() {
            return Ok(false);
        }
        self.columns = columns;
        self.names = Some(columns.describe(|column| &self.cells[column]));
        self.width = self.filled_width();
        let unread =
            (0..self.width.min(MOST_COLUMNS)).filter(|at| columns.wanted().all(|it| it != *at));
        self.unread = unread.map(|at| (at, self.cells[at].to_vec())).collect();
        self.expects_units = true;
        Ok(true)
    }

    /// Whether the current row gives units, as in `,,(ETH)`. That of the amounts is followed.
    fn take_units(&mut self) -> bool {
        let cell = |column: Option<usize>| column.and_then(|column| self.cells.get(column));
        let name = cell(self.columns.amounts[0]).map(fold).unwrap_or_default();
        if let ("" | "in", Some(unit)) = Unit::split_off(&name) {
            self.columns.unit = Some(unit);
            return true;
        }
        name.is_empty() && !self.cells.iter().any(is_value)
    }

    /// Whether the current row, which has no address, is a comment or a sum of the others.
    fn is_decoration(&self) -> bool {
        let Some(first) = self.cells.iter().find(|cell| !cell::is_blank(cell)) else { return true };
        if self.has_amount()
            && self
                .columns
                .used()
                .all(|at| self.cells.get(at).is_some_and(|cell| !cell::is_blank(cell)))
        {
            return false;
        }
        first.starts_with(b"#")
            || first.starts_with(b"```")
            || ["total", "totals", "grandtotal", "sum"].contains(&fold(first).as_str())
    }

    /// Whether the current row is a part of a web page, or a server's answer in JSON.
    fn is_answer(&self) -> bool {
        let first = self.cells.get(0).unwrap_or_default();
        (cell::is_markup(first) || first.starts_with(b"{\"")) && !self.has_amount()
    }

    fn text(&self) -> Vec<u8> {
        Vec::from_iter(self.cells.iter().take(self.filled_width().min(100))).join(&self.separator)
    }

    fn has_amount(&self) -> bool {
        self.columns.amounts[0].and_then(|column| self.cells.get(column)).is_some_and(is_value)
    }

    fn filled_width(&self) -> usize {
        (0..self.cells.len())
            .rfind(|column| !cell::is_blank(&self.cells[*column]))
            .map_or(0, |c| c + 1)
    }

    /// Whether the current row is data, rather than a header, a row of units or decoration.
    fn is_data(&mut self, remarks: &mut Remarks) -> Result<bool> {
        let looks_like_address = |column: Option<usize>| {
            let cell = column.and_then(|column| self.cells.get(column));
            cell.is_some_and(|cell| cell.len() == 42 && cell.starts_with(b"0x"))
        };
        if !looks_like_address(self.columns.from) {
            let addresses = address_columns(&self.cells);
            if addresses.is_empty() && !self.is_answer() {
                if self.filled_width() == 0 || !self.has_amount() && self.take_header()? {
                    return Ok(false);
                }
                if self.is_decoration() || self.expects_units && self.take_units() {
                    remarks.add(DECORATION, 1, self.line, &self.text());
                    return Ok(false);
                }
            }
            self.note_shift(addresses);
        } else if !looks_like_address(self.columns.to) {
            self.note_shift(address_columns(&self.cells));
        }
        self.expects_units = false;
        // Without a recipient, another address is the new contract.
        let has_recipient = || {
            self.columns
                .to
                .and_then(|at| self.cells.get(at))
                .is_some_and(|to| !cell::is_missing(to))
        };
        for (at, name) in self.unread.iter().take_while(|(at, _)| *at < self.cells.len()) {
            if self.columns.is_unread_address(*at, &self.cells[*at]) && has_recipient() {
                remarks.add_unread(name);
            }
        }
        Ok(true)
    }

    fn note_shift(&mut self, addresses: Vec<usize>) {
        let expected = [self.columns.from, self.columns.to];
        let in_place = expected.iter().flatten().all(|column| addresses.contains(column));
        let has_gap = |column: &usize| self.cells.get(*column).is_some_and(cell::is_missing);
        // A contract creation has no recipient, and may name the new contract in another column.
        let is_creation = self.columns.from.is_some_and(|from| addresses.contains(&from))
            && self.columns.to.as_ref().is_some_and(has_gap)
            && addresses.first() >= self.columns.from.as_ref();
        if addresses.len() >= 2 && !in_place && !is_creation {
            self.shapes.first_shifted.get_or_insert_with(|| (self.line, list(addresses)));
        }
    }

    /// An unquoted `1,5` in a comma-separated file must not be read as 1. An unquoted comma in a
    /// note after the amount does no harm.
    fn extra_cells_matter(&self) -> bool {
        let next = self.columns.used().max().and_then(|last| self.cells.get(last + 1));
        let may_be_split = next.and_then(<[u8]>::first).is_some_and(u8::is_ascii_digit);
        self.filled_width() > self.width && (may_be_split || !self.columns.are_adjacent())
    }

    /// When every row is short, a lost column between the addresses and the amount would put some
    /// other number in the amount's place.
    fn check_not_all_short(&self) -> Result<()> {
        match self.shapes.first_short {
            Some((line, cells)) if self.shapes.full_rows == 0 && !self.columns.are_adjacent() => {
                bail!(
                    "the columns may be shifted: the header has {} cells, but every row has fewer, \
                 such as {cells} on line {line}",
                    self.width
                )
            }
            _ => Ok(()),
        }
    }
}

impl Records for Table {
    fn next(&mut self, remarks: &mut Remarks) -> Result<Option<Record<'_>>> {
        loop {
            if !self.advance()? {
                return self.check_not_all_short().map(|()| None);
            }
            if self.is_data(remarks)? {
                break;
            }
        }
        if self.is_answer() {
            let (text, defect) = (self.text().into(), Some(Skip::ErrorAnswer));
            return Ok(Some(Record { line: self.line, text, defect, ..Record::default() }));
        }
        if self.cells.len() < self.width {
            self.shapes.short_rows += 1;
            self.shapes.first_short.get_or_insert((self.line, self.cells.len()));
        } else {
            self.shapes.full_rows += 1;
        }
        let mut record =
            self.columns.pick(self.line, |column| self.cells.get(column).map(Cell::from));
        if self.cells.len() > self.width && self.extra_cells_matter() {
            record.defect = Some(Skip::ExtraCells);
        }
        Ok(Some(record))
    }

    fn describe(&self) -> String {
        let separators = match self.separator {
            b',' => "commas",
            b';' => "semicolons",
            b'\t' => "tabs",
            _ => "bars",
        };
        match &self.names {
            Some(names) => format!("table with {separators}, columns {names}"),
            None => format!(
                "table with {separators} and no header, columns {}",
                list(self.columns.used())
            ),
        }
    }

    fn point_is_usual(&self) -> bool {
        !b";\t".contains(&self.separator)
    }

    fn doubt(&self) -> Option<String> {
        if let Some((line, found)) = &self.shapes.first_shifted {
            let expected = list(self.columns.used().take(2));
            return Some(format!(
                "the columns look shifted: line {line} has addresses in columns {found}, not {expected}"
            ));
        }
        let (line, cells) = self.shapes.first_short?;
        Some(format!(
            "rows with fewer than the table's {} cells: {}, first on line {line} with {cells}",
            self.width, self.shapes.short_rows
        ))
    }
}

pub(crate) fn is_value(cell: &[u8]) -> bool {
    address(cell).is_some() || Amount::parse(cell).is_ok()
}
