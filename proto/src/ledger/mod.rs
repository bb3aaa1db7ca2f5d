//! A shard's state, and the rules by which a block changes it.

mod beacon;
mod book;
mod execute;
mod finality;
mod snapshot;
mod state;

pub use beacon::BeaconBook;
pub use book::{Book, Handover, Link};
pub use execute::{Executed, Rules};
pub use finality::{Final, Ledger};
pub use snapshot::{Manifest, Part, Snapshot};
pub use state::{Account, State};
