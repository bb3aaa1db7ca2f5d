//! Why a run made no progress. Each cause is claimed only where its effect was seen.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spchain_proto::{NodeId, ShardId};

use super::words::{NAMED, listed, no_majority, not_arrived, span, still_on};
use super::{Condition, Mode, Observations, Outcome, Wires};
use crate::fault::Action;
use crate::harness::figures::counted;
use crate::live::{Backlog, HostFault};
use crate::load::Workload;
use crate::timeline::View;

pub(super) struct Stall<'a> {
    workload: &'a Workload,
    outcome: &'a Outcome,
    seen: &'a Observations,
    mode: Mode,
    wires: Wires,
    shards: Vec<Shard<'a>>,
    /// Of the faults that are on, by their place: those that a cause has named.
    named: BTreeSet<usize>,
}

struct Shard<'a> {
    id: ShardId,
    members: &'a [(NodeId, Condition)],
    /// Those that can vote.
    able: Vec<NodeId>,
    /// It has had no block for longer than the patience.
    is_overdue: bool,
    /// That, or its last block may have been under way when the last fault came.
    is_still: bool,
    is_waited_on: bool,
}

impl Shard<'_> {
    fn quorum(&self) -> usize {
        self.members.len() / 2 + 1
    }

    fn those(&self, wanted: impl Fn(Condition) -> bool) -> Vec<NodeId> {
        self.members.iter().filter(|(_, its)| wanted(*its)).map(|(node, _)| *node).collect()
    }

    /// As in ` (2 down and 1 paused)`, of the members from this condition on.
    fn others(&self, from: Condition) -> String {
        let mut counts = BTreeMap::<_, usize>::new();
        let others = self.members.iter().filter(|(_, condition)| *condition >= from);
        others.for_each(|(_, condition)| *counts.entry(*condition).or_default() += 1);
        let counts = counts.into_iter().map(|(its, count)| format!("{count} {}", its.words()));
        match Vec::from_iter(counts).join(", ") {
            text if text.is_empty() => text,
            text => format!(" ({text})"),
        }
    }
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

fn short_of_quorum(voting: usize, members: usize, how: &str) -> String {
    format!("{voting} of its {members} members {how}, and a quorum is {}", members / 2 + 1)
}

impl<'a> Stall<'a> {
    pub fn new(
        workload: &'a Workload,
        view: &View,
        outcome: &'a Outcome,
        seen: &'a Observations,
    ) -> Self {
        let recently = outcome.ended_at.saturating_sub(seen.patience);
        let after_fault = outcome.last_fault_at.map(|at| at + seen.patience / 2);
        let shards = (0..).map(ShardId).zip(&view.shards).zip(workload.waiting_on());
        let shards = shards.map(|((id, chain), waiting)| {
            let is_overdue = !recently.is_zero() && !chain.is_final_since(recently);
            let mut shard = Shard {
                id,
                members: seen.members.get(id.index()).map_or(&[], Vec::as_slice),
                able: Vec::new(),
                is_overdue,
                is_still: is_overdue || !chain.is_final_since(after_fault.unwrap_or_default()),
                is_waited_on: waiting > 0,
            };
            shard.able = shard.those(|condition| condition <= Condition::Byzantine);
            shard
        });
        let (wires, mode) = (Wires::under(&seen.faults), view.setup.mode);
        Self { workload, outcome, seen, mode, wires, shards: shards.collect(), named: [].into() }
    }

    /// Those that no waiting would mend: missing quorums, and then cuts between shards.
    pub fn hard_causes(&mut self) -> Vec<String> {
        let still = self.shards.iter().filter(|shard| shard.is_still);
        let found = Vec::from_iter(still.filter_map(|one| Some((one.id, self.no_quorum(one)?))));
        let stopped = BTreeSet::from_iter(found.iter().map(|(shard, _)| *shard));
        let mut causes = self.of_shards(found);

        let (mut cut, mut faults) = (Vec::new(), BTreeSet::new());
        for backlog in &self.seen.backlogs {
            let ends = [backlog.source, backlog.destination];
            let [Some(from), Some(to)] = ends.map(|end| self.shards.get(end.index())) else {
                continue;
            };
            let between = self.faults(|one| Wires::under([one]).hinders_any(&from.able, &to.able));
            if !between.is_empty()
                && !ends.iter().any(|end| stopped.contains(end))
                && (self.wires.cuts_all(&from.able, &to.able)
                    || backlog.overdue > 0 && !from.is_overdue && !to.is_overdue)
            {
                cut.push(*backlog);
                faults.extend(between);
            }
        }
        causes.extend(not_arrived(cut).map(|effect| self.blame(faults, effect)));
        causes
    }

