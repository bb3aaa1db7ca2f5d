//! A fault of any kind. [`Fault`] and its words are released as closed types, so all that they
//! cannot say is here.

use std::fmt;
use std::ops::Deref;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::NodeId;
use spchain_proto::internal::CLOCK_RATES;
use utoipa::ToSchema;

use super::{Action, AnyAction, Corruption, Device, Fault, FaultError, StoreFile, Target, Targets};
use crate::units::HumanDuration;

/// How long a fault of speed lasts if it has no `for`.
pub(super) const FOR_GOOD: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// The `delay` that it reads as.
pub(super) const LEAST_DELAY: Duration = Duration::from_nanos(1);

/// It reads as the nearest [`Fault`]: a silent fault as a `damage`, a fault of speed as the least
/// `delay`, and a range as its first target.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(into = "super::InjectionEntry")]
#[non_exhaustive]
pub struct Injection {
    pub fault: Fault,
    pub corruption: Option<Corruption>,
    /// The kind of file that the corruption strikes, or else any.
    pub file: Option<StoreFile>,
    /// Set where a shard cannot spare the host's records of votes.
    pub spares_votes: bool,
    /// What runs at another rate, and that rate.
    pub speed: Option<(Device, f64)>,
    /// How many targets follow the first, and how many follow that of a partition's far side.
    pub(crate) more: (u32, u32),
    /// From one start to the next, and how many there are.
    pub(crate) repeat: Option<(Duration, Option<u32>)>,
}

impl From<Fault> for Injection {
    fn from(fault: Fault) -> Self {
        let (corruption, file, spares_votes, speed, more, repeat) = Default::default();
        Self { fault, corruption, file, spares_votes, speed, more, repeat }
    }
}

impl Deref for Injection {
    type Target = Fault;

    fn deref(&self) -> &Fault {
        &self.fault
    }
}

impl Injection {
    /// From the start, and for good.
    #[doc(hidden)]
    pub fn at_rate(device: Device, rate: f64, target: Target) -> Self {
        let action = Action::Delay { by: LEAST_DELAY };
        let fault = Fault { at: Duration::ZERO, action, target, lasts: Some(FOR_GOOD) };
        Self { speed: Some((device, rate)), ..fault.into() }
    }

    /// As its action does, except for a clock whose drift the waits allow for.
    #[doc(hidden)]
    pub fn makes_late(&self) -> bool {
        match self.speed {
            Some((Device::Clock, rate)) => !CLOCK_RATES.contains(&rate),
            _ => self.action.makes_late(),
        }
    }

    pub fn word(&self) -> AnyAction {
        let speed = self.speed.map(|(device, _)| AnyAction::Speed(device));
        let other = speed.or(self.corruption.map(AnyAction::Silent));
        other.unwrap_or(AnyAction::Plain(self.action.name()))
    }

    pub fn targets(&self) -> Targets {
        Targets { first: self.target, more: self.more.0 }
    }

    /// The other side of a partition, if that is not all the rest.
    pub fn far_side(&self) -> Option<Targets> {
        let Action::Partition { from } = self.action else { return None };
        from.map(|first| Targets { first, more: self.more.1 })
    }

    /// Checks this fault against a cluster of this size.
    pub fn check(&self, nodes: u32, hosts: u32, shards: u32) -> Result<(), FaultError> {
        self.fault.check(nodes, hosts, shards)?;
        let sides = self.far_side().into_iter().chain([self.targets()]);
        sides.map(Targets::last).try_for_each(|last| last.check(nodes, hosts, shards))
    }

    pub fn repeats(&self) -> bool {
        self.repeat.is_some()
    }

    /// A fault for each of its starts. Without `times`, those after the first come before `end`.
    pub fn starts(self, end: Duration) -> impl Iterator<Item = Self> {
        let (every, times) = self.repeat.unwrap_or((Duration::ZERO, Some(1)));
        let starts = std::iter::successors(Some(self.at), move |at| at.checked_add(every));
        let is_due = move |(done, at): &(u32, Duration)| {
            times.map_or(*done == 0 || *at < end, |times| *done < times)
        };
        let once = move |(_, at)| Self { fault: Fault { at, ..self.fault }, repeat: None, ..self };
        (0..).zip(starts).take_while(is_due).map(once)
    }

    /// Its key `for`.
    pub(super) fn stated_length(&self) -> Option<HumanDuration> {
        self.lasts.filter(|lasts| self.speed.is_none() || *lasts != FOR_GOOD).map(HumanDuration)
    }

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
    pub(super) fn strikes(self, file: StoreFile) -> bool {
        use StoreFile::{Blocks, Decisions, Evidence, Ledger, Votes};
        match self {
            Self::Flip => true,
            Self::LostWrite => file != Votes,
            Self::Rollback => matches!(file, Blocks | Ledger | Decisions | Evidence),
        }
    }
}

/// As in `loss shard:1 of 20% for 3s`. The start is left out: whoever prints a fault knows the time.
impl fmt::Display for Injection {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} {}", self.word(), self.targets())?;
        match (self.speed, self.action) {
            (Some((_, rate)), _) => write!(formatter, " at rate {rate}")?,
            (_, Action::Panic { actor }) => write!(formatter, " in {actor}")?,
            (_, Action::Loss { share }) => {
                write!(formatter, " of {}%", (share * 1e4).round() / 1e2)?;
            }
            (_, Action::Delay { by }) => write!(formatter, " by {}", HumanDuration(by))?,
            _ => {}
        }
        self.far_side().map_or(Ok(()), |far| write!(formatter, " from {far}"))?;
        self.file.map_or(Ok(()), |file| write!(formatter, " in {file}"))?;
        self.stated_length().map_or(Ok(()), |lasts| write!(formatter, " for {lasts}"))
    }
}

/// A fault that starts at once, or has started. Every host that runs a node of its target must be
/// told; the others may be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = HostFault)]
pub struct Strike {
    /// The API takes no `at` but 0s. With `nodes` it may be the time in a scenario that the caller
    /// has waited for.
    #[schema(value_type = super::InjectionEntry)]
    pub fault: Injection,
    /// The nodes of its target. Without them the host looks them up, and two hosts may differ on
    /// who leads.
    #[serde(default)]
    pub nodes: Option<Vec<NodeId>>,
    /// Likewise, the far side of a partition. Only with that action.
    #[serde(default)]
    pub others: Option<Vec<NodeId>>,
}
