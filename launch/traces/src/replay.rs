//! The second pass over a trace, which gives the surveyed transfers and no others.

use anyhow::{Context, Result, ensure};

use super::reader::Reader;
use super::survey::{Digest, Mark};
use super::{Row, Survey};

/// No transfer is given before its whole chunk agrees with the survey. It ends after an error. Rows
/// appended to a file since the survey are left out.
pub struct Rows {
    reader: Reader,
    files: Vec<String>,
    marks: std::vec::IntoIter<Mark>,
    seen: Digest,
    checked: std::vec::IntoIter<Row>,
}

impl Rows {
    pub(crate) fn new(reader: Reader, survey: &Survey) -> Self {
        let (files, marks) = (survey.files.clone(), survey.marks.clone().into_iter());
        Self { reader, files, marks, seen: Digest::default(), checked: Default::default() }
    }

    fn chunk(&mut self, mark: Mark) -> Result<Vec<Row>> {
        self.reader.go_to(mark.file);
        let mut rows = Vec::with_capacity(mark.transfers);
        while rows.len() < mark.transfers {
            let outcome = self.reader.next()?.filter(|_| self.reader.part() == mark.file);
            rows.extend(outcome.context("it has fewer transfers")?);
        }
        rows.iter().for_each(|row| self.seen.add(row));
        ensure!(self.seen.finish() == mark.digest, "it has other transfers");
        Ok(rows)
    }
}

impl Iterator for Rows {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        if self.checked.len() == 0 {
            let mark = self.marks.next()?;
            match self.chunk(mark) {
                Ok(rows) => self.checked = rows.into_iter(),
                Err(error) => {
                    self.marks = Default::default();
                    let file = &self.files[mark.file];
                    return Some(Err(
                        error.context(format!("{file} changed while it was replayed"))
                    ));
                }
            }
        }
        self.checked.next().map(Ok)
    }
}
