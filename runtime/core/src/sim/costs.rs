//! What computing and writing cost a node, in virtual time.

use serde::{Deserialize, Serialize};
use spchain_proto::Work;

use super::calendar::Nanos;

/// The actors of a node share one core. Messages are read, and transfers verified, on all its cores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Costs {
    pub cores: u32,
    /// Receiving and decoding one message.
    pub message_ns: u64,
    pub bls_signature_ns: u64,
    pub bls_verification_ns: u64,
    /// One more key and signature in an aggregate.
    pub bls_addition_ns: u64,
    /// One Ed25519 signature in a batch.
    pub transfer_verification_ns: u64,
    /// One debit or credit, with its hashes.
    pub account_update_ns: u64,
    /// One byte through the Reed–Solomon codec and its Merkle tree.
    pub coded_byte_ns: u64,
    /// One `fdatasync`.
    pub sync_ns: u64,
    /// One byte of a block written to disk.
    pub stored_byte_ns: u64,
}

impl Default for Costs {
    /// A 2.0 GHz Xeon with two cores and an SSD.
    fn default() -> Self {
        Self {
            cores: 2,
            message_ns: 60_000,
            bls_signature_ns: 450_000,
            bls_verification_ns: 3_000_000,
            bls_addition_ns: 4_000,
            transfer_verification_ns: 43_000,
            account_update_ns: 5_000,
            coded_byte_ns: 4,
            sync_ns: 2_000_000,
            stored_byte_ns: 2,
        }
    }
}

impl Costs {
    /// Nothing takes time, so that a test can lay out an exact schedule.
    pub const FREE: Self = Self {
        cores: 1,
        message_ns: 0,
        bls_signature_ns: 0,
        bls_verification_ns: 0,
        bls_addition_ns: 0,
        transfer_verification_ns: 0,
        account_update_ns: 0,
        coded_byte_ns: 0,
        sync_ns: 0,
        stored_byte_ns: 0,
    };

    /// The time of a step that read so many messages and did this work.
    pub(crate) fn step(&self, messages: u64, work: Work) -> Nanos {
        let parallel = messages * self.message_ns
            + work.transfer_verifications * self.transfer_verification_ns;
        parallel / u64::from(self.cores)
            + work.bls_signatures * self.bls_signature_ns
            + work.bls_verifications * self.bls_verification_ns
            + work.bls_additions * self.bls_addition_ns
            + work.account_updates * self.account_update_ns
            + work.coded_bytes * self.coded_byte_ns
    }
}
