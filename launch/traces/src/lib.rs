//! Traces of real transfers, read as a stream: once for a survey, and once more for the replay.
//!
//! `table`, `json`, `parquet` and `workbook` cut a file into records, `reader` turns each into a transfer or a reason to
//! skip it, and `survey` adds them up. All that is no row goes into a `tally`. Both passes use one reader, so they
//! cannot disagree.
//!
//! This is an inner crate of `spchain`. Its items may change in any release.

mod amount;
#[cfg(test)]
mod binary_tests;
mod brackets;
mod cell;
mod columns;
mod fields;
mod files;
#[cfg(test)]
mod formats_tests;
pub mod input;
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
mod replay;
mod sheets;
mod signs;
mod skip;
mod survey;
mod table;
mod tally;
#[cfg(test)]
mod tests;
mod times;
mod tokens;
mod waiting;
mod workbook;
mod xls;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use spchain_proto::Hash;

pub use amount::Unit;
pub use cell::address_of_name;
pub use files::Paths;
use reader::{Part, Reader};
pub use reading::Reading;
pub use replay::Rows;
pub use survey::Survey;
use tally::Remarks;

use input::escape_controls;

/// One transfer of a trace, in wei.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Row {
    pub from: [u8; 20],
    pub to: [u8; 20],
    pub amount: u128,
}

/// What a run knows of the transfers that it began with.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Began {
    #[default]
    Now,
    /// One of the first two releases made it, and kept no digest.
    Released,
    With(Hash),
}

impl Began {
    pub fn earlier(digest: Option<Hash>) -> Self {
        digest.map_or(Self::Released, Self::With)
    }
}

/// Is told the rows and the accounts so far, now and then during a survey.
pub type Progress<'a> = &'a dyn Fn(u64, usize);

/// Files that hold at least one transfer.
pub struct Trace {
    name: String,
    parts: Vec<Part>,
    is_pipe: bool,
    reading: Arc<Reading>,
    pub survey: Survey,
}

impl Trace {
    /// Reads all of them.
    pub fn open(paths: &Paths, shards: u32, reading: &Reading, progress: Progress) -> Result<Self> {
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
        let survey = Survey::take((&name, &parts, &remarks), shards, &reading, is_pipe, progress)?;
        Ok(Self { name, parts, is_pipe, reading, survey })
    }

    /// A run that began with the trace as the first two releases read it goes on so.
    pub fn open_as(
        began: Began,
        paths: &Paths,
        shards: u32,
        reading: &Reading,
        progress: Progress,
    ) -> Result<Self> {
        let today = Self::open(paths, shards, reading, progress);
        let digest = today.as_ref().ok().map(|trace| trace.survey.digest);
        let is_pipe = today.as_ref().is_ok_and(|trace| trace.is_pipe);
        if began == Began::Now || is_pipe || digest.map(Began::With) == Some(began) {
            return today;
        }
        let released =
            Self::open(paths, shards, &Reading { as_released: true, ..reading.clone() }, progress);
        let fits =
            |old: Hash| Some(old) != digest && [Began::Released, Began::With(old)].contains(&began);
        released.ok().filter(|trace| fits(trace.survey.digest)).map_or(today, Ok)
    }

    /// The surveyed transfers, in the order of the files.
    pub fn rows(&self) -> Result<Rows> {
        let name = &self.name;
        ensure!(
            !self.is_pipe,
            "{name}: a replay reads its trace twice, so it needs a file, not a pipe"
        );
        let reading = Arc::new(Reading { speed: None, ..Reading::clone(&self.reading) });
        let reader = Reader::new(self.parts.clone(), reading, self.survey.notation);
        Ok(Rows::new(reader, &self.survey))
    }
}

/// Surveys the content of a trace file and gives its transfers and their total, for fuzzing.
pub fn survey_trace_bytes(bytes: &[u8]) -> Result<(u64, u128)> {
    let (name, bytes) = ("the trace", bytes.to_vec());
    let open = move |reading: &Arc<Reading>, remarks: &mut Remarks| {
        layout::open(input::open_bytes(&bytes)?, reading, remarks)
    };
    let part: Part = (name.to_owned(), Arc::new(open));
    let survey =
        Survey::take((name, &[part], &Remarks::default()), 16, &Arc::default(), false, &|_, _| ())?;
    Ok((survey.transfers, survey.total_amount))
}
