//! Quantities as people write them in flags and files. Each prints in a form that reads back equal.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

/// Text that is not the quantity asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{}` is not a {quantity}: {advice}", text.escape_debug())]
pub struct UnitError {
    text: String,
    quantity: &'static str,
    advice: &'static str,
}

impl UnitError {
    #[doc(hidden)]
    pub fn new(text: &str, quantity: &'static str, advice: &'static str) -> Self {
        Self { text: text.to_owned(), quantity, advice }
    }
}

/// As in `12,345`.
pub fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// Reads a `T` from its text. Parsing inside the visitor lets the format add the place to an error.
pub struct TextVisitor<T>(pub &'static str, pub PhantomData<T>);

impl<T: FromStr<Err: fmt::Display>> serde::de::Visitor<'_> for TextVisitor<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.0)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// Gives a type the serde form of its `Display` and `FromStr`.
#[macro_export]
macro_rules! serde_as_text {
    ($type:ty, $expecting:literal) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str($crate::units::TextVisitor(
                    $expecting,
                    std::marker::PhantomData,
                ))
            }
        }
    };
}
pub use serde_as_text;

/// A duration such as `5s`, `100ms`, `1.5s` or `2m 30s`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HumanDuration(pub Duration);

impl HumanDuration {
    /// Ten years, so that sums of durations and instants cannot overflow, even as `u64` nanoseconds.
    const LONGEST: Duration = Duration::from_secs(3653 * 24 * 60 * 60);
}

impl From<Duration> for HumanDuration {
    fn from(duration: Duration) -> Self {
        Self(duration)
    }
}

impl From<HumanDuration> for Duration {
    fn from(duration: HumanDuration) -> Self {
        duration.0
    }
}

impl FromStr for HumanDuration {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let error = |advice| UnitError::new(text, "duration", advice);
        // In lower case `5M` is five minutes; humantime alone would make it five months.
        let plain = text.trim().to_lowercase().replace(char::is_whitespace, " ");
        match humantime::parse_duration(&plain) {
            Ok(duration) if duration <= Self::LONGEST => Ok(Self(duration)),
            Ok(_) => Err(error("the longest is ten years")),
            Err(_) => Err(error("write a number and a unit, as in 100ms, 1.5s, 2m or 1h")),
        }
    }
}

impl fmt::Display for HumanDuration {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let nanoseconds = self.0.as_nanos();
        if nanoseconds == 0 {
            return formatter.write_str("0s");
        }
        let (size, unit) = [(1_000_000_000, "s"), (1_000_000, "ms"), (1_000, "us")]
            .into_iter()
            .find(|(size, _)| nanoseconds.is_multiple_of(*size))
            .unwrap_or((1, "ns"));
        write!(formatter, "{}{unit}", nanoseconds / size)
    }
}

serde_as_text!(HumanDuration, "a duration in quotes, such as \"5s\" or \"100ms\"");

/// The delay of one message: fixed (`100ms`), or drawn from a range (`100ms..1s`).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Latency {
    pub min: Duration,
    pub max: Duration,
}

impl Latency {
    pub const fn fixed(delay: Duration) -> Self {
        Self { min: delay, max: delay }
    }
}

impl FromStr for Latency {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let error = |advice| UnitError::new(text, "latency", advice);
        let (min, max) = text.split_once("..").unwrap_or((text, text));
        match (min.parse(), max.parse()) {
            (Ok(HumanDuration(min)), Ok(HumanDuration(max))) if min <= max => Ok(Self { min, max }),
            (Ok(_), Ok(_)) => Err(error("the shorter delay comes first")),
            _ => Err(error("write a duration or a range with units, as in 100ms or 100ms..1s")),
        }
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        HumanDuration(self.min).fmt(formatter)?;
        if self.max != self.min {
            write!(formatter, "..{}", HumanDuration(self.max))?;
        }
        Ok(())
    }
}

serde_as_text!(Latency, "a latency in quotes, such as \"100ms\" or \"100ms..1s\"");

/// A link's speed, such as `20Mbps`. Prefixes are decimal, and a parsed speed is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bandwidth {
    pub bits_per_second: u64,
}

