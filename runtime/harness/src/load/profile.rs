//! How a load runs over time, as far as that decides which part of it is measured.

use std::time::Duration;

use super::RateShape;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Profile {
    Even,
    /// Only whole periods are alike.
    Bursts {
        on: Duration,
        every: Duration,
    },
    /// No part is like another.
    Rising(RateShape),
    /// At a trace's own times, which need have no two parts alike either.
    Timed,
}

impl Profile {
    pub(super) fn of(shape: RateShape) -> Self {
        match shape {
            RateShape::Bursts(on, every) if on < every => Self::Bursts { on, every },
            RateShape::Ramp | RateShape::Steps(2..) => Self::Rising(shape),
            _ => Self::Even,
        }
    }

    /// The rate over a steady part.
    pub fn mean(self, peak: u64) -> f64 {
        match self {
            Self::Bursts { on, every } => peak as f64 * on.div_duration_f64(every),
            _ => peak as f64,
        }
    }

    /// The most transfers that fall due in any so many seconds.
    pub fn most_within(self, peak: u64, seconds: f64) -> f64 {
        let Self::Bursts { on, every } = self else { return peak as f64 * seconds };
        let time = RateShape::Bursts(on, every).even_time(Duration::from_secs_f64(seconds), None);
        peak as f64 * time.as_secs_f64()
    }

    /// The steady part of a load that ends at `end`, in seconds. The flow is full from `warm` on,
    /// and `settling` after a load stops it is empty.
    pub(super) fn steady_part(self, warm: f64, end: Duration, settling: f64) -> Option<(f64, f64)> {
        match self {
            Self::Even => Some((warm, end.as_secs_f64())),
            Self::Bursts { on, every } => {
                let (period, whole) = (every.as_secs_f64(), end.as_nanos() / every.as_nanos());
                let (mut first, whole) = ((warm / period).ceil(), whole as f64);
                // Where each burst finds the cluster empty, the first is like any other.
                if first >= whole && (every - on).as_secs_f64() >= settling {
                    first = 0.0;
                }
                Some((first * period, whole * period))
            }
            Self::Rising(_) | Self::Timed => None,
        }
    }
}
