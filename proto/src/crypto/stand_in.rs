//! The simulator's signatures: an oracle that only this module's siblings can ask.
//!
//! A tag is a keyed hash of public key and message. The only public ways to the oracle are signing,
//! which takes the secret key, and verifying, which answers yes or no. So code that is handed some
//! keys cannot sign for others, and one tag says nothing about the next.

const ORACLE: &[u8; 32] = b"spchain stand-in signing oracle.";

pub(super) fn tag(public: &[u8], message: &crate::Hash) -> u128 {
    let mut input = [0; 64];
    input[..32].copy_from_slice(&public[..32]);
    input[32..].copy_from_slice(&message.0);
    read(blake3::keyed_hash(ORACLE, &input).as_bytes())
}

pub(super) fn read(signature: &[u8]) -> u128 {
    u128::from_le_bytes(std::array::from_fn(|index| signature[index]))
}

/// Pads a tag to the size of the signature that it stands for.
pub(super) fn write<const N: usize>(tag: u128) -> [u8; N] {
    padded(&tag.to_le_bytes())
}

pub(super) fn public<const N: usize>(secret: &[u8; 32]) -> [u8; N] {
    padded(&crate::Hash::of_bytes("stand-in-key", &[secret]).0)
}

fn padded<const N: usize>(head: &[u8]) -> [u8; N] {
    let mut bytes = [0; N];
    bytes[..head.len()].copy_from_slice(head);
    bytes
}