    /// For a run that has no hard cause, and that nothing cut short.
    pub fn soft_causes(&mut self) -> Vec<String> {
        let Self { workload, outcome, seen, .. } = *self;
        let calm_at = workload.load_ended_at().max(outcome.last_fault_at).unwrap_or_default();
        let is_brief = outcome.ended_at.saturating_sub(calm_at) < seen.patience;
        let is_halted = self.shards.iter().any(|shard| shard.is_overdue);
        let progress_at = Some(workload.last_progress_at()).filter(|at| !at.is_zero());
        let is_moving = !is_halted
            && workload.outstanding() > 0
            && progress_at.is_some_and(|at| at + seen.patience > outcome.ended_at);

        let troubled = || {
            let is_held = |shard: &&Shard| shard.is_overdue || shard.is_waited_on && !is_brief;
            self.shards.iter().filter(is_held)
        };
        // A coalition can also hold back batches while its own shard makes blocks.
        let suspects = self.shards.iter().filter(|one| one.is_overdue || !is_moving && !is_brief);
        let captured = suspects.filter_map(|one| Some((one.id, self.no_honest_quorum(one)?)));
        let hindered = troubled().filter_map(|one| Some((one.id, self.hindered(one)?)));
        let (captured, hindered) = (Vec::from_iter(captured), Vec::from_iter(hindered));
        let late = self.lateness();

        let mut causes = self.of_shards(captured);
        causes.extend(self.of_shards(hindered));
        causes.extend(late);
        if let Some(drain) = seen.drain.filter(|_| is_moving || is_brief && !is_halted) {
            let advice = match is_moving {
                true => "transfers were still completing, so raise --drain or lower --rate",
                false => "a block may take longer, so raise --drain",
            };
            causes.push(format!("the drain of {} was too short: {advice}", span(drain)));
        }
        causes
    }

    /// The faults that are on, and that no cause has named.
    pub fn other_faults(&self) -> Option<String> {
        let faults = self.seen.faults.iter().enumerate();
        still_on(faults.filter(|(place, _)| !self.named.contains(place)).map(|(_, one)| one))
    }

    /// The overdue batches, as a symptom.
    pub fn overdue(&self) -> Option<String> {
        not_arrived(self.seen.backlogs.iter().copied().filter(|one: &Backlog| one.overdue > 0))
    }

    fn faults(&self, is_meant: impl Fn(&HostFault) -> bool) -> BTreeSet<usize> {
        let faults = self.seen.faults.iter().enumerate();
        faults.filter(|(_, one)| is_meant(one)).map(|(place, _)| place).collect()
    }

    /// Puts the faults that have not been named yet before their effect.
    fn blame(&mut self, faults: BTreeSet<usize>, effect: String) -> String {
        let new = faults.into_iter().filter(|place| self.named.insert(*place));
        match still_on(new.map(|place| &self.seen.faults[place])) {
            Some(faults) => format!("{faults}, and {effect}"),
            None => effect,
        }
    }

    fn of_shards(&mut self, mut found: Vec<(ShardId, Finding)>) -> Vec<String> {
        let rest = found.split_off(found.len().min(NAMED - 1));
        let mut causes =
            Vec::from_iter(found.into_iter().map(|(_, (faults, text))| self.blame(faults, text)));
        if !rest.is_empty() {
            let shards = listed(rest.iter().map(|(shard, _)| format!("shard {shard}")), "shard");
            causes.push(format!("likewise {shards}"));
        }
        causes
    }

    /// Those that keep a member from voting, or hinder it in reaching another.
    fn faults_in(&self, shard: &Shard) -> BTreeSet<usize> {
        let (all, unable) = (shard.those(|_| true), shard.those(|its| its > Condition::Byzantine));
        // A disk is its host's, so it also fails under nodes that were not the target.
        let has_bad_disk = !shard.those(|its| its == Condition::DiskFails).is_empty();
        self.faults(|one| match one.fault.action {
            Action::DiskFull | Action::DiskFail => has_bad_disk,
            Action::Kill | Action::Pause | Action::Damage => {
                one.nodes.iter().flatten().any(|node| unable.contains(node))
            }
            _ => Wires::under([one]).hinders_any(&all, &all),
        })
    }

