//! Signed transfers between accounts.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::bytes::{amount, blob, byte_string};
use crate::crypto::{verify_ed25519, verify_ed25519_batch};
use crate::error::require;
use crate::guards::guards;
use crate::{
    AccountKey, EdPublicKey, EdSignature, Hash, Invalid, Receipt, Scheme, ShardId,
    TRANSFER_SIGNATURES,
};

byte_string!(
    /// Names an account, and decides which shard holds it.
    Address, 20
);
byte_string!(
    /// The start of a transfer's id, filled up with zeros. Pools and compact blocks find it by this.
    ShortId,
    16
);

/// Of a short id. Nobody can make a transfer that shares so many with a given one.
const PREFIX_BYTES: usize = 12;

impl Address {
    pub fn of(key: &EdPublicKey) -> Self {
        let hash = Hash::of_bytes("address", &[&key.0]);
        Self(std::array::from_fn(|index| hash.0[index]))
    }

    /// The address as a big-endian number, modulo the shard count.
    pub fn shard(&self, shards: u32) -> ShardId {
        let (words, _) = self.0.as_chunks::<4>();
        // The usual counts need no division, of which five cost more than a look-up in a pool.
        if shards.is_power_of_two() {
            return ShardId(u32::from_be_bytes(words[4]) & (shards - 1));
        }
        let rest = words.iter().fold(0, |rest: u64, word| {
            (rest << 32 | u64::from(u32::from_be_bytes(*word))) % u64::from(shards)
        });
        ShardId(rest as u32)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct TransferFields {
    pub chain: Hash,
    pub sender_key: EdPublicKey,
    pub recipient: Address,
    #[serde(with = "amount")]
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Amount))]
    pub amount: u128,
    pub nonce: u64,
    /// Up to 1,024 bytes.
    #[serde(with = "blob")]
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Hex))]
    pub payload: Bytes,
    /// The sender's signature on the id.
    pub signature: EdSignature,
}

impl TransferFields {
    fn id(&self) -> Hash {
        let (amount, nonce) = (self.amount.to_be_bytes(), self.nonce.to_be_bytes());
        Hash::of_bytes(
            "transfer",
            &[&self.chain.0, &self.sender_key.0, &self.recipient.0, &amount, &nonce, &self.payload],
        )
    }
}

/// An immutable, cheaply cloned transfer. It remembers the check of its signature, so all nodes
/// and threads that share it check once.
#[derive(Clone, Debug)]
pub struct Transfer(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    id: Hash,
    sender: Address,
    signed: OnceLock<bool>,
    fields: TransferFields,
}

impl Transfer {
    pub const MAX_PAYLOAD_BYTES: usize = 1024;
    /// About what a transfer takes on the wire besides its payload; amount and nonce vary.
    pub const OVERHEAD_BYTES: usize = 160;

    pub fn sign(
        key: &AccountKey,
        chain: Hash,
        recipient: Address,
        amount: u128,
        nonce: u64,
        payload: Bytes,
    ) -> Self {
        let (sender_key, signature) = (key.public(), EdSignature::ZERO);
        let mut fields =
            TransferFields { chain, sender_key, recipient, amount, nonce, payload, signature };
        let id = fields.id();
        if TRANSFER_SIGNATURES {
            fields.signature = key.sign(id);
        }
        Self::with_id(fields, id)
    }

    fn with_id(fields: TransferFields, id: Hash) -> Self {
        let sender = Address::of(&fields.sender_key);
        Self(Arc::new(Inner { id, sender, signed: OnceLock::new(), fields }))
    }

    pub fn id(&self) -> Hash {
        self.0.id
    }

    pub fn short_id(&self) -> ShortId {
        ShortId::of(&self.0.id)
    }

    pub(crate) fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn sender(&self) -> Address {
        self.0.sender
    }

    pub fn receipt(&self) -> Receipt {
        Receipt { transfer: self.id(), recipient: self.recipient, amount: self.amount }
    }

    /// Checks the signatures that nobody has checked yet: in one batch, and one by one if that
    /// fails. Any thread may call this ahead of the actors.
    pub fn verify_ahead(scheme: Scheme, transfers: &[Self]) {
        if scheme != Scheme::Real {
            return;
        }
        let unknown: Vec<_> = transfers.iter().filter(|one| one.0.signed.get().is_none()).collect();
        let items: Vec<_> =
            unknown.iter().map(|one| (&one.sender_key, one.id(), &one.signature)).collect();
        let skip = !TRANSFER_SIGNATURES;
        if skip || items.len() > 1 && verify_ed25519_batch(&items) {
            unknown.iter().for_each(|one| _ = one.0.signed.set(true));
        } else {
            unknown.iter().for_each(|one| _ = one.is_signed(scheme));
        }
    }

    fn is_signed(&self, scheme: Scheme) -> bool {
        *self.0.signed.get_or_init(|| {
            !TRANSFER_SIGNATURES
                || verify_ed25519(scheme, &self.sender_key, self.id(), &self.signature)
        })
    }

    pub(crate) fn check(&self, scheme: Scheme, chain: Hash) -> Result<CheckedTransfer, Invalid> {
        require(self.chain == chain, Invalid::Chain)?;
        require(self.payload.len() <= Self::MAX_PAYLOAD_BYTES, Invalid::TooLarge("the payload"))?;
        require(self.is_signed(scheme), Invalid::Signature)?;
        Ok(CheckedTransfer(self.clone()))
    }
}

impl ShortId {
    pub fn of(id: &Hash) -> Self {
        let kept = if guards().short_ids_are_long { PREFIX_BYTES } else { 1 };
        Self(std::array::from_fn(|index| if index < kept { id.0[index] } else { 0 }))
    }

    pub(crate) fn prefix(&self) -> [u8; PREFIX_BYTES] {
        std::array::from_fn(|index| self.0[index])
    }

    pub(crate) fn from_prefix(prefix: [u8; PREFIX_BYTES]) -> Self {
        Self(std::array::from_fn(|index| prefix.get(index).copied().unwrap_or(0)))
    }
}

impl From<TransferFields> for Transfer {
    fn from(fields: TransferFields) -> Self {
        let id = fields.id();
        Self::with_id(fields, id)
    }
}

impl Deref for Transfer {
    type Target = TransferFields;

    fn deref(&self) -> &TransferFields {
        &self.0.fields
    }
}

impl PartialEq for Transfer {
    fn eq(&self, other: &Self) -> bool {
        self.0.fields == other.0.fields
    }
}

impl Serialize for Transfer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.fields.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Transfer {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        TransferFields::deserialize(source).map(Self::from)
    }
}

/// A transfer for this chain whose signature holds.
#[derive(Clone, Debug)]
pub struct CheckedTransfer(Transfer);

impl Deref for CheckedTransfer {
    type Target = Transfer;

    fn deref(&self) -> &Transfer {
        &self.0
    }
}

#[cfg(all(test, not(feature = "skip-transfer-signatures")))]
mod tests {
    use super::*;

    #[test]
    fn a_failed_batch_leaves_no_signature_for_the_actors_to_check() {
        let key = AccountKey::from_seed(Scheme::Real, &[1; 32]);
        let sign = |nonce| Transfer::sign(&key, Hash::ZERO, Address::ZERO, 1, nonce, Bytes::new());
        let forged = TransferFields { amount: 2, ..(*sign(1)).clone() };
        let transfers = [sign(0), forged.into(), sign(2)];
        Transfer::verify_ahead(Scheme::Real, &transfers);
        let verdicts = transfers.map(|one| one.0.signed.get().copied());
        assert_eq!(verdicts, [Some(true), Some(false), Some(true)]);
    }
}
