//! The library's modules. They only choose names from the crates below.

pub mod adversary;
pub mod chain;
pub mod simulator;
