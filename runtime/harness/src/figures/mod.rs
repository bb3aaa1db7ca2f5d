//! A run's figures as plain data, which the load, the timeline and the summary all speak of.

mod block;
mod histogram;
mod observations;
mod rate;
mod summary;
mod text;

pub use block::BlockReport;
pub(crate) use histogram::Histogram;
pub use histogram::Quantiles;
pub use observations::{Condition, Fork, Majority, Observations, Rival};
pub use rate::Rate;
pub(crate) use spchain_runtime_core::units::grouped;
pub use summary::*;
pub(crate) use text::{counted, time};
