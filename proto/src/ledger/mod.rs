//! A shard's state, and the rules by which a block changes it.

mod accounts;
mod beacon;
mod execute;
mod finality;
mod metadata;
mod owed;
mod pager;
mod snapshot;
mod state;
mod vouch;

pub use accounts::Page;
pub use beacon::BeaconMetadata;
pub use execute::{Executed, Rules};
pub use finality::{Final, Ledger};
pub use metadata::{Handover, Link, Metadata};
pub(crate) use owed::MAX_PIN_PATH;
pub use pager::{Pager, Shelf};
pub use snapshot::{Checkpoint, Manifest, Part, Snapshot};
pub use state::{Account, State};
