//! The words for what goes wrong: a fault, its target, and a Byzantine behaviour.

mod behaviour;
mod check;
mod entry;
mod injection;
mod injection_entry;
mod names;
mod targets;

use std::fmt;
use std::time::Duration;

pub use behaviour::{BadSetting, Behaviour};
pub use check::FaultError;
pub use entry::FaultEntry;
pub use injection::{Injection, Strike};
pub use injection_entry::InjectionEntry;
pub use names::{ActionName, ActorName, AnyAction, Corruption, Device, Share, StoreFile, Target};
use serde::Serialize;
pub use targets::Targets;

/// One thing that goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(into = "FaultEntry")]
pub struct Fault {
    /// Counted from the start of the load.
    pub at: Duration,
    pub action: Action,
    pub target: Target,
    /// The key `for`: when the target is restarted, resumed or healed. Without it a kill is left
    /// to the supervisor.
    pub lasts: Option<Duration>,
}

impl Fault {
    pub fn ends_at(&self) -> Duration {
        self.at.saturating_add(self.lasts.unwrap_or_default())
    }
}

/// As in `loss shard:1 of 20% for 3s`. The start is left out: whoever prints a fault knows the time.
impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        Injection::from(*self).fmt(formatter)
    }
}

/// What happens to a fault's target.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Stops at once, and loses whatever was not on disk.
    Kill,
    /// Handles nothing, and keeps its memory.
    Pause,
    /// Each of its nodes is cut from every other node.
    Isolate,
    /// One actor of each of its nodes panics.
    Panic { actor: ActorName },
    /// Is cut from the nodes of `from`, or from all the rest. Its nodes still reach each other.
    Partition { from: Option<Target> },
    /// This share of its messages is dropped.
    Loss { share: f64 },
    /// Its messages arrive this much later.
    Delay { by: Duration },
    /// Writes fail for lack of space on the hosts of its nodes.
    DiskFull,
    /// Writes fail with an I/O error on the hosts of its nodes.
    DiskFail,
    /// The host is killed, and the tail is cut off its store before it restarts.
    Damage,
}

impl Action {
    pub fn name(&self) -> ActionName {
        match self {
            Self::Kill => ActionName::Kill,
            Self::Pause => ActionName::Pause,
            Self::Isolate => ActionName::Isolate,
            Self::Panic { .. } => ActionName::Panic,
            Self::Partition { .. } => ActionName::Partition,
            Self::Loss { .. } => ActionName::Loss,
            Self::Delay { .. } => ActionName::Delay,
            Self::DiskFull => ActionName::DiskFull,
            Self::DiskFail => ActionName::DiskFail,
            Self::Damage => ActionName::Damage,
        }
    }
}
