//! How much load is offered.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// How many transfers the load offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    /// Open loop; 0 for no load.
    PerSecond(u64),
    /// Closed loop: a new transfer for each one that a block takes.
    Max,
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let word = text.trim();
        if word.eq_ignore_ascii_case("max") {
            return Ok(Self::Max);
        }
        word.parse().map(Self::PerSecond).map_err(|_| {
            format!("{word:?} is not a rate: give a whole number of transfers a second, or max")
        })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::PerSecond(rate) => rate.fmt(formatter),
            Self::Max => formatter.pad("max"),
        }
    }
}

impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::PerSecond(rate) => serializer.serialize_u64(*rate),
            Self::Max => serializer.serialize_str("max"),
        }
    }
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl serde::de::Visitor<'_> for Visitor {
            type Value = Rate;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a whole number of transfers a second, or \"max\"")
            }

            fn visit_u64<E: serde::de::Error>(self, rate: u64) -> Result<Rate, E> {
                Ok(Rate::PerSecond(rate))
            }

            fn visit_i64<E: serde::de::Error>(self, rate: i64) -> Result<Rate, E> {
                self.visit_str(&rate.to_string())
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Rate, E> {
                text.parse().map_err(E::custom)
            }
        }

        source.deserialize_any(Visitor)
    }
}
