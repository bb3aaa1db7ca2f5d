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
/// that has not led lately. Where that would leave no choice, any active member.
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
    // A draw must end even if it is given another committee than that of the sets.
    let active = sets.at(height, members).filter(|active| active.fits(members));
    let rested = active.map_or(members.saturating_sub(recent_leaders.count()), |active| {
        active.count() - active.shared_with(recent_leaders)
    });
    let sit_out = rested >= 2 && guards().recent_leaders_sit_out;
    let may_lead = |place| {
        active.is_none_or(|active| active.contains(place))
            && !(sit_out && recent_leaders.contains(place))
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

    /// Those who sit out after a child of this round, by their place in the committee after it: its
    /// leader and the leaders who have missed their turn are added, and all are free again once that
    /// makes more than half.
    ///
    /// A coalition that leads for a while knows its own seeds, and can write an active set that
    /// keeps it leading. But it has under half of the members, so it runs out of them.
    fn recent_leaders(
        &self,
        params: &Params,
        [own, next]: [&Committee; 2],
        round: Round,
    ) -> Signers {
        let before = self.candidates().into_iter().flat_map(|all| all.recent_leaders.places());
        let turns = (0..round.0.min(NARROW_ROUNDS)).map(Round).chain([round]);
        let recent: Signers = (before.filter_map(|place| own.ids().get(place).copied()))
            .chain(turns.map(|turn| self.leader(params, own, turn)))
            .filter_map(|node| next.place(node))
            .collect();
        if 2 * recent.count() > next.size() { Signers::default() } else { recent }
    }

    /// For a child of this round with this active set, if it has one: who leads the first round after
    /// it, and who may lead later. The committees are the child's, and that of the block after it.
    pub(crate) fn of_child(
        &self,
        (params, committees @ [own, next]): (&Params, [&Committee; 2]),
        (child, round): (&Header, Round),
        active_set: Option<ActiveSet>,
    ) -> (NodeId, Option<Candidates>) {
        let candidates = active_set.map(|ActiveSet { present, heard, .. }| {
            let recent_leaders = self.recent_leaders(params, committees, round);
            Candidates { active: present, heard, recent_leaders }
        });
        let turn = (child.height.next(), child.slot.next());
        match round.0 == 0 && child.epoch_end.is_none() {
            true => (self.successor(own), candidates),
            false => (draw_among((child, candidates.as_ref()), next, turn), candidates),
        }
    }

    /// Whether what a child says of the leaders after it follows from its active set.
    pub fn leads_to(&self, rules: (&Params, [&Committee; 2]), child: (&Header, Round)) -> bool {
        child.0.appendix().is_none_or(|Appendix { next_leader, candidates, .. }| {
            let active_set = candidates.as_ref().map(|_| ActiveSet::of(child.0));
            self.of_child(rules, child, active_set) == (next_leader, candidates)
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
