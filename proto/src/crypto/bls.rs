//! blst's `min_sig` variant, with signing split so that many keys share one hash to the curve.

use blst::min_sig::{AggregateSignature, PublicKey, SecretKey, Signature};
use blst::{BLST_ERROR, blst_p1, blst_scalar};

use super::VoteSignature;

/// The IETF proof-of-possession ciphersuite with signatures in G1.
pub(super) const SIGNATURE_DOMAIN: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";
pub(super) const POSSESSION_DOMAIN: &[u8] = b"BLS_POP_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";

#[allow(unsafe_code)]
pub(super) fn hash_to_curve(message: &[u8]) -> blst_p1 {
    let mut point = blst_p1::default();
    // SAFETY: every pointer comes with the length of its slice; the augmentation is empty.
    unsafe {
        blst::blst_hash_to_g1(
            &mut point,
            message.as_ptr(),
            message.len(),
            SIGNATURE_DOMAIN.as_ptr(),
            SIGNATURE_DOMAIN.len(),
            std::ptr::null(),
            0,
        );
    }
    point
}

/// The second half of `SecretKey::sign`, which blst's safe interface does not offer alone.
#[allow(unsafe_code)]
pub(super) fn sign_point(key: &SecretKey, point: &blst_p1) -> Signature {
    let scalar: &blst_scalar = key.into();
    let mut signature = blst::blst_p1_affine::default();
    // SAFETY: all pointers are to live values of the right types; blst allows a null byte output.
    unsafe { blst::blst_sign_pk2_in_g2(std::ptr::null_mut(), &mut signature, point, scalar) };
    signature.into()
}

/// Checks the subgroup too. `uncompress` takes canonical bytes only, so a signer has exactly one
/// encoding of its signature and cannot grind a seed.
pub(super) fn verify(signature: &[u8], message: &[u8], domain: &[u8], keys: &[&PublicKey]) -> bool {
    Signature::uncompress(signature).is_ok_and(|signature| {
        signature.fast_aggregate_verify(true, message, domain, keys) == BLST_ERROR::BLST_SUCCESS
    })
}

/// Only the sum is subgroup-checked, when it is verified.
pub(super) fn add<'a>(signatures: impl Iterator<Item = &'a VoteSignature>) -> Option<[u8; 48]> {
    let mut signatures = signatures.map(|one| match one.joint_sum() {
        Some(sum) => Signature::uncompress(&sum),
        None => Signature::deserialize(&one.0),
    });
    let first = signatures.next()?.ok()?;
    let mut sum = AggregateSignature::from_signature(&first);
    for signature in signatures {
        sum.add_signature(&signature.ok()?, false).ok()?;
    }
    Some(sum.to_signature().compress())
}

/// The key whose signatures are the sums of these keys'. None if they add up to zero.
#[allow(unsafe_code)]
pub(super) fn add_keys<'a>(keys: impl Iterator<Item = &'a SecretKey>) -> Option<SecretKey> {
    let sum = keys.fold(blst_scalar::default(), |before, key| {
        let mut sum = blst_scalar::default();
        // SAFETY: all pointers are to live scalars.
        unsafe { blst::blst_sk_add_n_check(&mut sum, &before, <&blst_scalar>::from(key)) };
        sum
    });
    <&SecretKey>::try_from(&sum).ok().cloned()
}

#[allow(unsafe_code)]
pub(super) fn negate(key: &SecretKey) -> Option<SecretKey> {
    let (zero, mut negated) = (blst_scalar::default(), blst_scalar::default());
    // SAFETY: all pointers are to live scalars.
    unsafe { blst::blst_sk_sub_n_check(&mut negated, &zero, <&blst_scalar>::from(key)) };
    <&SecretKey>::try_from(&negated).ok().cloned()
}
