//! Ed25519 under ZIP-215, whose single and batch checks agree on every input.
//!
//! ed25519-dalek signs, since it can take a public key that is known. Deriving one costs as much as a
//! signature, and most accounts of a trace sign once or twice.

use std::sync::Arc;

use ed25519_dalek::hazmat::{self, ExpandedSecretKey};
use ed25519_dalek::{Sha512, VerifyingKey};
use ed25519_zebra::{VerificationKey, VerificationKeyBytes, batch};
use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;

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
    real: Option<Arc<(ExpandedSecretKey, VerifyingKey)>>,
    public: EdPublicKey,
}

impl AccountKey {
    pub fn from_seed(scheme: Scheme, seed: &[u8; 32]) -> Self {
        match scheme {
            Scheme::Real => {
                let secret = ExpandedSecretKey::from(seed);
                let public = VerifyingKey::from(&secret);
                Self {
                    public: EdPublicKey(public.to_bytes()),
                    real: Some(Arc::new((secret, public))),
                }
            }
            Scheme::StandIn => Self { real: None, public: EdPublicKey(stand_in::public(seed)) },
        }
    }

    /// [`Self::from_seed`] again, given the public key that it gave. Signatures under any other
    /// would give the secret away.
    #[doc(hidden)]
    pub fn again(scheme: Scheme, seed: &[u8; 32], public: EdPublicKey) -> Self {
        let real = (scheme == Scheme::Real).then(|| {
            let point = VerifyingKey::from_bytes(&public.0).expect("a derived key is a point");
            Arc::new((ExpandedSecretKey::from(seed), point))
        });
        Self { real, public }
    }

    pub fn public(&self) -> EdPublicKey {
        self.public
    }

    pub fn address(&self) -> Address {
        Address::of(&self.public)
    }

    pub(crate) fn sign(&self, message: Hash) -> EdSignature {
        EdSignature(match self.real.as_deref() {
            Some((secret, public)) => {
                hazmat::raw_sign::<Sha512>(secret, &message.0, public).to_bytes()
            }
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
