//! Who pays whom in a synthetic load, and how any load varies over time.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use spchain_runtime_core::units::{HumanDuration, UnitError, serde_as_text};

/// The default is an even load between accounts that are all alike.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Pattern {
    /// The share of transfers that go to another shard. None: as it falls.
    pub cross_shard: Option<f64>,
    /// The account of rank n sends and receives in proportion to n to the minus this.
    pub zipf: f64,
    /// The share of senders and of recipients in the last shard. None: as it falls.
    pub hot_shard: Option<f64>,
    pub shape: RateShape,
    /// If not empty, it replaces the rate: moments in order, and the transfers due by each.
    pub due: Arc<[(Duration, u64)]>,
}

/// How a fixed rate varies. The rate is the peak.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum RateShape {
    #[default]
    Even,
    /// From nothing at the start to the peak at the end.
    Ramp,
    /// So many steps of equal length and height.
    Steps(u32),
    /// The peak for the first span of every second one, and nothing between.
    Bursts(Duration, Duration),
}

impl RateShape {
    /// How long an even load would take for what this one calls for by `time`, of `length` in all.
    pub(super) fn even_time(self, time: Duration, length: Option<Duration>) -> Duration {
        let (time, length) = (time.as_micros(), length.map(|length| length.as_micros().max(1)));
        let micros = match (self, length) {
            (Self::Bursts(on, every), _) => {
                let (on, every) = (on.as_micros(), every.as_micros().max(1));
                time / every * on + (time % every).min(on)
            }
            (Self::Ramp, Some(length)) => time.saturating_mul(time) / (2 * length),
            (Self::Steps(steps @ 1..), Some(length)) => {
                let steps = u128::from(steps);
                let (each, done) = (length / steps, (time * steps / length).min(steps - 1));
                (each * done * (done + 1) / 2 + (time - each * done) * (done + 1)) / steps
            }
            _ => time,
        };
        Duration::from_micros(micros.try_into().unwrap_or(u64::MAX))
    }
}

impl FromStr for RateShape {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let lower = text.trim().to_lowercase();
        let bursts = |spans: &str| {
            let (on, every) = spans.split_once('/')?;
            let [on, every] = [on, every].map(|span| span.parse::<HumanDuration>().ok());
            let (on, every) = (on?.0, every?.0);
            (Duration::from_millis(1) <= on && on <= every).then_some(Self::Bursts(on, every))
        };
        let shape = match lower.split_once(':').unwrap_or((&lower, "")) {
            ("even", "") => Some(Self::Even),
            ("ramp", "") => Some(Self::Ramp),
            ("steps", count) => {
                count.parse().ok().filter(|count| (1..=1000).contains(count)).map(Self::Steps)
            }
            ("bursts", spans) => bursts(spans),
            _ => None,
        };
        let advice = "write even, ramp, steps:4, or bursts:2s/10s for 2 s of every 10";
        shape.ok_or_else(|| UnitError::new(text, "shape of a rate", advice))
    }
}

impl fmt::Display for RateShape {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Even => formatter.write_str("even"),
            Self::Ramp => formatter.write_str("ramp"),
            Self::Steps(steps) => write!(formatter, "steps:{steps}"),
            Self::Bursts(on, every) => {
                write!(formatter, "bursts:{}/{}", HumanDuration(on), HumanDuration(every))
            }
        }
    }
}

serde_as_text!(RateShape, "a shape such as \"ramp\"");

/// The weights of the accounts. Account n is in shard n modulo the count, and has rank n + 1.
pub(super) struct Skew {
    /// By shard: its share, and the running sum of its accounts' weights.
    shards: Vec<(f64, Vec<f64>)>,
    cross_shard: Option<f64>,
    /// Whether the accounts of one shard differ.
    pub has_ranks: bool,
}

impl Skew {
    pub fn of(pattern: &Pattern, shards: usize, accounts: usize) -> Option<Self> {
        let Pattern { cross_shard, zipf, hot_shard, .. } = *pattern;
        if (cross_shard, zipf, hot_shard) == (None, 0.0, None) || accounts < shards {
            return None;
        }
        let sums = |shard: usize| -> (f64, Vec<f64>) {
            let mut sum = 0.0;
            let ranks = (shard + 1..=accounts).step_by(shards);
            let sums = ranks.map(|rank| {
                // Rounded, so that no machine's last digit decides a draw.
                sum += ((rank as f64).powf(-zipf) * 1e9).round().max(1.0);
                sum
            });
            let sums = sums.collect();
            (sum, sums)
        };
        let mut all: Vec<_> = (0..shards).map(sums).collect();
        let hot_shard = hot_shard.filter(|_| shards > 1);
        let (others, hot) = all.split_at_mut(shards - usize::from(hot_shard.is_some()));
        let total: f64 = others.iter().map(|(weight, _)| weight).sum();
        others.iter_mut().for_each(|one| one.0 *= (1.0 - hot_shard.unwrap_or(0.0)) / total);
        hot.iter_mut().for_each(|one| one.0 = hot_shard.unwrap_or(0.0));
        Some(Self { shards: all, cross_shard, has_ranks: zipf > 0.0 })
    }

    pub fn share(&self, shard: usize) -> f64 {
        self.shards[shard].0
    }

    /// Each draw is from 0 up to 1.
    pub fn account(&self, shard: usize, draw: f64) -> usize {
        let sums = &self.shards[shard].1;
        let point = draw * sums[sums.len() - 1];
        sums.partition_point(|sum| *sum <= point).min(sums.len() - 1) * self.shards.len() + shard
    }

    pub fn recipient(&self, source: usize, [crosses, shard, account]: [f64; 3]) -> usize {
        let crosses = self.cross_shard.map(|share| crosses < share);
        let is_open = |shard: &usize| crosses.is_none_or(|crosses| crosses == (*shard != source));
        let open = || (0..self.shards.len()).filter(is_open);
        // Beside a shard that has all the weight, the others are alike.
        let weight = |shard: usize| self.share(shard).max(1e-12);
        let mut point = shard * open().map(weight).sum::<f64>();
        let chosen = open().find(|shard| {
            point -= weight(*shard);
            point < 0.0
        });
        self.account(chosen.or(open().next_back()).unwrap_or(source), account)
    }
}
