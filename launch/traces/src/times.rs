//! When a trace's transfers were made, for a replay at its own pace.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use chrono::{DateTime, FixedOffset, NaiveDateTime};

use super::cell;
use crate::input::{decode, excerpt};

/// Transfers that fall due within this time are offered together. It bounds the list.
const GRAIN: Duration = Duration::from_millis(10);
/// 2009 to 2050, as a spreadsheet counts days. As Unix times they are hours into 1970.
const SERIAL_DAYS: Range<f64> = 39_814.0..55_000.0;
/// Those that cannot be taken for another, as 01/02/2024 can.
const LOCAL_FORMS: [&str; 4] =
    ["%Y/%m/%d %T%.f", "%d.%m.%Y %T%.f", "%d %B %Y %T%.f", "%b-%d-%Y %I:%M:%S %p"];

#[derive(Debug, Default)]
pub(crate) struct Times {
    /// In seconds, or else in days.
    first: Option<f64>,
    last: f64,
    /// From the start of the replay: each moment, and the transfers that are due by then.
    due: Vec<(Duration, u64)>,
}

impl Times {
    /// A row that is older than one before it is due with that one.
    pub(crate) fn add(&mut self, cell: &[u8], speed: f64) -> Result<()> {
        ensure!(!cell::is_missing(cell), "it has no time; name that column with --trace-time");
        let text = decode(cell);
        self.last = seconds(cell::trim(&text)).with_context(|| {
            format!(
                "{} is neither a Unix time nor one like 2024-05-31 23:59:00 or 2024-05-31T23:59:00+02:00",
                excerpt(&text)
            )
        })?;
        let first = *self.first.get_or_insert(self.last);
        let since = (self.last - first).max(0.0);
        let since =
            if self.are_days() { (since * 86_400_000.0).round() / 1e3 } else { since } / speed;
        let at =
            Duration::try_from_secs_f64(since).context("its time is too far from the first")?;
        match self.due.last_mut() {
            Some((latest, count)) if at.saturating_sub(*latest) < GRAIN => *count += 1,
            last => {
                let count = last.map_or(0, |(_, count)| *count);
                self.due.push((at, count + 1));
            }
        }
        Ok(())
    }

    pub(crate) fn are_days(&self) -> bool {
        self.first.is_some_and(|first| SERIAL_DAYS.contains(&first))
    }

    pub(crate) fn finish(self) -> Result<Vec<(Duration, u64)>> {
        ensure!(
            self.first.is_none_or(|first| first <= self.last),
            "its newest rows come first; --trace-speed needs the oldest first"
        );
        Ok(self.due)
    }
}

/// A number's size tells seconds from milliseconds, microseconds and nanoseconds.
fn seconds(text: &str) -> Option<f64> {
    let hex = text.strip_prefix("0x").and_then(|hex| u64::from_str_radix(hex, 16).ok());
    let Some(mut number) = hex.map(|number| number as f64).or(text.parse().ok()) else {
        // What may be left out: the zone, which is then UTC, its minutes, the seconds, the time.
        let ends = ["", "Z", ":00", ":00Z", " 00:00:00Z"];
        let whole = |end: &&str| format!("{text}{end}").parse::<DateTime<FixedOffset>>().ok();
        let local = |form: &&str| NaiveDateTime::parse_from_str(text, form).ok();
        let time = ends.iter().find_map(whole).map(|time| time.naive_utc());
        let time = time.or_else(|| LOCAL_FORMS.iter().find_map(local))?;
        return Some(time.and_utc().timestamp_micros() as f64 / 1e6);
    };
    if !(0.0..1e20).contains(&number) {
        return None;
    }
    while number >= 1e11 {
        number /= 1000.0;
    }
    // A later year is rather a date written as digits.
    (number < 7e9).then_some(number)
}
