//! Traces of real transfers, read as a stream: once for a survey, and once more for the replay.
//!
//! `table`, `json`, `parquet` and `workbook` cut a file into records, `reader` turns each into a transfer or a reason to
//! skip it, and `survey` adds them up. All that is no row goes into a `tally`. Both passes use one reader, so they
//! cannot disagree.

mod amount;
#[cfg(test)]
mod binary_tests;
mod brackets;
mod cell;
mod columns;
mod command;
mod fields;
mod files;
#[cfg(test)]
mod formats_tests;
mod json;
#[cfg(test)]
mod json_tests;
mod layout;
mod notation;
mod ods;
mod parquet;
#[cfg(test)]
mod properties;
mod reader;
mod reading;
mod record;
mod survey;
mod table;
mod tally;
#[cfg(test)]
mod tests;
mod times;
mod tokens;
mod workbook;
mod xls;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use spchain_proto::Hash;

pub(crate) use amount::Unit;
pub(crate) use cell::address_of_name;
pub(crate) use command::{TraceArgs, run};
pub(crate) use files::Paths;
use reader::{Part, Reader};
pub(crate) use reading::Reading;
use survey::Digest;
pub(crate) use survey::Survey;
use tally::Remarks;

use crate::input::{self, escape_controls};

/// One transfer of a trace, in wei.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Row {
    pub(crate) from: [u8; 20],
    pub(crate) to: [u8; 20],
    pub(crate) amount: u128,
}

/// Files that hold at least one transfer.
pub(crate) struct Trace {
    name: String,
    parts: Vec<Part>,
    is_pipe: bool,
    reading: Arc<Reading>,
    pub(crate) survey: Survey,
}

impl Trace {
    /// Reads all of them.
    pub(crate) fn open(paths: &Paths, shards: u32, reading: &Reading) -> Result<Self> {
        ensure!(reading.rows != Some(0), "--trace-rows must be at least 1");
        ensure!(
            reading.speed.is_none_or(|speed| speed.is_normal() && speed > 0.0),
            "--trace-speed must be a number above 0"
        );
        let (name, (files, remarks)) = (escape_controls(&paths.to_string()), paths.list()?);
        let is_pipe = files.iter().any(|path| path.exists() && !path.is_file());
        let part = |path: PathBuf| -> Part {
            (
                files::shown(&path),
                Arc::new(move |reading, remarks| files::open(&path, reading, remarks)),
            )
        };
        let (parts, reading) =
            (Vec::from_iter(files.into_iter().map(part)), Arc::new(reading.clone()));
        let survey = Survey::take((&name, &parts, &remarks), shards, &reading, is_pipe)?;
        Ok(Self { name, parts, is_pipe, reading, survey })
    }

    /// The surveyed transfers, in the order of the files.
    pub(crate) fn rows(&self) -> Result<Rows> {
        let name = self.name.clone();
        ensure!(
            !self.is_pipe,
            "{name}: a replay reads its trace twice, so it needs a file, not a pipe"
        );
        let reading = Arc::new(Reading { speed: None, ..Reading::clone(&self.reading) });
        let reader = Reader::new(self.parts.clone(), reading, self.survey.notation);
        let (left, surveyed) = (self.survey.transfers, self.survey.digest);
        Ok(Rows { name, reader, left, surveyed, seen: Digest::default() })
    }
}

/// The second pass over a trace. It ends after an error. Rows appended since the survey are left
/// out, and any other change to the transfers is an error, at the latest in place of the last one.
pub(crate) struct Rows {
    name: String,
    reader: Reader,
    left: u64,
    surveyed: Hash,
    seen: Digest,
}

impl Rows {
    fn next_transfer(&mut self) -> Result<Row> {
        let changed = || format!("{}: the file changed while it was replayed", self.name);
        loop {
            if let Ok(row) = self.reader.next()?.with_context(changed)? {
                self.seen.add(&row);
                ensure!(self.left > 0 || self.seen.finish() == self.surveyed, changed());
                return Ok(row);
            }
        }
    }
}

impl Iterator for Rows {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        self.left = self.left.checked_sub(1)?;
        let row = self.next_transfer();
        if row.is_err() {
            self.left = 0;
        }
        Some(row)
    }
}

/// Surveys the content of a trace file and gives its transfers and their total, for fuzzing.
#[doc(hidden)]
pub fn survey_trace_bytes(bytes: &[u8]) -> Result<(u64, u128)> {
    let (name, bytes) = ("the trace", bytes.to_vec());
    let open = move |reading: &Arc<Reading>, remarks: &mut Remarks| {
        layout::open(input::open_bytes(&bytes)?, reading, remarks)
    };
    let part: Part = (name.to_owned(), Arc::new(open));
    let survey = Survey::take((name, &[part], &Remarks::default()), 16, &Arc::default(), false)?;
    Ok((survey.transfers, survey.total_amount))
}
