//! One signature for the votes of several nodes of a host: the sum of theirs, made once under the
//! sum of their keys. It names its signers, so it can stand wherever one member's vote does.

use crate::{Committee, Signature, VoteSignature};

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

    fn joint_places(&self) -> impl Iterator<Item = usize> {
        let first = usize::from(self.0[RUN]) * Self::JOINT_PLACES;
        (first..).step_by(8).zip(&self.0[BITS..]).flat_map(|(first, byte)| {
            let rest = std::iter::successors(Some(*byte), |bits| Some(bits & bits.wrapping_sub(1)));
            rest.take_while(|bits| *bits != 0)
                .map(move |bits| first + bits.trailing_zeros() as usize)
        })
    }
}

impl Committee {
    /// The places of all who have signed, if a signature of the member at `place` is right. None
    /// for a joint one that leaves this member out, or speaks for a node of another host.
    pub fn voters(&self, place: usize, signature: &VoteSignature) -> Option<Vec<usize>> {
        let host = self.members().get(place)?.host;
        if !signature.is_joint() {
            return Some(vec![place]);
        }
        let mut places = Vec::with_capacity(self.size().min(VoteSignature::JOINT_PLACES));
        places.extend(signature.joint_places());
        let is_housemate = |one: &usize| self.members().get(*one).is_some_and(|it| it.host == host);
        (places.contains(&place) && places.iter().all(is_housemate)).then_some(places)
    }
}
