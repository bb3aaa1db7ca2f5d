//! The words of a scenario: actions, actors, targets and shares.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use serde::{Deserialize, Deserializer, Serialize, de};
use spchain_actors::Role;

use crate::units::{UnitError, serde_as_text};

/// `Vote-Collector`, `vote_collector` and `VoteCollector` are one word.
fn letters(word: &str) -> impl Iterator<Item = char> {
    word.chars()
        .filter(|c| !c.is_whitespace() && !"-_".contains(*c))
        .map(|c| c.to_ascii_lowercase())
}

/// An enum of fixed words. An unknown word gives serde's "unknown variant" message, which lists them.
macro_rules! words {
    ($(#[$doc:meta])* $type:ident, $expecting:literal, $($variant:ident = $word:literal),+) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $type { $($variant),+ }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str(self.as_str())
            }
        }

        impl FromStr for $type {
            type Err = de::value::Error;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let found = Self::ALL.iter().find(|word| letters(word.as_str()).eq(letters(text)));
                found.copied().ok_or_else(|| de::Error::unknown_variant(text, &[$($word),+]))
            }
        }

        serde_as_text!($type, $expecting);
    };
}

words!(
    /// An action without its settings.
    ActionName, "an action in quotes, such as \"kill\"",
    Kill = "kill", Pause = "pause", Isolate = "isolate", Panic = "panic", Partition = "partition",
    Loss = "loss", Delay = "delay", DiskFull = "disk-full", DiskFail = "disk-fail", Damage = "damage"
);

words!(
    /// What a disk does to a file without a word.
    #[non_exhaustive]
    Corruption, "a silent fault in quotes, such as \"flip\"",
    Flip = "flip", LostWrite = "lost-write", Rollback = "rollback"
);

words!(
    /// A kind of file in a host's store.
    #[non_exhaustive]
    StoreFile, "a kind of file in quotes, such as \"blocks\"",
    Blocks = "blocks", Snapshot = "snapshot", Ids = "ids", Ledger = "ledger",
    Decisions = "decisions", Evidence = "evidence", Votes = "votes", Format = "format"
);

words!(
    /// What a fault makes run at another rate.
    #[non_exhaustive]
    Device, "an action in quotes, such as \"clock\"",
    Clock = "clock", Processor = "slow"
);

/// Any word that `action` takes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum AnyAction {
    Plain(ActionName),
    Silent(Corruption),
    Speed(Device),
}

impl AnyAction {
    #[doc(hidden)]
    pub fn all() -> impl Iterator<Item = Self> {
        let plain = ActionName::ALL.iter().copied().map(Self::Plain);
        let silent = Corruption::ALL.iter().copied().map(Self::Silent);
        plain.chain(silent).chain(Device::ALL.iter().copied().map(Self::Speed))
    }

    /// The plain action that it [reads as](super::Injection), and its corruption.
    #[doc(hidden)]
    pub fn parts(self) -> (ActionName, Option<Corruption>) {
        match self {
            Self::Plain(name) => (name, None),
            Self::Silent(how) => (ActionName::Damage, Some(how)),
            Self::Speed(_) => (ActionName::Delay, None),
        }
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Plain(action) => action.as_str(),
            Self::Silent(how) => how.as_str(),
            Self::Speed(device) => device.as_str(),
        }
    }
}

impl fmt::Display for AnyAction {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

impl FromStr for AnyAction {
    type Err = de::value::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        static WORDS: LazyLock<Vec<&str>> =
            LazyLock::new(|| AnyAction::all().map(AnyAction::as_str).collect());
        let found = Self::all().find(|word| letters(word.as_str()).eq(letters(text)));
        found.ok_or_else(|| de::Error::unknown_variant(text, &WORDS))
    }
}

serde_as_text!(AnyAction, "an action in quotes, such as \"kill\"");

words!(
    /// One of the five actors of a node.
    ActorName, "an actor in quotes, such as \"VoteCollector\"",
    ShardMember = "ShardMember", Leader = "Leader", VoteCollector = "VoteCollector",
    CrossShardRouter = "CrossShardRouter", BeaconCommittee = "BeaconCommittee"
);

impl From<ActorName> for Role {
    fn from(actor: ActorName) -> Self {
        match actor {
            ActorName::ShardMember => Self::ShardMember,
            ActorName::Leader => Self::Leader,
            ActorName::VoteCollector => Self::VoteCollector,
            ActorName::CrossShardRouter => Self::CrossShardRouter,
            ActorName::BeaconCommittee => Self::BeaconCommittee,
        }
    }
}

/// Whom a fault hits. Members and leaders are those of the moment when it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Node(u32),
    Host(u32),
    Shard(u32),
    /// The current leader of this shard.
    Leader(u32),
    All,
}

impl FromStr for Target {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let lower = text.trim().to_lowercase();
        match lower.split_once(':').map(|(kind, id)| (kind.trim(), id.trim().parse())) {
            None if lower == "all" => Ok(Self::All),
            Some(("node", Ok(id))) => Ok(Self::Node(id)),
            Some(("host", Ok(id))) => Ok(Self::Host(id)),
            Some(("shard", Ok(id))) => Ok(Self::Shard(id)),
            Some(("leader", Ok(id))) => Ok(Self::Leader(id)),
            _ => Err(UnitError::new(
                text,
                "target",
                "write node:N, host:N, shard:N, leader:SHARD or all",
            )),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Node(id) => write!(formatter, "node:{id}"),
            Self::Host(id) => write!(formatter, "host:{id}"),
            Self::Shard(id) => write!(formatter, "shard:{id}"),
            Self::Leader(id) => write!(formatter, "leader:{id}"),
            Self::All => formatter.write_str("all"),
        }
    }
}

serde_as_text!(Target, "a target in quotes, such as \"host:1\"");

/// A share of messages, written `0.2` or `"20%"`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Share(pub f64);

impl FromStr for Share {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let share = match text.trim().strip_suffix('%') {
            Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
            None => text.trim().parse(),
        };
        share.map(Self).map_err(|_| UnitError::new(text, "share", "write it as 0.2 or 20%"))
    }
}

impl<'de> Deserialize<'de> for Share {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "a share is written 0.2 or \"20%\"")]
        enum Written {
            Number(f64),
            Text(String),
        }
        match Written::deserialize(deserializer)? {
            Written::Number(share) => Ok(Self(share)),
            Written::Text(text) => text.parse().map_err(de::Error::custom),
        }
    }
}
