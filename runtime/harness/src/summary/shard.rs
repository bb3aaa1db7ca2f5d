//! One shard at the end of a run, and what it lacks to decide a block.

use std::collections::BTreeMap;

use spchain_proto::{NodeId, ShardId};

use super::words::{no_majority, reshuffle};
use super::{Condition, Majority, Mode, Quorum, Wires};

pub(super) struct Shard<'a> {
    pub id: ShardId,
    pub members: &'a [(NodeId, Condition)],
    /// Its first committee with no honest majority.
    pub first_majority: Option<Majority>,
    /// It has had no block for longer than the patience.
    pub is_overdue: bool,
    /// That, or its last block may have been under way when the last fault came.
    pub is_still: bool,
    pub is_waited_on: bool,
}

impl Shard<'_> {
    pub fn those(&self, wanted: impl Fn(Condition) -> bool) -> Vec<NodeId> {
        self.members.iter().filter(|(_, its)| wanted(*its)).map(|(node, _)| *node).collect()
    }

    /// Those that can vote.
    pub fn able(&self) -> Vec<NodeId> {
        self.those(|its| its <= Condition::Byzantine)
    }

    fn honest(&self) -> Vec<NodeId> {
        self.those(|its| its == Condition::Voting)
    }

    fn quorum(&self) -> usize {
        self.members.len() / 2 + 1
    }

    /// If Byzantine members still have it.
    fn majority(&self) -> Option<Majority> {
        let byzantine = self.those(|its| matches!(its, Condition::Byzantine | Condition::Silent));
        let now = |first: Majority| Majority::of(first.epoch, byzantine.len(), self.members.len());
        self.first_majority.and_then(now)
    }

    pub fn no_quorum(&self, wires: &Wires, mode: Mode) -> Option<String> {
        let (id, able) = (self.id, self.able());
        let together = wires.most_together(&able, Wires::cuts);
        if together >= self.quorum() || self.members.is_empty() {
            return None;
        }
        if able.len() >= self.quorum() {
            let count = self.count(together, "can reach each other", Condition::Down);
            return Some(format!("shard {id} has no quorum: at most {count}"));
        }
        let count = self.count(able.len(), "can vote", Condition::Down);
        Some(match (self.those(|its| its == Condition::LostVotes).len(), self.majority()) {
            (0, None) => format!("shard {id} has no quorum: {count}"),
            (0, Some(Majority { epoch, .. })) => {
                format!("shard {id} has no honest majority{}: {count}", reshuffle(epoch))
            }
            (lost, _) => format!(
                "shard {id} cannot safely go on: {lost} of its members lost their record of votes, \
                 and only {count}; bring the missing members back, or {} with --vouch if they hold \
                 no block that the others lack",
                if mode == Mode::Live { "resume" } else { "run" }
            ),
        })
    }

    /// Whether it decides is up to its Byzantine members.
    pub fn no_honest_quorum(&self, wires: &Wires) -> Option<String> {
        let together = wires.most_together(&self.honest(), Wires::cuts);
        if self.honest() == self.able() || together >= self.quorum() {
            return None;
        }
        Some(self.majority().map(|majority| no_majority(self.id, majority)).unwrap_or_else(|| {
            let how = "are honest and can vote together";
            let count = self.count(together, how, Condition::Byzantine);
            format!("shard {} has no honest quorum: {count}", self.id)
        }))
    }

    /// Faults spare no quorum.
    pub fn hindered(&self, wires: &Wires) -> Option<String> {
        let honest = self.honest();
        let spared = wires.most_together(&honest, Wires::hinders);
        (spared < honest.len().min(self.quorum()))
            .then(|| format!("messages are lost or delayed in every quorum of shard {}", self.id))
    }

    /// Ends with a count of the members in each condition from `others` on.
    fn count(&self, voting: usize, how: &str, others: Condition) -> String {
        let mut counts = BTreeMap::<_, usize>::new();
        let others = self.members.iter().filter(|(_, its)| *its >= others);
        others.for_each(|(_, its)| *counts.entry(*its).or_default() += 1);
        let counts = counts.into_iter().map(|(its, count)| format!("{count} {}", its.words()));
        let text = short_of_quorum(voting, self.members.len(), how);
        match Vec::from_iter(counts).join(", ") {
            counts if counts.is_empty() => text,
            counts => format!("{text} ({counts})"),
        }
    }
}

impl Quorum {
    pub(super) fn missing(self) -> Option<String> {
        let count = short_of_quorum(self.voting, self.members, "can vote");
        (2 * self.voting <= self.members)
            .then(|| format!("shard {} has no quorum: {count}", self.shard))
    }
}

fn short_of_quorum(voting: usize, members: usize, how: &str) -> String {
    format!("{voting} of its {members} members {how}, and a quorum is {}", members / 2 + 1)
}

impl Condition {
    fn words(self) -> &'static str {
        match self {
            Self::Voting => "voting",
            Self::Byzantine => "Byzantine",
            Self::Down => "down",
            Self::Paused => "paused",
            Self::Unreachable => "on a host that does not answer",
            Self::Isolated => "isolated",
            Self::DiskFails => "with a disk that takes no writes",
            Self::Silent => "Byzantine and silent",
            Self::Syncing => "still fetching its ledger",
            Self::LostVotes => "without a record of votes",
        }
    }
}
