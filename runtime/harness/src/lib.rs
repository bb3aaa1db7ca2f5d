//! What tests a cluster, live or simulated. Each of these uses only those before it: `figures`,
//! [`timeline`], [`load`], [`summary`], [`scenario`], [`simulation`], [`byzantine`], [`live`],
//! [`campaign`].
//!
//! Only what `spchain-runtime` re-exports is stable.

pub mod byzantine;
pub mod campaign;
mod figures;
pub mod live;
pub mod load;
pub mod scenario;
pub mod simulation;
pub mod summary;
pub mod timeline;
