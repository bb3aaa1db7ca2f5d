//! A host: one process that runs one or many nodes, and holds the services that they share.

mod admission;
mod amnesia;
mod joint_votes;
mod link;
mod node;
mod replicas;
mod shared;

pub use admission::Admission;
pub use link::Linked;
pub use node::Node;
pub use shared::Host;
