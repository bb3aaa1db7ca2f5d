//! Fault models for test clusters and the simulator: nodes that break the protocol on purpose.
//!
//! A Byzantine node runs the honest actors, and its behaviour rewrites what goes in and comes out.

mod coalition;
mod install;
mod setting;
mod silent;

pub use coalition::Coalition;
pub use install::{install, install_on};
pub use setting::{BadSetting, Behaviour, Byzantine};
