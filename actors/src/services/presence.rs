//! Which members are up: worth sending bulk data to, and worth waiting for when they lead.
//!
//! Transfers and chunks are most of a link's load, and a member that is down has no use for them.
//! Digests, votes and certificates go to everybody regardless, so a member that comes back signs
//! something within a round, and is served again from then on.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;
use spchain_proto::{Committee, Epoch, Height, NodeId, Signers, Statement, Tables, Votes};

use super::tally::Tally;

/// A member that has signed nothing for this many heights is absent.
const ABSENT_AFTER_HEIGHTS: u64 = 3;
/// The heights whose votes a leader chooses from, and the most tallies of them.
const KEPT_HEIGHTS: u64 = 2;
const KEPT_TALLIES: usize = 6;
const KEPT_JOINT: usize = 16;

#[derive(Default)]
pub(crate) struct Presence {
    heard: FxHashMap<NodeId, Heard>,
    lists: Option<Lists>,
    /// The last messages with joint votes. Each reaches all nodes of the host, and is read once.
    joint: VecDeque<Weak<Votes>>,
    /// The yes and commit votes of the last final heights, for a leader to record.
    pub votes: Vec<(Statement, Tally)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Heard {
    /// The height of the member's last vote.
    Voted(Height),
    /// The height from which this host has waited for its first.
    Awaited(Height),
}

impl Heard {
    /// The first height at which the member should have signed something, and has not.
    fn silent_from(self) -> Height {
        match self {
            Self::Voted(last) => last.next(),
            Self::Awaited(first) => first,
        }
    }

    /// A mover needs time before its first vote. At genesis all start together.
    fn is_absent(self, height: Height) -> bool {
        let (Self::Voted(since) | Self::Awaited(since)) = self;
        since.plus(if self == Self::Awaited(Height(1)) { 0 } else { ABSENT_AFTER_HEIGHTS })
            <= height
    }
}

struct Lists {
    made_for: (Height, Epoch),
    /// The members that are not absent.
    members: Arc<[NodeId]>,
}

impl Presence {
    /// The signatures need not be right: the runtime vouches for who sent them.
    pub fn hear(&mut self, votes: &Arc<Votes>, height: Height, tables: &Tables) {
        let (at, shared) = (votes.statement.at, Arc::as_ptr(votes));
        // A member that lags is up all the same, and one cannot sign in for the future.
        let voted = at.height.clamp(height, height.plus(2));
        votes.signatures.iter().for_each(|(voter, _)| self.hear_one(*voter, voted, height));
        let mut joint = votes.signatures.iter().filter(|one| one.1.is_joint()).peekable();
        if joint.peek().is_some()
            && self.joint.iter().all(|known| known.as_ptr() != shared)
            && at.epoch.next() >= tables.latest().epoch
            && let Ok(committee) = tables.committee(at.epoch, at.shard)
        {
            self.joint.truncate(KEPT_JOINT - 1);
            self.joint.push_front(Arc::downgrade(votes));
            let mut all = Signers::default();
            let voters =
                joint.filter_map(|(voter, one)| committee.voters(committee.place(*voter)?, one));
            voters.for_each(|some| all.insert_all(&some));
            all.places().for_each(|place| self.hear_one(committee.ids()[place], voted, height));
        }
    }

    fn hear_one(&mut self, voter: NodeId, voted: Height, height: Height) {
        let Some(heard) = self.heard.get_mut(&voter) else { return };
        if heard.is_absent(height) {
            self.lists = None;
        }
        let (Heard::Voted(since) | Heard::Awaited(since)) = *heard;
        *heard = Heard::Voted(voted.max(since));
    }

    /// Keeps a final height's votes, unless another node of the host has left more of them.
    pub fn keep(&mut self, statement: Statement, tally: Tally) {
        self.votes.retain(|(old, kept)| match *old == statement {
            true => kept.heard.count() >= tally.heard.count(),
            false => old.at.height.plus(KEPT_HEIGHTS) > statement.at.height,
        });
        if self.votes.iter().all(|(old, _)| *old != statement) {
            self.votes.truncate(KEPT_TALLIES - 1);
            self.votes.insert(0, (statement, tally));
        }
    }

    /// Whether a member has voted for the block at `height`, or since.
    pub fn has_voted(&self, node: NodeId, height: Height) -> bool {
        self.heard
            .get(&node)
            .is_some_and(|heard| matches!(heard, Heard::Voted(last) if *last >= height))
    }

    /// Whether a member has signed nothing from `height` on, although a quorum has been heard.
    pub fn is_silent(&self, node: NodeId, height: Height, quorum: usize) -> bool {
        let has_voted = |node: &&NodeId| self.has_voted(**node, height);
        self.heard.get(&node).is_some_and(|heard| heard.silent_from() <= height)
            && self.heard.keys().filter(has_voted).count() >= quorum
    }

    /// Whether a member has moved in so lately that it may not have been able to vote yet.
    pub fn is_arriving(&self, node: NodeId, height: Height) -> bool {
        self.heard
            .get(&node)
            .is_some_and(|heard| matches!(heard, Heard::Awaited(_)) && !heard.is_absent(height))
    }

    /// `committee` decides the block after `height`.
    pub fn present(&mut self, height: Height, committee: &Committee) -> Arc<[NodeId]> {
        let made_for = (height, committee.epoch);
        self.lists.take_if(|lists| lists.made_for != made_for);
        let lists = self.lists.get_or_insert_with(|| {
            self.heard.retain(|node, _| committee.place(*node).is_some());
            let mut present = committee.ids().to_vec();
            present.retain(|node| {
                !self.heard.entry(*node).or_insert(Heard::Awaited(height.next())).is_absent(height)
            });
            // A quorum made the last block, so with fewer it is this host that has not listened.
            let members: Arc<[NodeId]> = match present.len() >= committee.quorum() {
                true => present.into(),
                false => committee.ids().clone(),
            };
            Lists { made_for, members }
        });
        lists.members.clone()
    }
}
