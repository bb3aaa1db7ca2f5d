//! Keys and signatures: BLS12-381 for nodes, Ed25519 for accounts and hosts.

mod account;
mod bls;
mod node;
mod stand_in;

use serde::{Deserialize, Serialize};

pub use account::{AccountKey, EdPublicKey, EdSignature};
pub(crate) use account::{verify_ed25519, verify_ed25519_batch};
pub use node::{NodeKey, PublicKey, Signature, VoteSignature};
pub(crate) use node::{Prepared, add, aggregate, sign_jointly, verify, verify_possession};

/// Which signatures a chain uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// BLS and Ed25519.
    Real,
    /// Keyed hashes of the same size, for the simulator. They bind nobody outside the process.
    StandIn,
}