    fn no_quorum(&self, shard: &Shard) -> Option<Finding> {
        let (id, able, members) = (shard.id, shard.able.len(), shard.members.len());
        let together = self.wires.most_together(&shard.able, Wires::cuts);
        let lost = shard.those(|its| its == Condition::LostVotes).len();
        let text = if members == 0 {
            let given = self.outcome.quorums.iter().find(|quorum| quorum.shard == id);
            let short = given.filter(|quorum| 2 * quorum.voting <= quorum.members)?;
            let count = short_of_quorum(short.voting, short.members, "can vote");
            format!("shard {id} has no quorum: {count}")
        } else if together >= shard.quorum() {
            return None;
        } else if able >= shard.quorum() {
            let count = short_of_quorum(together, members, "reach each other");
            format!("shard {id} has no quorum: at most {count}{}", shard.others(Condition::Down))
        } else if lost > 0 {
            let way = if self.mode == Mode::Live { "resume" } else { "run" };
            format!(
                "shard {id} cannot safely go on: {lost} of its members lost their record of votes, \
                 and only {}{}; bring the missing members back, or {way} with --vouch if they \
                 hold no block that the others lack",
                short_of_quorum(able, members, "can vote"),
                shard.others(Condition::Down)
            )
        } else {
            let count = short_of_quorum(able, members, "can vote");
            let others = shard.others(Condition::Down);
            format!("shard {id} has no quorum{}: {count}{others}", self.reshuffle(shard))
        };
        Some((self.faults_in(shard), text))
    }

    /// If one gave the shard its Byzantine majority.
    fn reshuffle(&self, shard: &Shard) -> String {
        let byzantine = shard.those(|its| matches!(its, Condition::Byzantine | Condition::Silent));
        let first = self.seen.majorities.get(&shard.id);
        let drawn = first.filter(|it| it.epoch.0 > 0 && byzantine.len() >= it.byzantine);
        drawn.map_or(String::new(), |it| format!(" after the reshuffle into epoch {}", it.epoch))
    }

    fn no_honest_quorum(&self, shard: &Shard) -> Option<Finding> {
        let honest = shard.those(|its| its == Condition::Voting);
        let together = self.wires.most_together(&honest, Wires::cuts);
        if honest.len() == shard.able.len() || together >= shard.quorum() {
            return None;
        }
        let (id, members) = (shard.id, shard.members.len());
        let byzantine = shard.those(|its| matches!(its, Condition::Byzantine | Condition::Silent));
        let majority = self.seen.majorities.get(&id).filter(|it| it.byzantine == byzantine.len());
        let text = majority.map(|majority| no_majority(id, *majority)).unwrap_or_else(|| {
            let count = short_of_quorum(together, members, "are honest and can vote together");
            let others = shard.others(Condition::Byzantine);
            format!("shard {id} has no honest quorum{}: {count}{others}", self.reshuffle(shard))
        });
        Some((self.faults_in(shard), text))
    }

    /// A shard in which faults spare no quorum.
    fn hindered(&self, shard: &Shard) -> Option<Finding> {
        let honest = shard.those(|its| its == Condition::Voting);
        let spared = self.wires.most_together(&honest, Wires::hinders);
        (spared < honest.len().min(shard.quorum())).then(|| {
            let what = "has no quorum whose messages are not lost or delayed";
            (self.faults_in(shard), format!("shard {} {what}", shard.id))
        })
    }

    /// A live run measures none, so there it is only what the settings say.
    fn lateness(&self) -> Option<String> {
        if self.mode == Mode::Live {
            return self.seen.small_delta();
        }
        let (shard, late) = self.shards.iter().zip(&self.seen.late).find(|(shard, late)| {
            (shard.is_overdue || shard.is_waited_on) && 2 * late.len() >= shard.members.len()
        })?;
        let longest = late.values().copied().max().unwrap_or(Duration::ZERO);
        let why = self.seen.small_delta().or_else(|| self.seen.full_links());
        Some(format!(
            "{}{} of shard {} were late, with messages of up to {}",
            why.map_or(String::new(), |why| why + ", so "),
            counted(late.len() as u64, "member"),
            shard.id,
            span(longest)
        ))
    }
}

/// The places of the faults behind it, and its words.
type Finding = (BTreeSet<usize>, String);
