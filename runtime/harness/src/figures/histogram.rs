//! Latencies in fixed memory.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Each doubling has so many buckets, so a quantile is off by less than 0.4%.
const PRECISION_BITS: u32 = 7;

/// Milliseconds. All zero when nothing was measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Quantiles {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
}

#[derive(Clone, Default)]
pub(crate) struct Histogram {
    buckets: Vec<u64>,
    count: u64,
    sum_micros: u128,
}

impl Histogram {
    pub fn record(&mut self, latency: Duration) {
        let micros = u64::try_from(latency.as_micros()).unwrap_or(u64::MAX);
        let shift = (micros | 1).ilog2().saturating_sub(PRECISION_BITS);
        let bucket = ((shift as usize) << PRECISION_BITS) + (micros >> shift) as usize;
        if bucket >= self.buckets.len() {
            self.buckets.resize(bucket + 1, 0);
        }
        self.buckets[bucket] += 1;
        self.count += 1;
        self.sum_micros += u128::from(micros);
    }

    pub fn quantiles(&self) -> Quantiles {
        let mean = (self.sum_micros / u128::from(self.count.max(1))) as f64;
        let [mean, p50, p99] = [mean, self.percentile_micros(50), self.percentile_micros(99)]
            .map(|micros| (micros / 100.0).round() / 10.0);
        Quantiles { mean, p50, p99 }
    }

    fn percentile_micros(&self, percent: u64) -> f64 {
        let (rank, mut below) = ((self.count * percent).div_ceil(100), 0);
        let bucket = self.buckets.iter().position(|count| {
            below += count;
            below >= rank
        });
        bucket.map_or(0.0, |bucket| {
            let shift = (bucket >> PRECISION_BITS).saturating_sub(1);
            let width = (1u64 << shift) as f64;
            (bucket - (shift << PRECISION_BITS)) as f64 * width + (width - 1.0) / 2.0
        })
    }
}
