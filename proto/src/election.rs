//! Who leads a slot, and the seed that it leaves for later elections.

use crate::format::Format;
use crate::hash::Draws;
use crate::{
    Committee, Epoch, Hash, Header, Height, NodeId, Params, Round, ShardId, Signature, Slot, State,
};

/// What a leader signs to make its block's seed. Nothing in it is the leader's to choose.
pub(crate) fn seed_message(chain: Hash, shard: ShardId, epoch: Epoch, slot: Slot) -> Hash {
    let parts: [&[u8]; 4] =
        [&chain.0, &shard.0.to_be_bytes(), &epoch.0.to_be_bytes(), &slot.0.to_be_bytes()];
    Hash::of_bytes("seed", &parts)
}

pub(crate) fn leader_draws(
    chain: Hash,
    committee: &Committee,
    seed: &Signature,
    slot: Slot,
) -> Draws {
    let parts: [&[u8]; 4] =
        [&chain.0, &committee.shard.0.to_be_bytes(), &seed.0, &slot.0.to_be_bytes()];
    Draws::new(Hash::of_bytes("leader", &parts))
}

impl Committee {
    /// The member that a seed picks for a slot, if all may lead.
    pub fn elect(&self, chain: Hash, seed: &Signature, slot: Slot) -> NodeId {
        self.ids()[leader_draws(chain, self, seed, slot).below(self.size())]
    }
}

impl Header {
    /// The slots whose leaders one seed draws. A leader that withholds its block then changes no
    /// draw, except at the end of a term.
    #[doc(hidden)]
    pub const TERM_SLOTS: u64 = 16;

    /// The seed that draws a slot's leader at one of the next two heights: this block's own, or
    /// `older`, which drew for the slot after it.
    ///
    /// A term begins two slots after a multiple of [`Self::TERM_SLOTS`], and has the seed of the last
    /// block up to that multiple. The paper's draw takes the grandparent's.
    #[doc(hidden)]
    pub fn seed_for(&self, older: Signature, height: Height, slot: Slot) -> Signature {
        let is_own = match Format(self.version).keeps_an_active_set() {
            true => self.slot.0 <= slot.0.saturating_sub(2) / Self::TERM_SLOTS * Self::TERM_SLOTS,
            false => height > self.height.next(),
        };
        if is_own { self.seed } else { older }
    }
}

impl State {
    /// The slot of a round of the next height.
    pub fn slot(&self, round: Round) -> Slot {
        self.head().slot.plus(1 + u64::from(round.0))
    }

    /// The leader of a round of the next height. `committee` is that of `self.metadata().epoch`.
    pub fn leader(&self, params: &Params, committee: &Committee, round: Round) -> NodeId {
        let head = self.head();
        if !params.rotate_leaders && round.0 == 0 && committee.place(head.leader).is_some() {
            return head.leader;
        }
        let turn = (head.height.next(), round, self.slot(round));
        head.draw_leader(committee, self.metadata().election_seed, turn)
    }

    /// Who leads the height after the next, if this round's leader gets a new block through and
    /// the epoch goes on. It is known before that block is.
    pub fn likely_successor(&self, params: &Params, committee: &Committee, round: Round) -> NodeId {
        let turn = (self.height().plus(2), Round(0), self.slot(round).next());
        match params.rotate_leaders {
            true => self.head().draw_leader(committee, self.metadata().election_seed, turn),
            false => self.leader(params, committee, round),
        }
    }
}
