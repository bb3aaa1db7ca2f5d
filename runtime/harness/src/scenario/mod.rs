//! Timed faults, as data. The live launcher and the simulator carry out the same scenario.
//!
//! The serde form is that of the scenario file, so it needs a self-describing format: TOML or JSON.

mod chaos;
#[cfg(test)]
mod tests;

use std::time::Duration;

use serde::{Deserialize, Serialize};
pub use spchain_runtime_core::fault::{
    Action, ActionName, ActorName, Fault, FaultEntry, FaultError, Share, Target,
};
#[doc(hidden)]
pub use spchain_runtime_core::fault::{
    AnyAction, Corruption, Device, Injection, InjectionEntry, StoreFile, Strike, Targets,
};
pub use spchain_runtime_core::host::ClusterView;

/// The faults of one run, in the order written, which need not be the order in time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    #[serde(rename = "fault", default)]
    pub faults: Vec<Fault>,
}

impl Scenario {
    /// The text of a scenario file that reads back as this scenario.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("a scenario holds only strings and numbers")
    }

    /// When the last fault is over, counted from the start of the load.
    pub fn ends_at(&self) -> Duration {
        self.faults.iter().map(Fault::ends_at).max().unwrap_or_default()
    }
}

/// A scenario whose faults may be of any kind.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Schedule {
    #[serde(rename = "fault", default)]
    pub faults: Vec<Injection>,
}

impl Schedule {
    /// The text of a scenario file that reads back as this schedule.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("a scenario holds only strings and numbers")
    }

    /// With a `damage` in the place of each silent fault.
    fn plain(&self) -> Scenario {
        Scenario { faults: self.faults.iter().map(|one| one.fault).collect() }
    }
}

/// The first fault of a scenario that cannot be carried out.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("fault {} ({fault}): {problem}", index + 1)]
pub struct ScenarioError {
    /// Its place in [`Scenario::faults`].
    pub index: usize,
    pub fault: Fault,
    pub problem: FaultError,
}

impl Scenario {
    /// Checks every fault against a cluster of this size.
    pub fn check(&self, nodes: u32, hosts: u32, shards: u32) -> Result<(), ScenarioError> {
        self.faults.iter().enumerate().try_for_each(|(index, &fault)| {
            fault.check(nodes, hosts, shards).map_err(|problem| ScenarioError {
                index,
                fault,
                problem,
            })
        })
    }
}
