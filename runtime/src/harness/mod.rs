//! What tests a cluster, live or simulated. Each of these uses only those before it: `figures`,
//! `timeline`, `load`, `summary`, `scenario`, `simulation`, `byzantine`, `hosts`, `campaign`.

pub mod byzantine;
pub mod campaign;
mod figures;
pub(crate) mod hosts;
pub mod load;
pub mod scenario;
pub(crate) mod simulation;
pub mod summary;
#[cfg(test)]
mod tests;
pub mod timeline;