impl Bandwidth {
    const PREFIXES: [(&str, u64); 5] =
        [("T", 1_000_000_000_000), ("G", 1_000_000_000), ("M", 1_000_000), ("k", 1_000), ("", 1)];

    /// How long `bytes` occupy the link.
    pub fn time_to_send(self, bytes: u64) -> Duration {
        let nanoseconds =
            (u128::from(bytes) * 8_000_000_000).div_ceil(self.bits_per_second.max(1).into());
        Duration::from_nanos(nanoseconds.try_into().unwrap_or(u64::MAX))
    }
}

impl FromStr for Bandwidth {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        const FORM: &str = "write bits a second, as in 500kbps, 20Mbps or 1.5Gbps";
        let error = |advice| UnitError::new(text, "bandwidth", advice);
        let trimmed = text.trim();
        let (number, unit) =
            trimmed.split_at(trimmed.find(char::is_alphabetic).ok_or(error(FORM))?);
        if unit.ends_with("Bps") || unit.ends_with("B/s") {
            return Err(error("a capital B means bytes; write bits a second, as in 20Mbps"));
        }
        let unit = unit.to_lowercase();
        let scale = ["bps", "bit/s", "bit", "b/s"]
            .iter()
            .find_map(|suffix| unit.strip_suffix(suffix))
            .and_then(|prefix| Self::PREFIXES.iter().find(|(p, _)| p.eq_ignore_ascii_case(prefix)))
            .ok_or(error(FORM))?
            .1;
        let bits = (number.trim().parse::<f64>().map_err(|_| error(FORM))? * scale as f64).round();
        if !(1.0..=1e15).contains(&bits) {
            return Err(error("it must lie between 1bps and 1000Tbps"));
        }
        Ok(Self { bits_per_second: bits as u64 })
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (prefix, scale) = Self::PREFIXES
            .into_iter()
            .find(|(_, scale)| self.bits_per_second.is_multiple_of(*scale))
            .unwrap_or(("", 1));
        write!(formatter, "{}{prefix}bps", self.bits_per_second / scale)
    }
}

serde_as_text!(Bandwidth, "a bandwidth in quotes, such as \"20Mbps\"");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_and_print() {
        for (text, milliseconds, printed) in [
            ("5s", 5_000, "5s"),
            (" 100 MS ", 100, "100ms"),
            ("1.5s", 1_500, "1500ms"),
            ("5M", 300_000, "300s"),
            ("2m 30s", 150_000, "150s"),
            ("0", 0, "0s"),
        ] {
            let duration: HumanDuration = text.parse().unwrap();
            assert_eq!(duration.0, Duration::from_millis(milliseconds), "{text}");
            assert_eq!(duration.to_string(), printed);
        }
        for text in ["", "5", "-1s", "1,5s", "soon", "11years", "99999999999999999999s"] {
            assert!(text.parse::<HumanDuration>().is_err(), "{text}");
        }
    }

    #[test]
    fn latency_is_fixed_or_an_ordered_range() {
        assert_eq!("100ms".parse(), Ok(Latency::fixed(Duration::from_millis(100))));
        assert_eq!("0.1s .. 1000ms".parse::<Latency>().unwrap().to_string(), "100ms..1s");
        for text in ["1s..100ms", "100..200ms", "1s..", ""] {
            assert!(text.parse::<Latency>().is_err(), "{text}");
        }
    }

    #[test]
    fn bandwidth_is_in_bits() {
        for text in ["20Mbps", "20 mbps", "20MBPS", "20Mbit/s", "0.02Gbps", "20000kbit"] {
            assert_eq!(text.parse::<Bandwidth>().unwrap().to_string(), "20Mbps", "{text}");
        }
        for text in ["20", "20MB/s", "20MBps", "0Mbps", "-1Mbps", "Mbps", "20Xbps"] {
            assert!(text.parse::<Bandwidth>().is_err(), "{text}");
        }
        let link = Bandwidth { bits_per_second: 20_000_000 };
        assert_eq!(link.time_to_send(2_500), Duration::from_millis(1));
    }
}
