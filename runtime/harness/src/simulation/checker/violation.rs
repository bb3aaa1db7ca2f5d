//! What the checker finds.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A kind of broken promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Breach {
    /// Two blocks are decided at one height, or two member tables for one epoch.
    Fork,
    /// A credit has no decided debit.
    FalseCredit,
    DoubleCredit,
    /// An honest node's ledger differs from the checker's model.
    Supply,
    /// A decided block holds a transfer that cannot apply, or is not by its slot's leader.
    BadBlock,
    /// An honest node took a block as final without the commit votes of its epoch's majority, or a
    /// member table does not follow from the chain.
    BadCertificate,
    /// An honest node contradicted itself, or went back to an earlier round.
    SignedTwice,
    /// An honest node was blamed.
    FalseEvidence,
}

/// A broken promise, as the checker saw it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Violation {
    pub kind: Breach,
    pub at_ms: u64,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} (at {} ms)", self.detail, self.at_ms)
    }
}
