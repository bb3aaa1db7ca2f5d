//! A shard's state, and the rules by which a block changes it.

mod account_proof;
pub(crate) mod accounts;
mod beacon;
pub(crate) mod execute;
mod finality;
mod metadata;
pub(crate) mod owed;
mod pager;
pub(crate) mod snapshot;
mod state;
mod vouch;

pub use account_proof::AccountProof;
pub use accounts::Page;
pub use beacon::BeaconMetadata;
pub use execute::{Executed, Rules};
pub use finality::{Final, Ledger};
pub use metadata::{Handover, Link, Metadata};
pub(crate) use owed::MAX_OUTBOX_PATH;
pub use pager::{Pager, Shelf};
pub use snapshot::{Checkpoint, Manifest, Part, Snapshot};
pub use state::{Account, State};
