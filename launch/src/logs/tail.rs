//! Every line of a run's logs once, roughly in order, a slice of time at a call.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use serde_json::{Map, Value};

use super::series::{self, Series};

/// The files take turns of so many lines, and so move on at about the same pace.
const TURN_LINES: usize = 64;

pub(crate) struct Tail {
    folder: PathBuf,
    series: BTreeMap<String, Series>,
}

impl Tail {
    pub(crate) fn new(folder: PathBuf) -> Self {
        Self { folder, series: BTreeMap::new() }
    }

    /// Returns whether it has reached the end of every file.
    pub(crate) fn read(
        &mut self,
        until: Instant,
        mut take: impl FnMut(SystemTime, Map<String, Value>),
    ) -> io::Result<bool> {
        for (name, oldest) in series::list(&self.folder)? {
            let series =
                self.series.entry(name).or_insert_with_key(|name| Series::new(&self.folder, name));
            series.oldest = oldest;
        }
        let mut open = VecDeque::from_iter(self.series.values_mut());
        'turns: while let Some(series) = open.pop_front() {
            for _ in 0..TURN_LINES {
                let Some(entry) = series.next(false)? else { continue 'turns };
                take(entry.time, entry.fields);
            }
            if Instant::now() >= until {
                return Ok(false);
            }
            open.push_back(series);
        }
        Ok(true)
    }
}
