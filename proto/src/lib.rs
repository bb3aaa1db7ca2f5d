//! SP-Chain's types, wire format, signatures and ledger rules.
//!
//! Nothing here does I/O or reads a clock. Data from a peer or a user is plain; what has passed a
//! check comes back as [`Checked`] or [`Executed`], which only this crate can make.

mod active_set;
mod batch;
mod block;
mod bytes;
mod coding;
mod compact_block;
mod compat;
mod crypto;
mod digest;
mod drift;
mod election;
mod epoch;
mod error;

mod genesis;
mod guards;
mod hash;
mod header;
mod ids;
mod joint;
mod ledger;
mod legacy;
pub mod merkle;
mod message;
mod params;
pub mod routing;
#[cfg(feature = "openapi")]
#[doc(hidden)]
pub mod schema;
mod section;
pub mod sizing;
mod transfer;
mod verifier;
mod vote;
pub mod weaken;
pub mod wire;

#[cfg(test)]
mod tests;

pub use active_set::ActiveSet;
pub use batch::{Batch, Receipt, ReceiptProof};
pub use block::{Block, Body, Extras, FinalBlock};
pub use bytes::amount;
pub use coding::{Chunk, Coding};
pub use compact_block::CompactBlock;
pub use compat::Message;
#[doc(hidden)]
pub use compat::{BeaconBook, Book, Outline, Parcel, Roll};
pub use crypto::{
    AccountKey, EdPublicKey, EdSignature, NodeKey, PublicKey, Scheme, Signature, VoteSignature,
};
pub use digest::{Digest, Evidence};
pub use epoch::{
    CertifiedDecision, Committee, Decision, HostInfo, Join, Leave, Member, Request, Table, Tables,
    cuckoo,
};
pub use error::Invalid;

pub use genesis::{Genesis, GenesisAccount, Settings as GenesisSettings};
pub use hash::Hash;
pub use header::{CertifiedHeader, EpochEnd, FORMAT_VERSION, Header};
pub use ids::{Epoch, Height, HostId, NodeId, Round, ShardId, Slot};
pub use ledger::{
    Account, AccountProof, BeaconMetadata, Executed, Final, Handover, Ledger, Link, Manifest,
    Metadata, Part, Rules, Snapshot, State,
};
#[doc(hidden)]
pub use ledger::{Checkpoint, Page, Pager, Shelf};
pub use message::{Chunks, CrossShardMessage, Lane, Pull};
pub use params::{Params, Timing};
pub use transfer::{Address, CheckedTransfer, ShortId, Transfer, TransferFields};
pub use verifier::{Checked, Verifier, Work};
pub use vote::{Certificate, Kind, Position, Signers, Statement, Votes};

/// What this project's other crates need of this one. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::drift::{CLOCK_RATES, outlast};
    pub use crate::election::Election;
    pub use crate::guards::{Guards, guards};
    pub use crate::message::{LongAnswer, Message, Stage, Status, Subject};
    pub use crate::section::Section;
}

/// False only in a build for benchmarks, which neither makes nor checks them.
pub const TRANSFER_SIGNATURES: bool = !cfg!(feature = "skip-transfer-signatures");
