//! A k-way merge of every series in a folder, by time.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};

use super::entry::Entry;
use super::filter::Filter;
use super::series::{self, Series};
use crate::input::escape_controls;

/// A host's threads stamp a line before they write it, so a file is only nearly in order. This
/// many of its lines are sorted, or fewer if they are long; that also bounds the memory.
const WINDOW_LINES: usize = 64;
const WINDOW_BYTES: usize = 256 << 10;
/// A line this far in the future is from another clock, and waiting for its time would not help.
const OTHER_CLOCK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Until {
    /// Every line up to this time is in its file by now. Later ones are kept for the next call.
    Settled(SystemTime),
    /// No more lines will be read after this call.
    End,
}

struct Source {
    series: Series,
    queued_lines: usize,
    queued_bytes: usize,
    /// It had no more lines during this call.
    is_dry: bool,
}

pub(super) struct Merge<'a> {
    folder: PathBuf,
    filter: &'a Filter,
    sources: Vec<Source>,
    by_name: BTreeMap<String, usize>,
    /// By time, then source, then the order of reading.
    queue: BTreeMap<(SystemTime, usize, u64), Entry>,
    lines_read: u64,
}

impl<'a> Merge<'a> {
    pub(super) fn new(folder: PathBuf, filter: &'a Filter) -> Self {
        let (by_name, queue) = (BTreeMap::new(), BTreeMap::new());
        Self { folder, filter, sources: Vec::new(), by_name, queue, lines_read: 0 }
    }

    /// Looks for new files and lines, and hands those that pass the filter to `emit` in time order.
    pub(super) fn drain(
        &mut self,
        until: Until,
        mut emit: impl FnMut(&Entry) -> io::Result<()>,
    ) -> Result<()> {
        self.discover()?;
        for index in 0..self.sources.len() {
            self.sources[index].is_dry = false;
            self.refill(index, until)?;
        }
        while let Some(first) = self.queue.first_entry() {
            let (time, index, _) = *first.key();
            if let Until::Settled(settled) = until
                && time > settled
                && time < SystemTime::now() + OTHER_CLOCK
            {
                break;
            }
            let entry = first.remove();
            emit(&entry)?;
            self.sources[index].queued_lines -= 1;
            self.sources[index].queued_bytes -= entry.text.len();
            self.refill(index, until)?;
        }
        Ok(())
    }

    fn discover(&mut self) -> Result<()> {
        let found =
            series::list(&self.folder).with_context(|| self.folder.display().to_string())?;
        for (name, oldest) in found {
            let index = *self.by_name.entry(name).or_insert_with_key(|name| {
                let series = Series::new(&self.folder, name);
                self.sources.push(Source {
                    series,
                    queued_lines: 0,
                    queued_bytes: 0,
                    is_dry: false,
                });
                self.sources.len() - 1
            });
            self.sources[index].series.oldest = oldest;
        }
        Ok(())
    }

    fn refill(&mut self, index: usize, until: Until) -> Result<()> {
        let source = &mut self.sources[index];
        while !source.is_dry
            && source.queued_lines < WINDOW_LINES
            && source.queued_bytes < WINDOW_BYTES
        {
            let entry = source.series.next(until == Until::End);
            match entry.with_context(|| source.series.path(0).display().to_string())? {
                Some(entry) if self.filter.accepts(&entry) => {
                    source.queued_lines += 1;
                    source.queued_bytes += entry.text.len();
                    self.lines_read += 1;
                    self.queue.insert((entry.time, index, self.lines_read), entry);
                }
                Some(_) => {}
                None => source.is_dry = true,
            }
        }
        Ok(())
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for Source { series, .. } in &self.sources {
            let name = escape_controls(&series.name);
            if series.unreadable_lines > 0 {
                let count = series.unreadable_lines;
                warnings.push(format!("{name}: torn or unreadable lines left out: {count}"));
            }
            if series.fell_behind {
                warnings
                    .push(format!("{name}: rotation overtook the reading; lines may be missing"));
            }
        }
        warnings
    }
}
