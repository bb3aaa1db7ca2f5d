//! A node's key, in either scheme.

use std::sync::{Arc, OnceLock};

use blst::min_sig;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Scheme, bls, stand_in};
use crate::Hash;
use crate::bytes::byte_string;

byte_string!(
    /// One BLS signature or an aggregate, compressed.
    Signature,
    48
);
byte_string!(
    /// A vote's signature, uncompressed: a host reads thousands a height, and this is 35 times faster.
    /// Or a [joint](Self::is_joint) one.
    VoteSignature,
    96
);
byte_string!(KeyBytes, 96);

/// A node's public key. It is decompressed and validated once, on first use.
#[derive(Clone, Debug)]
pub struct PublicKey(Arc<(KeyBytes, OnceLock<Option<min_sig::PublicKey>>)>);

impl PublicKey {
    pub fn from_bytes(bytes: [u8; 96]) -> Self {
        Self(Arc::new((KeyBytes(bytes), OnceLock::new())))
    }

    pub fn as_bytes(&self) -> &[u8; 96] {
        &self.0.0.0
    }

    /// Decompresses and validates it now, so that its first use does not have to.
    #[doc(hidden)]
    pub fn prepare(&self) {
        self.point();
    }

    fn point(&self) -> Option<&min_sig::PublicKey> {
        self.0.1.get_or_init(|| min_sig::PublicKey::key_validate(self.as_bytes()).ok()).as_ref()
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Eq for PublicKey {}

impl Serialize for PublicKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        KeyBytes::deserialize(source).map(|bytes| Self::from_bytes(bytes.0))
    }
}

/// A message, hashed to the curve at most once however many keys sign it.
pub(crate) struct Prepared {
    message: Hash,
    point: OnceLock<blst::blst_p1>,
}

impl Prepared {
    pub fn new(message: Hash) -> Self {
        Self { message, point: OnceLock::new() }
    }

    fn point(&self) -> &blst::blst_p1 {
        self.point.get_or_init(|| bls::hash_to_curve(&self.message.0))
    }
}

/// A node's secret key.
#[derive(Clone)]
pub struct NodeKey(Secret);

#[derive(Clone)]
enum Secret {
    Real(min_sig::SecretKey),
    StandIn([u8; 96]),
}

impl NodeKey {
    pub fn from_seed(scheme: Scheme, seed: &[u8; 32]) -> Self {
        Self(match scheme {
            Scheme::Real => Secret::Real(
                min_sig::SecretKey::key_gen(seed, &[]).expect("32 bytes are enough key material"),
            ),
            Scheme::StandIn => Secret::StandIn(stand_in::public(seed)),
        })
    }

    /// For fault models: the key that adds up to zero with this one. Stand-ins have none.
    pub fn negated(&self) -> Option<Self> {
        match &self.0 {
            Secret::Real(key) => bls::negate(key).map(|key| Self(Secret::Real(key))),
            Secret::StandIn(_) => None,
        }
    }

    pub fn public(&self) -> PublicKey {
        PublicKey::from_bytes(match &self.0 {
            Secret::Real(key) => key.sk_to_pk().compress(),
            Secret::StandIn(public) => *public,
        })
    }

    pub(crate) fn sign(&self, message: Hash) -> Signature {
        Signature(match &self.0 {
            Secret::Real(key) => key.sign(&message.0, bls::SIGNATURE_DOMAIN, &[]).compress(),
            Secret::StandIn(public) => stand_in::write(stand_in::tag(public, &message)),
        })
    }

    pub(crate) fn sign_vote(&self, message: &Prepared) -> VoteSignature {
        VoteSignature(match &self.0 {
            Secret::Real(key) => bls::sign_point(key, message.point()).serialize(),
            Secret::StandIn(public) => stand_in::write(stand_in::tag(public, &message.message)),
        })
    }

    pub(crate) fn prove_possession(&self) -> Signature {
        let public = self.public();
        match &self.0 {
            Secret::Real(key) => {
                Signature(key.sign(public.as_bytes(), bls::POSSESSION_DOMAIN, &[]).compress())
            }
            Secret::StandIn(_) => self.sign(stand_in_possession(&public)),
        }
    }
}

/// The [`aggregate`] of these keys' votes. None if the keys add up to zero.
pub(crate) fn sign_jointly(
    scheme: Scheme,
    keys: &[&NodeKey],
    message: &Prepared,
) -> Option<Signature> {
    if scheme == Scheme::StandIn {
        return aggregate(
            scheme,
            Vec::from_iter(keys.iter().map(|key| key.sign_vote(message))).iter(),
        );
    }
    let real = keys.iter().filter_map(|key| match &key.0 {
        Secret::Real(key) => Some(key),
        Secret::StandIn(_) => None,
    });
    Some(Signature(bls::sign_point(&bls::add_keys(real)?, message.point()).compress()))
}

fn stand_in_possession(key: &PublicKey) -> Hash {
    Hash::of("possession", key)
}

/// Whether `signature` is the aggregate of exactly these keys' signatures on `message`.
pub(crate) fn verify(
    scheme: Scheme,
    keys: &[&PublicKey],
    message: Hash,
    signature: &Signature,
) -> bool {
    !keys.is_empty()
        && match scheme {
            Scheme::Real => {
                let points: Option<Vec<_>> = keys.iter().map(|key| key.point()).collect();
                points.is_some_and(|points| {
                    bls::verify(&signature.0, &message.0, bls::SIGNATURE_DOMAIN, &points)
                })
            }
            Scheme::StandIn => {
                let tags = keys.iter().map(|key| stand_in::tag(key.as_bytes(), &message));
                signature.0 == stand_in::write(tags.fold(0, u128::wrapping_add))
            }
        }
}

/// Without this proof a key could be chosen to cancel others in an aggregate.
pub(crate) fn verify_possession(scheme: Scheme, key: &PublicKey, proof: &Signature) -> bool {
    match scheme {
        Scheme::Real => key.point().is_some_and(|point| {
            bls::verify(&proof.0, key.as_bytes(), bls::POSSESSION_DOMAIN, &[point])
        }),
        Scheme::StandIn => verify(scheme, &[key], stand_in_possession(key), proof),
    }
}

/// `None` if there is no signature, or one is not a point of the curve.
pub(crate) fn aggregate<'a>(
    scheme: Scheme,
    signatures: impl Iterator<Item = &'a VoteSignature>,
) -> Option<Signature> {
    match scheme {
        Scheme::Real => bls::add(signatures),
        Scheme::StandIn => signatures
            .map(|one| {
                one.joint_sum().map_or_else(|| stand_in::read(&one.0), |sum| stand_in::read(&sum))
            })
            .reduce(u128::wrapping_add)
            .map(stand_in::write),
    }
    .map(Signature)
}

/// Like [`aggregate`], for compressed signatures.
pub(crate) fn add(scheme: Scheme, signatures: &[Signature]) -> Option<Signature> {
    let as_votes = signatures.iter().map(|one| VoteSignature::joint(*one, [0].into_iter()));
    aggregate(scheme, as_votes.collect::<Option<Vec<_>>>()?.iter())
}
