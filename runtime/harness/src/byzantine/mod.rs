//! Fault models for test clusters and the simulator: nodes that break the protocol on purpose.
//!
//! A Byzantine node runs the honest actors, and its behaviour rewrites what goes in and comes out.
//! It holds only the keys of its [`Coalition`], and sends votes in its own name alone.

mod agent;
mod coalition;
mod custom;
mod install;
mod proposal;
mod secrets;
mod setting;
#[cfg(test)]
mod tests;
mod wrapper;

mod bad_signature;
mod censor;
mod double_vote;
mod equivocate;
mod false_sync;
mod forge_batch;
mod grind_beacon;
mod invalid_block;
mod late_certificate;
mod leading;
mod mixed;
mod replay_batch;
mod silent;
mod target_leader;
mod twins;
mod withhold;

pub use agent::Agent;
pub use coalition::Coalition;
pub use custom::{Conduct, Custom};
pub(crate) use install::install_leading;
pub use install::{install, install_custom, install_on};
pub(crate) use leading::Leading;
pub use setting::Byzantine;
pub use spchain_runtime_core::fault::{BadSetting, Behaviour};
pub use wrapper::Fate;
