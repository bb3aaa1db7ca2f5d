//! The actors as earlier releases offered them: untyped state machines. Byzantine behaviours wrap
//! these, so that one hook sees all that a node hears.

mod machine;
mod types;

pub(crate) use machine::Converting;
pub use machine::{Machine, start};
pub use types::{Effect, Input, Note};
