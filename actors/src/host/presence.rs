//! Which members are up: worth sending bulk data to, and worth waiting for when they lead.
//!
//! Transfers and chunks are most of a link's load, and a member that is down has no use for them.
//! Digests, votes and certificates go to everybody regardless, so a member that comes back signs
//! something within a round, and is served again from then on.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use spchain_proto::{Committee, Epoch, Height, NodeId, Statement, Votes};

use crate::vote_collector::Tally;

/// A member that has signed nothing for this many heights is absent.
const ABSENT_AFTER_HEIGHTS: u64 = 3;

#[derive(Default)]
pub(crate) struct Presence {
    /// For each member: the height of its last vote, or, with `false`, the one from which this host
    /// has waited for its first.
    heard: FxHashMap<NodeId, (Height, bool)>,
    lists: Option<Lists>,
    /// All yes votes of the last height that has had time to gather them.
    pub votes: Option<(Statement, Tally)>,
}

pub(crate) struct Lists {
    made_for: (Height, Epoch),
    /// The members that are not absent.
    pub members: Arc<[NodeId]>,
    /// Those, and the nodes that are moving in.
    pub with_movers: Arc<[NodeId]>,
}

impl Presence {
    /// The signatures need not be right: the runtime vouches for who sent them.
    pub fn hear(&mut self, votes: &Votes, height: Height) {
        // A member that lags is up all the same, and one cannot sign in for the future.
        let heard = (votes.statement.at.height.clamp(height, height.plus(2)), true);
        for (voter, _) in &votes.signatures {
            if let Some(last) = self.heard.get_mut(voter)
                && is_absent(std::mem::replace(last, heard.max((last.0, true))), height)
            {
                self.lists = None;
            }
        }
    }

    /// Whether a member has voted for the block at `height`, or since.
    pub fn has_voted(&self, node: NodeId, height: Height) -> bool {
        self.heard.get(&node).is_some_and(|(last, voted)| *voted && *last >= height)
    }

    /// Whether a member has signed nothing from `height` on, although a quorum has been heard.
    pub fn is_silent(&self, node: NodeId, height: Height, quorum: usize) -> bool {
        let has_voted = |node: &&NodeId| self.has_voted(**node, height);
        self.heard
            .get(&node)
            .is_some_and(|(last, voted)| *last < height || (!voted && *last == height))
            && self.heard.keys().filter(has_voted).count() >= quorum
    }

    /// Whether a member has moved in so lately that it may not have been able to vote yet.
    pub fn is_arriving(&self, node: NodeId, height: Height) -> bool {
        self.heard.get(&node).is_some_and(|heard| !heard.1 && !is_absent(*heard, height))
    }

    /// `committee` decides the block after `height`; `newest` is the shard's in the newest table.
    pub fn lists(&mut self, height: Height, committee: &Committee, newest: &Committee) -> &Lists {
        let made_for = (height, newest.epoch);
        self.lists.take_if(|lists| lists.made_for != made_for);
        self.lists.get_or_insert_with(|| {
            self.heard.retain(|node, _| committee.place(*node).is_some());
            let mut present = committee.ids().to_vec();
            present.retain(|node| {
                !is_absent(*self.heard.entry(*node).or_insert((height.next(), false)), height)
            });
            // A quorum made the last block, so with fewer it is this host that has not listened.
            let members: Arc<[NodeId]> = match present.len() >= committee.quorum() {
                true => present.into(),
                false => committee.ids().clone(),
            };
            let movers = newest.ids().iter().filter(|node| committee.place(**node).is_none());
            let all: BTreeSet<_> = members.iter().chain(movers).copied().collect();
            Lists { made_for, members, with_movers: all.into_iter().collect() }
        })
    }
}

/// A mover needs time before its first vote. At genesis all start together.
fn is_absent(heard: (Height, bool), height: Height) -> bool {
    let patience = if heard == (Height(1), false) { 0 } else { ABSENT_AFTER_HEIGHTS };
    heard.0.plus(patience) <= height
}
