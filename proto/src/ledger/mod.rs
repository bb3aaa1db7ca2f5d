//! A shard's state, and the rules by which a block changes it.

mod accounts;
mod beacon;
mod book;
mod execute;
mod finality;
mod owed;
mod pager;
mod snapshot;
mod state;
mod vouch;

pub use accounts::Page;
pub use beacon::BeaconBook;
pub use book::{Book, Handover, Link};
pub use execute::{Executed, Rules};
pub use finality::{Final, Ledger};
pub(crate) use owed::MAX_PIN_PATH;
pub use pager::{Pager, Shelf};
pub use snapshot::{Checkpoint, Manifest, Part, Snapshot};
pub use state::{Account, State};
