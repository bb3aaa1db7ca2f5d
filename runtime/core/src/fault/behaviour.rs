//! The names of the Byzantine behaviours.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum BadSetting {
    #[error("{0:?} is not SHARE:BEHAVIOUR, as in 0.33:silent or 0.4:mixed")]
    Form(String),
    #[error("{0:?} is not a share from 0 to 1; write it as 0.2 or 20%")]
    Share(String),
    #[error("{0:?} is not a Byzantine behaviour; choose from {all}; or, for `--byzantine` in the simulator, no-proposal, grab-slots, grind-beacon or withhold-and-fork", all = Behaviour::names())]
    Behaviour(String),
}

macro_rules! behaviours {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub enum Behaviour {
            $($variant,)*
        }

        impl Behaviour {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

behaviours! {
    Silent = "silent",
    Equivocate = "equivocate",
    DoubleVote = "double-vote",
    InvalidBlock = "invalid-block",
    Withhold = "withhold",
    Censor = "censor",
    ForgeBatch = "forge-batch",
    ReplayBatch = "replay-batch",
    BadSignature = "bad-signature",
    LateCertificate = "late-certificate",
    FalseSync = "false-sync",
    Mixed = "mixed",
    Twins = "twins",
    TargetLeader = "target-leader",
}

impl Behaviour {
    /// These need power over the network or over other nodes, which a live host does not have.
    pub fn needs_simulator(self) -> bool {
        matches!(self, Self::Twins | Self::TargetLeader)
    }

    fn names() -> String {
        Self::ALL.iter().map(|behaviour| behaviour.name()).collect::<Vec<_>>().join(", ")
    }
}

impl FromStr for Behaviour {
    type Err = BadSetting;

    fn from_str(text: &str) -> Result<Self, BadSetting> {
        let known = Self::ALL.iter().find(|behaviour| behaviour.name() == text.trim());
        known.copied().ok_or_else(|| BadSetting::Behaviour(text.to_owned()))
    }
}

impl fmt::Display for Behaviour {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// Converts a type to and from its text, for serde.
#[macro_export]
macro_rules! stored_as_text {
    ($($name:ty),*) => {$(
        impl TryFrom<String> for $name {
            type Error = BadSetting;

            fn try_from(text: String) -> Result<Self, BadSetting> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    )*};
}

stored_as_text!(Behaviour);
