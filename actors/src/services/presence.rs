//! Which members are up: worth sending bulk data to, and worth waiting for when they lead.
//!
//! Transfers and chunks are most of a link's load, and a member that is down has no use for them.
//! Digests, votes and certificates go to everybody regardless, so a member that comes back signs
//! something within a round, and is served again from then on. One that arrives or lags says itself
//! what its link has room for, and that counts before its votes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustc_hash::FxHashMap;
use spchain_proto::internal::{Stage, Status};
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
    /// Each member's last word, and until when it counts.
    statuses: BTreeMap<NodeId, (Status, Duration)>,
    /// That of the members in `heard`.
    epoch: Option<Epoch>,
    /// With the height and the epoch that it was made for.
    audience: Option<((Height, Epoch), Audience)>,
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
    /// It has moved in, and has not voted yet.
    Arrived,
}

impl Heard {
    /// The first height at which the member should have signed something, and has not.
    fn silent_from(self) -> Height {
        match self {
            Self::Voted(last) => last.next(),
            Self::Awaited(first) => first,
            Self::Arrived => Height(0),
        }
    }

    /// A host that has just begun to listen gives everybody time. At genesis all start together.
    fn is_absent(self, height: Height) -> bool {
        let (Self::Voted(since) | Self::Awaited(since)) = self else { return true };
        since.plus(if self == Self::Awaited(Height(1)) { 0 } else { ABSENT_AFTER_HEIGHTS })
            <= height
    }
}

/// Whom to send a shard's bulk data.
#[derive(Clone)]
pub(crate) struct Audience {
    pub of_transfers: Arc<[NodeId]>,
    pub of_chunks: Arc<[NodeId]>,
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
            self.audience = None;
        }
        *heard = match *heard {
            Heard::Voted(since) | Heard::Awaited(since) => Heard::Voted(voted.max(since)),
            Heard::Arrived => Heard::Voted(voted),
        };
    }

    pub fn hear_status(&mut self, member: NodeId, status: Status, until: Duration) {
        let before = self.statuses.insert(member, (status, until));
        if before.is_none_or(|(before, _)| before.stage != status.stage) {
            self.audience = None;
        }
    }

    pub fn expire(&mut self, now: Duration) {
        if self.statuses.extract_if(.., |_, (_, until)| *until <= now).count() > 0 {
            self.audience = None;
        }
    }

    pub fn stage(&self, member: NodeId) -> Option<Stage> {
        self.statuses.get(&member).map(|(status, _)| status.stage)
    }

    pub fn fetching(&self) -> impl Iterator<Item = NodeId> {
        let fetching = self.statuses.iter().filter(|(_, (one, _))| one.stage == Stage::Fetching);
        fetching.map(|(member, _)| *member)
    }

    /// Those that wait for a block.
    pub fn nonces(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.statuses.iter().filter_map(|(member, (status, _))| Some((*member, status.nonce?)))
    }

    pub fn forget_nonce(&mut self, member: NodeId, recorded: u64) {
        if let Some((status, _)) = self.statuses.get_mut(&member) {
            status.nonce.take_if(|nonce| *nonce == recorded);
        }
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

    /// Whether this host has listened too briefly to have heard a member.
    pub fn is_awaited(&self, node: NodeId, height: Height) -> bool {
        self.heard
            .get(&node)
            .is_some_and(|heard| matches!(heard, Heard::Awaited(_)) && !heard.is_absent(height))
    }

    /// `committee` decides the block after `height`.
    pub fn audience(&mut self, height: Height, committee: &Committee) -> Audience {
        let made_for = (height, committee.epoch);
        if let Some((_, audience)) = self.audience.as_ref().filter(|one| one.0 == made_for) {
            return audience.clone();
        }
        let has_followed =
            self.epoch.replace(committee.epoch).map(Epoch::next) == Some(committee.epoch);
        let stranger = if has_followed { Heard::Arrived } else { Heard::Awaited(height.next()) };
        self.heard.retain(|node, _| committee.place(*node).is_some());
        committee.ids().iter().for_each(|node| _ = self.heard.entry(*node).or_insert(stranger));
        let has_voted = |node: &NodeId| !self.heard[node].is_absent(height);
        // A quorum made the last block, so with fewer it is this host that has not listened.
        let has_listened =
            committee.ids().iter().filter(|node| has_voted(node)).count() >= committee.quorum();
        let from = |least: Stage| -> Arc<[NodeId]> {
            let takes = |node: &NodeId| {
                self.stage(*node)
                    .map_or_else(|| !has_listened || has_voted(node), |stage| stage >= least)
            };
            committee.ids().iter().copied().filter(takes).collect()
        };
        let audience =
            Audience { of_transfers: from(Stage::Behind), of_chunks: from(Stage::Following) };
        self.audience.insert((made_for, audience)).1.clone()
    }
}
