//! A host: one process that runs one or many nodes, and holds the services that they share.

mod admission;
mod amnesia;
mod joint_votes;
mod node;
mod replicas;
mod shared;

pub use admission::Admission;
pub use node::Node;
pub use shared::Host;
