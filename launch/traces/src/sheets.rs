//! A workbook's cells as text, whatever its format, within a bound on memory.

use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use calamine::Data;

use crate::input::check_growth;

/// For the file, for all that it unpacks to, and for the sheets' text. All three are held in memory.
pub(crate) const MOST_BYTES: u64 = 512 << 20;
pub(crate) const TOO_LARGE: &str =
    "the workbook unpacks to over 512 MiB, which is the limit; save it as CSV";
pub(crate) const DAMAGED: &str =
    "the workbook is damaged, encrypted or of an unknown kind; save it as CSV";
/// From a spreadsheet's day zero to 1970.
const EPOCH_DAYS: f64 = 25_569.0;

/// Sheets as text, with a line for each row, so that both have the same numbers.
#[derive(Default)]
pub(crate) struct Tables {
    pub(crate) sheets: Vec<(String, String)>,
    at: (u32, u32),
    packed: u64,
    unpacked: u64,
}

impl Tables {
    /// For a file of so many bytes.
    pub(crate) fn new(packed: u64) -> Self {
        Self { packed, ..Self::default() }
    }

    pub(crate) fn start(&mut self, name: String) {
        self.sheets.push((name, String::new()));
        self.at = (0, 0);
    }

    pub(crate) fn add(&mut self, (row, column): (u32, u32), value: &Data) -> Result<()> {
        if *value == Data::Empty {
            return Ok(());
        }
        let (at, (_, text)) = (self.at, self.sheets.last_mut().context(DAMAGED)?);
        ensure!((row, column) >= at && row < 1 << 24 && column < 1 << 15, DAMAGED);
        let (before, commas) = (text.len(), column - if row == at.0 { at.1 } else { 0 });
        *text += &"\n".repeat((row - at.0) as usize);
        *text += &",".repeat(commas as usize);
        self.at = (row, column);
        match value {
            Data::Float(number) => write!(text, "{number:e}"),
            Data::DateTime(time) => write!(text, "{:.3}", (time.as_f64() - EPOCH_DAYS) * 86_400.0),
            other => {
                let cell = other.to_string().replace('"', "\"\"").replace(['\n', '\r'], " ");
                write!(text, "\"{cell}\"")
            }
        }?;
        self.unpacked += (text.len() - before) as u64;
        ensure!(self.unpacked <= MOST_BYTES, TOO_LARGE);
        Ok(check_growth(self.packed, self.unpacked)?)
    }
}
