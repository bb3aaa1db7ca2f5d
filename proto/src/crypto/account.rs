//! Ed25519 under ZIP-215, whose single and batch checks agree on every input.
//!
//! ring makes the same signatures as ed25519-zebra in half the time, so it does the signing.

use std::sync::Arc;

use ed25519_zebra::{VerificationKey, VerificationKeyBytes, batch};
use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;
use ring::signature::{Ed25519KeyPair, KeyPair};

use super::{Scheme, stand_in};
use crate::bytes::byte_string;
use crate::{Address, Hash};

byte_string!(
    /// The public key of an account or a host.
    EdPublicKey,
    32
);
byte_string!(EdSignature, 64);

/// The secret key of an account or a host.
#[derive(Clone)]
pub struct AccountKey {
    real: Option<Arc<Ed25519KeyPair>>,
    public: EdPublicKey,
}

impl AccountKey {
    pub fn from_seed(scheme: Scheme, seed: &[u8; 32]) -> Self {
        match scheme {
            Scheme::Real => {
                let key = Ed25519KeyPair::from_seed_unchecked(seed).expect("a seed has 32 bytes");
                let public = key.public_key().as_ref().try_into().expect("so has a public key");
                Self { real: Some(Arc::new(key)), public: EdPublicKey(public) }
            }
            Scheme::StandIn => Self { real: None, public: EdPublicKey(stand_in::public(seed)) },
        }
    }

    pub fn public(&self) -> EdPublicKey {
        self.public
    }

    pub fn address(&self) -> Address {
        Address::of(&self.public)
    }

    pub(crate) fn sign(&self, message: Hash) -> EdSignature {
        EdSignature(match &self.real {
            Some(key) => key.sign(&message.0).as_ref().try_into().expect("it has 64 bytes"),
            None => stand_in::write(stand_in::tag(&self.public.0, &message)),
        })
    }
}

pub(crate) fn verify_ed25519(
    scheme: Scheme,
    key: &EdPublicKey,
    message: Hash,
    signature: &EdSignature,
) -> bool {
    match scheme {
        Scheme::Real => VerificationKey::try_from(key.0)
            .and_then(|key| key.verify(&signature.0.into(), &message.0))
            .is_ok(),
        Scheme::StandIn => signature.0 == stand_in::write(stand_in::tag(&key.0, &message)),
    }
}

/// Whether all signatures hold. The batch's coefficients come from a hash of all its inputs, so a
/// forger cannot know them before it has chosen every signature.
pub(crate) fn verify_ed25519_batch(items: &[(&EdPublicKey, Hash, &EdSignature)]) -> bool {
    let mut verifier = batch::Verifier::new();
    let mut transcript = blake3::Hasher::new();
    for (key, message, signature) in items {
        transcript.update(&key.0).update(&message.0).update(&signature.0);
        verifier.queue((VerificationKeyBytes::from(key.0), signature.0.into(), &message.0));
    }
    verifier.verify(ChaCha20Rng::from_seed(transcript.finalize().into())).is_ok()
}
