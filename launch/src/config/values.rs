//! The values of settings that are a word or a number.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use spchain_runtime::logging::Level;
use spchain_runtime::units::HumanDuration;

use crate::input::excerpt;

/// How long load is offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Length {
    For(Duration),
    Forever,
    /// Only ever a default.
    WholeTrace,
}

impl FromStr for Length {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("forever") {
            return Ok(Self::Forever);
        }
        let duration = text.parse::<HumanDuration>();
        duration.map(|found| Self::For(found.0)).map_err(|error| format!("{error}, or `forever`"))
    }
}

impl fmt::Display for Length {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::For(duration) => HumanDuration(*duration).fmt(formatter),
            Self::Forever | Self::WholeTrace => formatter.write_str("forever"),
        }
    }
}

/// The transfers offered in a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rate {
    PerSecond(u64),
    /// Whatever the cluster accepts.
    Max,
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("max") {
            return Ok(Self::Max);
        }
        text.trim().parse::<u32>().map(|rate| Self::PerSecond(rate.into())).map_err(|_| {
            format!("{} is not a rate: write whole transfers a second, or `max`", excerpt(text))
        })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::PerSecond(rate) => rate.fmt(formatter),
            Self::Max => formatter.write_str("max"),
        }
    }
}

/// Gives a type the serde form of its text, and lets a whole number go without quotes.
macro_rules! serde_as_word {
    ($type:ty, $expecting:literal) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                #[derive(Deserialize)]
                #[serde(untagged, expecting = $expecting)]
                enum Written {
                    Number(i64),
                    Text(String),
                }
                match Written::deserialize(deserializer)? {
                    Written::Number(number) => number.to_string().parse(),
                    Written::Text(text) => text.parse(),
                }
                .map_err(de::Error::custom)
            }
        }
    };
}

serde_as_word!(Length, "write a duration in quotes, such as \"60s\", or \"forever\"");
serde_as_word!(Rate, "write whole transfers a second, or \"max\"");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

impl From<LogLevel> for Level {
    fn from(level: LogLevel) -> Self {
        match level {
            LogLevel::Error => Self::ERROR,
            LogLevel::Warn => Self::WARN,
            LogLevel::Info => Self::INFO,
            LogLevel::Debug => Self::DEBUG,
            LogLevel::Trace => Self::TRACE,
        }
    }
}
