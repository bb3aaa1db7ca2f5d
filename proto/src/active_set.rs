//! Which members have voted lately, and so may lead. Each header carries it.
//!
//! Heights fall into windows. The first blocks of a window record who has voted, and those members
//! lead the next window. The last blocks record nothing, so leaders are known two heights ahead.

use crate::guards::guards;
use crate::header::Candidates;
use crate::{Committee, Header, Height, Kind, Signers, Statement, legacy};

const WINDOW: u64 = 8;
/// The last blocks of a window, which record nothing. The first window lacks as many at its start.
const FROZEN: u64 = 2;
/// A block may record the votes of one of so many heights before it.
const VOTES_REACH: u64 = 3;
/// With fewer in the active set, all members lead. More than half, so that those who write the active set can
/// never shut the honest majority out.
const LEAST_PERCENT: usize = 60;
/// Members by their place in the committee of the block after `height`.
#[derive(Clone, Debug, Default, PartialEq)]
#[doc(hidden)]
pub struct ActiveSet {
    pub(crate) height: Height,
    /// Those who lead in the window of `height`.
    pub(crate) present: Signers,
    /// Those whose votes that window has recorded so far.
    pub(crate) heard: Signers,
}

fn window(height: Height) -> u64 {
    height.plus(FROZEN).0 / WINDOW
}

impl ActiveSet {
    pub fn of(header: &Header) -> Self {
        let Candidates { active, heard, .. } = header.candidates().unwrap_or_default();
        Self { height: header.height, present: active, heard }
    }

    /// Those who lead one of the next two heights, unless they are too few to bind the draw.
    pub(crate) fn at(&self, height: Height, members: usize) -> Option<&Signers> {
        let active =
            if window(height) == window(self.height) { &self.present } else { &self.heard };
        Some(active).filter(|active| active.count() >= Self::least(members))
    }

    /// The fewest members with which an active set binds the draw.
    pub fn least(members: usize) -> usize {
        let most = (members * LEAST_PERCENT).div_ceil(100);
        if guards().active_sets_need_most_members { most } else { 1 }
    }

    /// Whether a child of `parent` may record votes for this statement. A leader chooses who gets
    /// its body and so can vote yes, but all can vote commit.
    pub fn may_record(parent: &Header, votes: &Statement) -> bool {
        let (height, at) = (parent.height.next(), votes.at);
        window(height) == window(height.plus(FROZEN))
            && matches!(votes.kind, Kind::Yes(_) | Kind::Commit(_))
            && at.height < height
            && at.height.plus(VOTES_REACH) >= height
            && parent.candidates().is_some()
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
    /// None if its leaders are drawn from all members alike.
    pub(crate) fn candidates(&self) -> Option<Candidates> {
        self.appendix().map_or_else(|| legacy::candidates(self), |appendix| appendix.candidates)
    }
}
