//! The names under which earlier releases offered what has since been renamed.

pub use crate::active_set::ActiveSet as Roll;
pub use crate::block::CompactBlock as Outline;
pub use crate::ledger::{BeaconMetadata as BeaconBook, Metadata as Book};
pub use crate::message::CrossShardMessage as Parcel;
use crate::{Block, State};

#[doc(hidden)]
impl Block {
    pub fn outline(&self) -> Outline {
        self.compact_block()
    }
}

#[doc(hidden)]
impl State {
    pub fn book(&self) -> &Book {
        self.metadata()
    }
}
