//! Traces of real transfers, read as a stream: once for a survey, and once more for the replay.
//!
//! `table` and `json` cut a file into records, `reader` turns each into a transfer or a reason to
//! skip it, and `survey` adds them up. Both passes use one reader, so they cannot disagree.

mod amount;
mod cell;
mod columns;
mod command;
mod json;
mod layout;
mod notation;
#[cfg(test)]
mod properties;
mod reader;
mod record;
mod survey;
mod table;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub(crate) use amount::Unit;
pub(crate) use command::{TraceArgs, run};
use reader::Reader;
use survey::Fingerprint;
pub(crate) use survey::Survey;

use crate::input;

/// One transfer of a trace, in wei.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Row {
    pub(crate) from: [u8; 20],
    pub(crate) to: [u8; 20],
    pub(crate) amount: u128,
}

/// A trace file that holds at least one transfer.
pub(crate) struct Trace {
    path: PathBuf,
    pub(crate) survey: Survey,
}

impl Trace {
    /// Reads the whole file. `unit` overrides what the file says or suggests.
    pub(crate) fn open(path: &Path, shards: u32, unit: Option<Unit>) -> Result<Self> {
        let open = |again: bool| {
            ensure!(
                !again || path.is_file(),
                "these amounts need a second reading, which a pipe does not allow; save the \
                 trace as a file, or give --trace-unit"
            );
            input::open(path)
        };
        let survey =
            Survey::take(open, shards, unit).with_context(|| path.display().to_string())?;
        Ok(Self { path: path.to_owned(), survey })
    }

    /// The surveyed transfers, in the order of the file.
    pub(crate) fn rows(&self) -> Result<Rows> {
        let name = self.path.display().to_string();
        let is_pipe = self.path.exists() && !self.path.is_file();
        ensure!(!is_pipe, "{name}: a replay reads its trace twice, so it needs a file, not a pipe");
        let reader = input::open(&self.path)
            .and_then(|stream| Reader::new(stream, self.survey.notation))
            .with_context(|| name.clone())?;
        let (left, surveyed) = (self.survey.transfers, self.survey.fingerprint);
        Ok(Rows { name, reader, left, surveyed, seen: Fingerprint::default() })
    }
}

/// The second pass over a trace. It ends after an error. Rows appended since the survey are left
/// out, and any other change to the transfers is an error, at the latest in place of the last one.
pub(crate) struct Rows {
    name: String,
    reader: Reader,
    left: u64,
    surveyed: Fingerprint,
    seen: Fingerprint,
}

impl Rows {
    fn next_transfer(&mut self) -> Result<Row> {
        const CHANGED: &str = "the file changed while it was replayed";
        loop {
            if let (_, Ok(row)) = self.reader.next()?.context(CHANGED)? {
                self.seen.add(&row);
                ensure!(self.left > 0 || self.seen == self.surveyed, CHANGED);
                return Ok(row);
            }
        }
    }
}

impl Iterator for Rows {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        self.left = self.left.checked_sub(1)?;
        let row = self.next_transfer().with_context(|| self.name.clone());
        if row.is_err() {
            self.left = 0;
        }
        Some(row)
    }
}

/// Surveys the content of a trace file and gives its transfers and their total, for fuzzing.
#[doc(hidden)]
pub fn survey_trace_bytes(bytes: &[u8]) -> Result<(u64, u128)> {
    let survey = Survey::take(|_| input::open_bytes(bytes), 16, None)?;
    Ok((survey.transfers, survey.total_amount))
}
