//! A fault of any kind. [`Fault`] and its words are released as closed types, so the silent faults
//! of a disk are here.

use std::fmt;
use std::ops::Deref;

use serde::de::value::MapAccessDeserializer;
use serde::{Deserialize, Deserializer, Serialize, de};

use super::names::{AnyAction, Corruption, StoreFile};
use super::{ActorName, Fault, FaultEntry, Share, Target};
use crate::units::HumanDuration;

/// A silent fault is a `damage` that does something else to the store, so this reads as that.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(into = "InjectionEntry")]
#[non_exhaustive]
pub struct Injection {
    pub fault: Fault,
    pub corruption: Option<Corruption>,
    /// The kind of file that the corruption strikes, or else any.
    pub file: Option<StoreFile>,
    /// Set where a shard cannot spare the host's records of votes.
    pub spares_votes: bool,
}

impl From<Fault> for Injection {
    fn from(fault: Fault) -> Self {
        Self { fault, corruption: None, file: None, spares_votes: false }
    }
}

impl Deref for Injection {
    type Target = Fault;

    fn deref(&self) -> &Fault {
        &self.fault
    }
}

impl Injection {
    /// The kinds of file that its corruption may strike.
    pub fn files(&self) -> Vec<StoreFile> {
        let is_open = |file: &StoreFile| {
            self.corruption.is_some_and(|how| how.strikes(*file))
                && self.file.is_none_or(|only| only == *file)
                && !(self.spares_votes && *file == StoreFile::Votes)
        };
        StoreFile::ALL.iter().copied().filter(is_open).collect()
    }
}

impl Corruption {
    /// A record of votes that has lost a write, or is an earlier one, can look whole, and no rule
    /// makes that safe. A file that is written once has no earlier version.
    fn strikes(self, file: StoreFile) -> bool {
        use StoreFile::{Blocks, Decisions, Evidence, Ledger, Votes};
        match self {
            Self::Flip => true,
            Self::LostWrite => file != Votes,
            Self::Rollback => matches!(file, Blocks | Ledger | Decisions | Evidence),
        }
    }
}

/// As in `flip host:1 in blocks for 3s`.
impl fmt::Display for Injection {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Some(how) = self.corruption else { return self.fault.fmt(formatter) };
        write!(formatter, "{how} {}", self.target)?;
        self.file.map_or(Ok(()), |file| write!(formatter, " in {file}"))?;
        self.lasts.map_or(Ok(()), |lasts| write!(formatter, " for {}", HumanDuration(lasts)))
    }
}

/// The keys of one `[[fault]]`: those of a [`FaultEntry`], and `file`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct InjectionEntry {
    pub at: HumanDuration,
    pub action: AnyAction,
    pub target: Target,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<ActorName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Target>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share: Option<Share>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<HumanDuration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<StoreFile>,
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    pub lasts: Option<HumanDuration>,
}

impl InjectionEntry {
    /// All keys but `action` and `file` are those of `rest`.
    pub fn new(action: AnyAction, file: Option<StoreFile>, rest: FaultEntry) -> Self {
        let FaultEntry { at, target, actor, from, share, by, lasts, .. } = rest;
        Self { at, action, target, actor, from, share, by, file, lasts }
    }

    /// Fails with the reason if the keys do not fit together.
    pub fn check(self) -> Result<Injection, String> {
        let Self { at, action: word, target, actor, from, share, by, file, lasts } = self;
        let (action, corruption) = word.parts();
        let fault =
            Fault::try_from(FaultEntry { at, action, target, actor, from, share, by, lasts })
                .map_err(|error| {
                    error.to_string().replace(&format!("`{action}`"), &format!("`{word}`"))
                })?;
        let injection = Injection { corruption, file, ..fault.into() };
        match (corruption, file) {
            (None, Some(_)) => Err(format!(
                "`file` belongs to `flip`, `lost-write` and `rollback`, not to `{word}`"
            )),
            (Some(how), Some(file)) if !how.strikes(file) => {
                let open = Injection { file: None, ..injection }.files();
                let open = Vec::from_iter(open.iter().map(|one| one.as_str())).join(", ");
                Err(format!("`{how}` spares `{file}`; its `file` is one of {open}"))
            }
            _ => Ok(injection),
        }
    }
}

impl From<Injection> for InjectionEntry {
    fn from(Injection { fault, corruption, file, .. }: Injection) -> Self {
        let action = corruption.map_or(AnyAction::Plain(fault.action.name()), AnyAction::Silent);
        Self::new(action, file, fault.into())
    }
}

// `#[serde(try_from)]` would convert after the table is closed, and an error would lose its line.
impl<'de> Deserialize<'de> for Injection {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TableVisitor;

        impl<'de> de::Visitor<'de> for TableVisitor {
            type Value = Injection;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a table with `at`, `action` and `target`")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Injection, A::Error> {
                let entry = InjectionEntry::deserialize(MapAccessDeserializer::new(table))?;
                entry.check().map_err(de::Error::custom)
            }
        }

        deserializer.deserialize_map(TableVisitor)
    }
}

impl<'de> Deserialize<'de> for Fault {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Injection::deserialize(deserializer)? {
            Injection { corruption: Some(how), .. } => Err(de::Error::custom(format!(
                "only the launcher of a host, or the simulator, can carry out `{how}`"
            ))),
            plain => Ok(plain.fault),
        }
    }
}
