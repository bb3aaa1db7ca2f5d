//! One account, or its absence, under a header's accounts root.

use serde::{Deserialize, Serialize};

use super::accounts::{Key, Page, fork_hash};
use crate::{Account, Address, Hash};

/// Shows a client the balance and the nonce of one address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct AccountProof {
    pub(super) address: Address,
    /// The one page that can hold the address. Each account takes 44 bytes: its address, and then
    /// its balance and its nonce, little-endian.
    #[serde(with = "crate::bytes::blob")]
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Hex))]
    pub(super) page: Vec<u8>,
    /// From that page up to the root.
    pub(super) path: Vec<Branch>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Branch {
    /// The bit of the address, from the highest, that is 0 on the left and 1 on the right.
    pub(super) bit: u8,
    pub(super) sibling: Hash,
}

impl AccountProof {
    /// The account, if this proof is of that address and leads to that root. The root must be of
    /// the address's own shard. An address that was never used holds nothing.
    pub fn account(&self, address: Address, root: Hash) -> Option<Account> {
        let (key, mut hash) = (Key::of(&address.0), Page::hash_of(&self.page));
        for Branch { bit, sibling } in &self.path {
            let is_left = (*bit < 160).then(|| key.bit((*bit).into()) == 0)?;
            hash = fork_hash(*bit, if is_left { [hash, *sibling] } else { [*sibling, hash] });
        }
        let own = Page::accounts_in(&self.page).into_iter().find(|(other, _)| *other == address);
        (self.address == address && hash == root).then(|| own.map(|one| one.1).unwrap_or_default())
    }
}
