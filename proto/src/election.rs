//! Who leads a slot, and the seed that it leaves for later elections.
//!
//! A slot's leader is drawn with the seed of the block two slots before it, so that it can pack while
//! the block between them is voted on. Where no block is two slots back, the parent's seed draws.

use std::borrow::Cow;

use crate::guards::guards;
use crate::hash::Draws;
use crate::header::{Appendix, Candidates};
use crate::{
    ActiveSet, Committee, Epoch, Hash, Header, Height, NodeId, Params, Round, ShardId, Signature,
    Signers, Slot, State,
};

/// The rounds of a height that draw among the candidates. Later ones draw from all members.
pub(crate) const NARROW_ROUNDS: u32 = 2;

/// What a leader signs to make its block's seed. Nothing in it is the leader's to choose.
pub(crate) fn seed_message(chain: Hash, shard: ShardId, epoch: Epoch, slot: Slot) -> Hash {
    let parts: [&[u8]; 4] =
        [&chain.0, &shard.0.to_be_bytes(), &epoch.0.to_be_bytes(), &slot.0.to_be_bytes()];
    Hash::of_bytes("seed", &parts)
}

/// The first place drawn that may lead. So to leave a member out changes only its own slots.
pub(crate) fn draw(
    (chain, shard, members): (Hash, ShardId, usize),
    (seed, slot): (&Signature, Slot),
    may_lead: impl Fn(usize) -> bool,
) -> usize {
    let parts: [&[u8]; 4] = [&chain.0, &shard.0.to_be_bytes(), &seed.0, &slot.0.to_be_bytes()];
    let mut draws = Draws::new(Hash::of_bytes("leader", &parts));
    loop {
        let place = draws.below(members);
        if may_lead(place) {
            return place;
        }
    }
}

impl Committee {
    /// The member that a seed picks for a slot, if all may lead.
    pub fn elect(&self, chain: Hash, seed: &Signature, slot: Slot) -> NodeId {
        self.ids()[draw((chain, self.shard, self.size()), (seed, slot), |_| true)]
    }
}

/// The leader that a block's seed draws for a slot at one of the next two heights: an active member
/// that has not led lately. Neither rule counts where it would leave no choice.
pub(crate) fn draw_among(
    (head, candidates): (&Header, Option<&Candidates>),
    committee: &Committee,
    (height, slot): (Height, Slot),
) -> NodeId {
    let Some(Candidates { active, heard, recent_leaders }) = candidates else {
        return committee.elect(head.chain, &head.seed, slot);
    };
    let members = committee.size();
    let sets = ActiveSet { height: head.height, present: active.clone(), heard: heard.clone() };
    let sitting_out = Some(recent_leaders)
        .filter(|recent| members >= recent.count() + 2 && guards().recent_leaders_sit_out);
    let others =
        |active: &Signers| active.count() - sitting_out.map_or(0, |out| active.shared_with(out));
    let active = sets.at(height, members).filter(|active| others(active) >= 2);
    let may_lead = |place| {
        active.is_none_or(|active| active.contains(place))
            && sitting_out.is_none_or(|out| !out.contains(place))
    };
    committee.ids()[draw((head.chain, head.shard, members), (&head.seed, slot), may_lead)]
}

/// The draws on top of one block.
pub struct Election<'a> {
    head: &'a Header,
    appendix: Option<Cow<'a, Appendix>>,
    /// See [`Metadata::election_seed`](crate::Metadata::election_seed).
    older: Signature,
}

impl<'a> Election<'a> {
    pub fn after(head: &'a Header, election_seed: Signature) -> Self {
        Self { head, appendix: head.appendix().map(Cow::Owned), older: election_seed }
    }

    fn candidates(&self) -> Option<&Candidates> {
        self.appendix.as_ref()?.candidates.as_ref()
    }

    fn slot(&self, round: Round) -> Slot {
        self.head.slot.plus(1 + u64::from(round.0))
    }

