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
