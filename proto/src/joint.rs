//! One signature for the votes of several nodes of a host: the sum of theirs, made once under the
//! sum of their keys. It names its signers, so it can stand wherever one member's vote does.

use crate::{Committee, Signature, Signers, VoteSignature};

/// No uncompressed point begins with it. The sum follows, then the number of a run of places in the
/// committee, and a bit for each place of that run.
const MARK: u8 = 0xff;
const RUN: usize = 49;
const BITS: usize = 50;

impl VoteSignature {
    /// The signers of a joint vote are in one run of so many places.
    #[doc(hidden)]
    pub const JOINT_PLACES: usize = 8 * (96 - BITS);

    /// None unless there are places, all of one run.
    pub(crate) fn joint(sum: Signature, places: impl Iterator<Item = usize>) -> Option<Self> {
        let (mut bytes, mut run) = ([0; 96], None);
        for place in places {
            let (own, bit) = (place / Self::JOINT_PLACES, place % Self::JOINT_PLACES);
            run = Some(run.unwrap_or(own)).filter(|run| *run == own).map(Some)?;
            bytes[BITS + bit / 8] |= 1 << (bit % 8);
        }
        (bytes[0], bytes[RUN]) = (MARK, u8::try_from(run?).ok()?);
        bytes[1..RUN].copy_from_slice(&sum.0);
        Some(Self(bytes))
    }

    /// Whether it is the sum of several members' signatures.
    pub fn is_joint(&self) -> bool {
        self.0[0] == MARK && self.0[BITS..] != [0; 96 - BITS]
    }

    pub(crate) fn joint_sum(&self) -> Option<[u8; 48]> {
        self.is_joint().then(|| std::array::from_fn(|index| self.0[1 + index]))
    }

    /// Whether it is joint, and has this place among its signers.
    pub fn names(&self, place: usize) -> bool {
        let (run, bit) = (place / Self::JOINT_PLACES, place % Self::JOINT_PLACES);
        self.is_joint()
            && run == usize::from(self.0[RUN])
            && self.0[BITS + bit / 8] >> (bit % 8) & 1 == 1
    }
}

impl Committee {
    /// All who have signed, if a signature of the member at `place` is right. None for a joint one
    /// that leaves this member out, or speaks for a node of another host.
    pub fn voters(&self, place: usize, signature: &VoteSignature) -> Option<Signers> {
        if !signature.is_joint() {
            return Some(Signers::from_iter([place]));
        }
        let housemates = self.housemates(place).filter(|_| signature.names(place))?;
        let all =
            Signers::of_bits(usize::from(signature.0[RUN]) * (96 - BITS), &signature.0[BITS..]);
        (all.shared_with(housemates) == all.count()).then_some(all)
    }
}

/// For `#[serde(with)]`: on the wire a joint vote's sum and signers are fields of their own.
pub(crate) mod named {
    use std::sync::Arc;

    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::{BITS, RUN};
    use crate::{NodeId, Signature, Signers, Statement, VoteSignature, Votes};

    #[derive(Serialize, Deserialize)]
    enum Signed {
        Alone(VoteSignature),
        /// The signers are counted from the first place of the run.
        Jointly {
            sum: Signature,
            run: u8,
            signers: Signers,
        },
    }

    pub fn serialize<S: Serializer>(votes: &Votes, serializer: S) -> Result<S::Ok, S::Error> {
        let signed = |one: &VoteSignature| match one.joint_sum() {
            None => Signed::Alone(*one),
            Some(sum) => {
                let signers = Signers::of_bits(0, &one.0[BITS..]);
                Signed::Jointly { sum: Signature(sum), run: one.0[RUN], signers }
            }
        };
        let all = Vec::from_iter(votes.signatures.iter().map(|(voter, one)| (voter, signed(one))));
        (votes.statement, all).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(source: D) -> Result<Arc<Votes>, D::Error> {
        let (statement, all) = <(Statement, Vec<(NodeId, Signed)>)>::deserialize(source)?;
        let signature = |signed| match signed {
            Signed::Alone(one) => Some(one),
            Signed::Jointly { sum, run, signers } => {
                let first = usize::from(run) * VoteSignature::JOINT_PLACES;
                VoteSignature::joint(sum, signers.places().map(|place| first + place))
            }
        };
        let all = all.into_iter().map(|(voter, one)| Some((voter, signature(one)?)));
        let signatures = all.collect::<Option<_>>();
        let signatures = signatures
            .ok_or_else(|| D::Error::custom("a joint vote's signers are not of one run"))?;
        Ok(Arc::new(Votes { statement, signatures }))
    }
}
