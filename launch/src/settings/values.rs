//! The values of settings that have no type elsewhere.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use spchain_proto::Address;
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

impl Serialize for Length {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Length {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let advice = "write a duration in quotes, such as \"60s\", or \"forever\"";
        let text = String::deserialize(deserializer).map_err(|_| de::Error::custom(advice))?;
        text.parse().map_err(de::Error::custom)
    }
}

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

/// An account of the user's own, and its balance at genesis.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Funding {
    pub(crate) address: Address,
    pub(crate) balance: u128,
}

impl FromStr for Funding {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |(address, balance): (&str, &str)| {
            Some(Self {
                address: address.trim().parse().ok()?,
                balance: balance.trim().parse().ok()?,
            })
        };
        let advice = "write an address of 40 hex digits, a colon and a whole amount";
        text.split_once(':').and_then(read).ok_or_else(|| format!("{}: {advice}", excerpt(text)))
    }
}

impl TryFrom<String> for Funding {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Funding> for String {
    fn from(Funding { address, balance }: Funding) -> Self {
        format!("{address}:{balance}")
    }
}
