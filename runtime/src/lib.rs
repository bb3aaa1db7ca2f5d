//! What the actors run on.

pub mod scenario;
pub mod units;