    pub fn leader(&self, params: &Params, committee: &Committee, round: Round) -> NodeId {
        let (head, height, slot) = (self.head, self.head.height.next(), self.slot(round));
        let candidates = self.candidates().filter(|_| round.0 < NARROW_ROUNDS);
        match (&self.appendix, round.0) {
            (_, 0) if !params.rotate_leaders && committee.place(head.leader).is_some() => {
                head.leader
            }
            (None, _) => head.draw_leader(committee, self.older, (height, round, slot)),
            (Some(appendix), 0) => appendix.next_leader,
            (Some(_), _) => draw_among((head, candidates), committee, (height, slot)),
        }
    }

    /// The leader of the slot after a child of the first round.
    fn successor(&self, committee: &Committee) -> NodeId {
        draw_among(
            (self.head, self.candidates()),
            committee,
            (self.head.height.plus(2), self.slot(Round(1))),
        )
    }

    /// Those who sit out after a child of this round: its leader and the leaders who have missed
    /// their turn are added, and all are free again once that makes more than half.
    ///
    /// A coalition that leads for a while knows its own seeds, and can write an active set that
    /// keeps it leading. But it has under half of the members, so it runs out of them.
    fn recent_leaders(&self, params: &Params, committee: &Committee, round: Round) -> Signers {
        let mut recent =
            self.candidates().map(|all| all.recent_leaders.clone()).unwrap_or_default();
        for turn in (0..round.0.min(NARROW_ROUNDS)).map(Round).chain([round]) {
            let place = committee.place(self.leader(params, committee, turn));
            place.into_iter().for_each(|place| _ = recent.insert(place));
        }
        if 2 * recent.count() > committee.size() { Signers::default() } else { recent }
    }

    /// For a child of this round with this active set, if it has one: who leads the first round after
    /// it, and who may lead later. `committee` is that of the block after the child.
    pub(crate) fn of_child(
        &self,
        (params, committee): (&Params, &Committee),
        (child, round): (&Header, Round),
        active_set: Option<ActiveSet>,
    ) -> (NodeId, Option<Candidates>) {
        let stays = child.epoch_end.is_none();
        let candidates = active_set.map(|ActiveSet { present, heard, .. }| {
            let recent = stays.then(|| self.recent_leaders(params, committee, round));
            Candidates { active: present, heard, recent_leaders: recent.unwrap_or_default() }
        });
        let next = (child.height.next(), child.slot.next());
        match round.0 == 0 && stays {
            true => (self.successor(committee), candidates),
            false => (draw_among((child, candidates.as_ref()), committee, next), candidates),
        }
    }

    /// Whether what a child says of the leaders after it follows from its active set.
    pub fn leads_to(
        &self,
        (params, committee): (&Params, &Committee),
        child: (&Header, Round),
    ) -> bool {
        child.0.appendix().is_none_or(|Appendix { next_leader, candidates, .. }| {
            let active_set = candidates.as_ref().map(|_| ActiveSet::of(child.0));
            self.of_child((params, committee), child, active_set) == (next_leader, candidates)
        })
    }
}

impl State {
    pub(crate) fn election(&self) -> Election<'_> {
        let appendix = self.appendix.as_ref().map(Cow::Borrowed);
        Election { head: self.head(), appendix, older: self.metadata().election_seed }
    }

    /// The slot of a round of the next height.
    pub fn slot(&self, round: Round) -> Slot {
        self.election().slot(round)
    }

    /// The leader of a round of the next height. `committee` is that of `self.metadata().epoch`.
    pub fn leader(&self, params: &Params, committee: &Committee, round: Round) -> NodeId {
        self.election().leader(params, committee, round)
    }

    /// Who leads the height after the next, if this round's leader gets a new block through and
    /// the epoch goes on. After the first round that depends on the block, and this is a guess.
    pub fn likely_successor(&self, params: &Params, committee: &Committee, round: Round) -> NodeId {
        match params.rotate_leaders {
            true => self.election().successor(committee),
            false => self.leader(params, committee, round),
        }
    }
}
