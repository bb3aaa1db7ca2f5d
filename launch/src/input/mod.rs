//! Users' TOML files: settings, scenarios, regions and machines.

pub(crate) mod machine;
mod regions;
mod scenario;
#[cfg(test)]
mod tests;
mod toml_file;

pub(crate) use spchain_traces::input::{escape_controls, excerpt, open};

pub(crate) use regions::load_regions;
pub(crate) use scenario::load_scenario_for;
pub(crate) use toml_file::{load_toml, nearest};
