//! Who led the block after one of an earlier format.

use crate::election::{NARROW_ROUNDS, draw};
use crate::header::Candidates;
use crate::{ActiveSet, Committee, Header, Height, NodeId, Round, Signature, Slot};

/// In format 2, the first rounds of one height in so many had leaders that no seed drew.
const FIXED_EVERY: u64 = 32;

/// Only format 2 kept an active set.
pub(crate) fn candidates(header: &Header) -> Option<Candidates> {
    let (_, words) = super::words(header).filter(|_| header.version == 2)?;
    let places = |words: &[u64]| {
        (0..words.len() * 64).filter(|place| words[place / 64] >> (place % 64) & 1 == 1).collect()
    };
    let (active, heard) = words.split_at(words.len() / 2);
    Some(Candidates { active: places(active), heard: places(heard), ..Candidates::default() })
}

/// Both sets in equally many words, and then the number of those; none if both are empty.
pub(super) fn words(active_set: &ActiveSet) -> Vec<u64> {
    let sets = [&active_set.present, &active_set.heard];
    let Some(last) = sets.iter().flat_map(|set| set.places()).max() else { return Vec::new() };
    let each = last / 64 + 1;
    let mut words = vec![0; 2 * each];
    for (first, set) in [0, each].into_iter().zip(sets) {
        set.places().for_each(|place| words[first + place / 64] |= 1 << (place % 64));
    }
    words.push(2 * each as u64);
    words
}

#[doc(hidden)]
impl Header {
    /// In format 2, the slots whose leaders one seed drew.
    pub const TERM_SLOTS: u64 = 16;

    /// Before format 3, the seed that drew a slot's leader at one of the next two heights: this
    /// block's own, or `older`, which drew for the slot after it.
    pub fn seed_for(&self, older: Signature, height: Height, slot: Slot) -> Signature {
        let is_own = match self.version {
            2 => self.slot.0 <= slot.0.saturating_sub(2) / Self::TERM_SLOTS * Self::TERM_SLOTS,
            _ => height > self.height.next(),
        };
        if is_own { self.seed } else { older }
    }

    /// Before format 3, the leader of a slot at one of the next two heights.
    pub fn draw_leader(
        &self,
        committee: &Committee,
        older: Signature,
        (height, round, slot): (Height, Round, Slot),
    ) -> NodeId {
        let is_narrow = self.version == 2 && round.0 < NARROW_ROUNDS;
        if is_narrow && height.plus(2).0.is_multiple_of(FIXED_EVERY) {
            return committee.elect(
                self.chain,
                &Signature::ZERO,
                Slot(height.0).plus(round.0.into()),
            );
        }
        let (members, sets) = (committee.size(), ActiveSet::of(self));
        let active = sets.at(height, members).filter(|active| active.fits(members));
        let active = active.filter(|_| is_narrow && !slot.0.is_multiple_of(Self::TERM_SLOTS));
        let may_lead = |place| active.is_none_or(|active| active.contains(place));
        let seed = self.seed_for(older, height, slot);
        committee.ids()[draw((self.chain, committee.shard, members), (&seed, slot), may_lead)]
    }
}
