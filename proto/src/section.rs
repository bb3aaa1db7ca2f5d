//! What a block or a batch holds beside payments and receipts. A new kind needs no new format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::require;
use crate::{Hash, Invalid, NodeId, wire};

/// Members' nonces. A block that holds one was made after that member chose it. No signature is
/// needed: only that member reads it, and nobody else can guess it.
const NONCES: u16 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Section {
    kind: u16,
    #[serde(with = "crate::bytes::blob")]
    content: Bytes,
}

/// What a header says of one section.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub(crate) struct SectionHash {
    kind: u16,
    hash: Hash,
}

impl Section {
    pub const MAX_NONCES: usize = 1024;

    /// None if there are none.
    pub fn of_nonces(nonces: &[(NodeId, u64)]) -> Option<Self> {
        (!nonces.is_empty()).then(|| Self { kind: NONCES, content: wire::encode(nonces).into() })
    }

    pub fn nonces(&self) -> Option<Vec<(NodeId, u64)>> {
        (self.kind == NONCES).then(|| wire::decode(&self.content).ok())?
    }
}

pub(crate) fn hashes(sections: &[Section]) -> Vec<SectionHash> {
    let hash = |one: &Section| SectionHash { kind: one.kind, hash: Hash::of("section", one) };
    sections.iter().map(hash).collect()
}

pub(crate) fn check(sections: &[Section]) -> Result<(), Invalid> {
    let in_order = sections.is_sorted_by(|one, next| one.kind < next.kind);
    require(in_order, Invalid::Body("its sections are out of order"))?;
    sections.iter().try_for_each(|section| {
        let nonces = section.nonces().ok_or(Invalid::Body("a section is of no known kind"))?;
        require(nonces.len() <= Section::MAX_NONCES, Invalid::TooLarge("the number of nonces"))
    })
}
