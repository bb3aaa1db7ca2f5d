//! What crossed the links, and how long it took.

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::Station;
use super::calendar::Nanos;
use super::flight::{Bound, Flight, Timed};
use super::lateness::Lateness;
use crate::units::grouped;

const MILLISECOND: Nanos = 1_000_000;
/// Longer delays count as this in the percentiles; the mean and the maximum are exact.
const LONGEST_BIN_MS: usize = 120_000;

/// Copies that were put on a link, framing included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    pub messages: u64,
    pub bytes: u64,
}

/// From an honest node's send until it was in another honest node's queue, all of which a member
/// reads before it signs. For a body: from the proposal until a member had rebuilt, run and written it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Delays {
    pub count: u64,
    pub mean_ms: f64,
    /// The standard deviation.
    pub deviation_ms: f64,
    pub p50_ms: u64,
    pub p99_ms: u64,
    pub max_ms: u64,
    /// How many took longer than their Δ.
    pub late: u64,
}

impl fmt::Display for Delays {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { count, mean_ms, p99_ms, max_ms, late, .. } = *self;
        let (late, count) = (grouped(late), grouped(count));
        write!(
            formatter,
            "mean {mean_ms:.0} ms, p99 {p99_ms} ms, max {max_ms} ms; {late} of {count} later than Δ"
        )
    }
}

pub struct Delay {
    pub of: Timed,
    pub taken: Nanos,
    pub bound: Nanos,
}

#[derive(Default)]
struct Histogram {
    by_millisecond: Vec<u64>,
    total_ms: u64,
    longest_ms: u64,
    late: u64,
}

#[derive(Default)]
pub struct Traffic {
    pub volumes: BTreeMap<&'static str, Volume>,
    pub deliveries: u64,
    /// Sends and copies that found a queue full.
    pub overflows: u64,
    /// The longest that anything lay in an honest node's queue.
    pub longest_wait_ms: u64,
    pub lateness: Lateness,
    histograms: [Histogram; 3],
}

impl Traffic {
    pub fn count(&mut self, flight: &Flight, copies: u64) {
        let volume = self.volumes.entry(flight.payload.kind()).or_default();
        volume.messages += copies;
        volume.bytes += copies * flight.bytes;
    }

    pub fn waited(&mut self, in_queue: Nanos) {
        self.longest_wait_ms = self.longest_wait_ms.max(in_queue.div_ceil(MILLISECOND));
    }

    /// These are in a computer's queue now, which is named if it is honest.
    #[inline]
    pub fn arrived(&mut self, now: Nanos, flights: &[Rc<Flight>], honest: Option<Station>) {
        self.deliveries += flights.len() as u64;
        let Some(receiver) = honest else { return };
        for flight in flights {
            if let Some(Bound { of, delta, since }) = flight.bound {
                let taken = now.saturating_sub(since);
                if taken > delta {
                    self.lateness.note(&flight.payload, receiver, taken);
                }
                self.time(Delay { of, taken, bound: delta });
            }
        }
    }

    #[inline]
    pub fn time(&mut self, Delay { of, taken, bound }: Delay) {
        let histogram = &mut self.histograms[of as usize];
        let delay_ms = taken.div_ceil(MILLISECOND);
        let bin = (delay_ms as usize).min(LONGEST_BIN_MS);
        if histogram.by_millisecond.len() <= bin {
            histogram.by_millisecond.resize(bin + 1, 0);
        }
        histogram.by_millisecond[bin] += 1;
        histogram.total_ms += delay_ms;
        histogram.longest_ms = histogram.longest_ms.max(delay_ms);
        histogram.late += u64::from(taken > bound);
    }

    pub fn delays(&self, timed: Timed) -> Delays {
        let Histogram { by_millisecond, total_ms, longest_ms, late } =
            &self.histograms[timed as usize];
        let count: u64 = by_millisecond.iter().sum();
        let percentile = |percent: u64| {
            let mut seen = 0;
            let reached = by_millisecond.iter().position(|here| {
                seen += here;
                seen * 100 >= count * percent
            });
            reached.unwrap_or(0) as u64
        };
        let mean_ms = *total_ms as f64 / count.max(1) as f64;
        let squares = (0..)
            .zip(by_millisecond)
            .map(|(ms, here)| (f64::from(ms) - mean_ms) * (f64::from(ms) - mean_ms) * *here as f64);
        let variance = squares.sum::<f64>() / count.max(1) as f64;
        Delays {
            count,
            deviation_ms: (variance.sqrt() * 10.0).round() / 10.0,
            mean_ms: (total_ms * 10 / count.max(1)) as f64 / 10.0,
            p50_ms: percentile(50),
            p99_ms: percentile(99),
            max_ms: *longest_ms,
            late: *late,
        }
    }
}
