//! Which members have voted lately, and so may lead. Each header carries it.
//!
//! Heights fall into windows. The first blocks of a window record who has voted, and those members
//! lead the next window. The last blocks record nothing, so leaders are known two heights ahead.

use crate::election::leader_draws;
use crate::format::Format;
use crate::guards::guards;
use crate::{Committee, Header, Height, Kind, NodeId, Round, Signature, Signers, Slot, Statement};

const WINDOW: u64 = 8;
/// The last blocks of a window, which record nothing. The first window lacks as many at its start.
const FROZEN: u64 = 2;
/// A block may record the votes of one of so many heights before it.
const VOTES_REACH: u64 = 3;
/// With fewer in the active set, all members lead. More than half, so that those who write the active set can
/// never shut the honest majority out.
const LEAST_PERCENT: usize = 60;
/// The rounds of a height that draw from the active set. Later ones draw from all members.
const ACTIVE_ROUNDS: u32 = 2;
/// A coalition that leads a whole window knows its own seeds, and can write an active set that gives it the
/// next one too. So at one height in so many, those rounds depend on no seed and no active set.
const FIXED_EVERY: u64 = 4 * WINDOW;

/// Members by their place in the committee of the block after `height`.
#[derive(Clone, Debug, Default, PartialEq)]
#[doc(hidden)]
pub struct ActiveSet {
    height: Height,
    /// Those who lead in the window of `height`.
    present: Signers,
    /// Those whose votes that window has recorded so far.
    heard: Signers,
}

fn window(height: Height) -> u64 {
    height.plus(FROZEN).0 / WINDOW
}

impl ActiveSet {
    pub fn of(header: &Header) -> Self {
        let words = header.active_set_words();
        let (present, heard) = words.split_at(words.len() / 2);
        let places = |words: &[u64]| {
            (0..words.len() * 64)
                .filter(|place| words[place / 64] >> (place % 64) & 1 == 1)
                .collect()
        };
        Self { height: header.height, present: places(present), heard: places(heard) }
    }

    /// The fewest members with which an active set binds the draw.
    pub fn least(members: usize) -> usize {
        let most = (members * LEAST_PERCENT).div_ceil(100);
        if guards().active_sets_need_most_members { most } else { 1 }
    }

    /// Both sets in equally many words; none if both are empty.
    pub(crate) fn words(&self) -> Vec<u64> {
        let sets = [&self.present, &self.heard];
        let last = sets.iter().flat_map(|set| set.places()).max();
        let each = last.map_or(0, |last| last / 64 + 1);
        let mut words = vec![0; 2 * each];
        for (first, set) in [0, each].into_iter().zip(sets) {
            set.places().for_each(|place| words[first + place / 64] |= 1 << (place % 64));
        }
        words
    }

    /// Whether a child of `parent` may record votes for this statement. A leader chooses who gets
    /// its body and so can vote yes, but all can vote commit.
    pub fn may_record(parent: &Header, votes: &Statement) -> bool {
        let (height, at) = (parent.height.next(), votes.at);
        Format(parent.version).keeps_an_active_set()
            && window(height) == window(height.plus(FROZEN))
            && matches!(votes.kind, Kind::Yes(_) | Kind::Commit(_))
            && at.height < height
            && at.height.plus(VOTES_REACH) >= height
    }

    /// The active set of the next block, if it records these voters.
    pub fn next(&self, voters: Option<&Signers>) -> Self {
        let mut next = Self { height: self.height.next(), ..self.clone() };
        if window(next.height) != window(self.height) {
            next.present = std::mem::take(&mut next.heard);
        }
        voters.into_iter().flat_map(Signers::places).for_each(|place| _ = next.heard.insert(place));
        next
    }

    /// How many members the next block would add by recording these voters.
    pub fn gain(&self, voters: &Signers) -> usize {
        self.next(Some(voters)).heard.count() - self.next(None).heard.count()
    }

    /// For a state block. Whoever moves in is taken to be up, since it has had no chance to vote.
    pub fn handed_over(&self, from: &Committee, to: &Committee) -> Self {
        let moved = |set: &Signers| {
            let stays =
                |node| set.count() > 0 && from.place(node).is_none_or(|at| set.contains(at));
            (0..to.size()).filter(|place| stays(to.ids()[*place])).collect()
        };
        Self { height: self.height, present: moved(&self.present), heard: moved(&self.heard) }
    }
}

impl Header {
    /// The leader of a slot at one of the next two heights: the first member drawn that is on the
    /// active set. So leaving a member off changes only the slots that it would have led. `older` is
    /// as in [`Self::seed_for`].
    #[doc(hidden)]
    pub fn draw_leader(
        &self,
        committee: &Committee,
        older: Signature,
        (height, round, slot): (Height, Round, Slot),
    ) -> NodeId {
        let is_fixed = Format(self.version).keeps_an_active_set()
            && height.plus(FROZEN).0.is_multiple_of(FIXED_EVERY)
            && guards().some_leaders_are_fixed;
        if is_fixed && round.0 < ACTIVE_ROUNDS {
            return committee.elect(
                self.chain,
                &Signature::ZERO,
                Slot(height.0).plus(round.0.into()),
            );
        }
        let words = self.active_set_words();
        let (present, heard) = words.split_at(words.len() / 2);
        let active_set = if window(height) == window(self.height) { present } else { heard };
        let is_on =
            |place: &usize| active_set.get(place / 64).is_some_and(|w| w >> (place % 64) & 1 == 1);
        let (members, seed) = (committee.size(), self.seed_for(older, height, slot));
        let mut draws = leader_draws(self.chain, committee, &seed, slot);
        // Whoever could choose the leader of a term's last slot would choose the next term's seed.
        let binds = round.0 < ACTIVE_ROUNDS
            && !slot.0.is_multiple_of(Self::TERM_SLOTS)
            && (0..members).filter(is_on).count() >= ActiveSet::least(members);
        loop {
            let place = draws.below(members);
            if !binds || is_on(&place) {
                return committee.ids()[place];
            }
        }
    }
}
