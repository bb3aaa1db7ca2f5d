//! What earlier releases offered, in the shape in which they offered it.

mod carriers;
mod encoding;
mod message;

pub use message::Message;

pub use crate::active_set::ActiveSet as Roll;
pub use crate::compact_block::CompactBlock as Outline;
pub use crate::ledger::{BeaconMetadata as BeaconBook, Metadata as Book};
pub use crate::message::CrossShardMessage as Parcel;
use crate::{Block, Params, State};

#[doc(hidden)]
impl Block {
    pub fn outline(&self) -> Outline {
        self.compact_block()
    }
}

#[doc(hidden)]
impl State {
    /// Every block of the beacon may record requests.
    pub fn takes_requests(&self, _: &Params) -> bool {
        true
    }

    pub fn book(&self) -> &Book {
        self.metadata()
    }
}
