//! What a host keeps on disk. `docs/storage.md` describes the files.
//!
//! Three threads share a [`DiskStore`]. The actors' thread notes writes in memory. The writer makes
//! each group of them durable, blocks before the votes that rest on them. The keeper does what
//! nobody waits for: the ledgers, the snapshots of checkpoints, mended files, id indexes and pruning.

mod archive;
mod attic;
mod catalog;
mod condition;
mod corrupt;
mod disk;
mod dump;
mod error;
mod folder;
mod fresh;
mod ids;
mod inventory;
pub mod journal;
mod keeper;
mod ledgers;
mod log;
mod mending;
mod open;
mod prune;
mod reader;
mod salvage;
#[doc(hidden)]
pub mod sample;
mod segment;
mod shelf;
mod snapshots;
mod survey;
#[cfg(test)]
mod tests;
mod votes;
mod writer;

pub use archive::{Archive, StoredBlock};
pub use disk::{DiskStore, Durability, Ticket};
pub use dump::unpack;
pub use error::StoreError;
pub(crate) use mending::{Lack, Mend};
pub use open::{Recovery, StoreConfig};
pub use reader::{StoreReader, Whereabouts};

#[doc(hidden)]
pub use {
    condition::{Condition, DamagedFile, ShardCondition},
    corrupt::corrupt,
    inventory::name_blocks,
};

/// The version of a store's layout. The journal and the other logs have their own.
pub const STORE_FORMAT: u32 = 3;
