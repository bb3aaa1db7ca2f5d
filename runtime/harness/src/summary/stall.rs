//! Why a run made no progress. Each cause is claimed only where its effect was seen.

use std::collections::BTreeSet;

use spchain_proto::ShardId;
use spchain_runtime_core::fault::Action;
use spchain_runtime_core::fault::Strike;
use spchain_runtime_core::live::Backlog;

use super::shard::Shard;
use super::wires::Question;
use super::words::{first_shards, not_arrived, span, still_on};
use super::{Condition, Mode, Observations, Outcome, Wires};
use crate::figures::counted;
use crate::load::Workload;
use crate::timeline::View;

/// Messages are sent again, so a smaller loss costs a round now and then, and stalls nothing.
const HEAVY_LOSS: f64 = 0.1;

pub(super) struct Stall<'a> {
    workload: &'a Workload,
    outcome: &'a Outcome,
    seen: &'a Observations,
    mode: Mode,
    wires: Wires,
    shards: Vec<Shard<'a>>,
    /// Those that a cause has named.
    named: Faults,
}

/// Of those that are on, by their places.
type Faults = BTreeSet<usize>;

impl Observations {
    /// Whether a fault is too slight to explain a stall.
    fn bears(&self, one: &Strike) -> bool {
        match one.fault.action {
            Action::Delay { by } => by < self.delta.max(self.latency.unwrap_or_default()),
            Action::Loss { share } => share < HEAVY_LOSS,
            _ => false,
        }
    }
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
            Shard {
                id,
                members: seen.members.get(id.index()).map_or(&[], Vec::as_slice),
                first_majority: seen.majorities.get(&id).copied(),
                is_overdue,
                is_still: is_overdue || !chain.is_final_since(after_fault.unwrap_or_default()),
                is_waited_on: waiting > 0,
            }
        });
        let (wires, mode) =
            (Wires::under(seen.faults.iter().filter(|one| !seen.bears(one))), view.setup.mode);
        Self { workload, outcome, seen, mode, wires, shards: shards.collect(), named: [].into() }
    }

    /// Those that no waiting would mend: missing quorums, and then cuts between shards.
    pub fn hard_causes(&mut self) -> Vec<String> {
        let no_quorum = |shard: &Shard| {
            let given = self.outcome.quorums.iter().find(|quorum| quorum.shard == shard.id);
            let text = shard.no_quorum(&self.wires, self.mode).or_else(|| given?.missing());
            Some((shard.id, text?))
        };
        let still = self.shards.iter().filter(|shard| shard.is_still);
        let found = Vec::from_iter(still.filter_map(no_quorum));
        let stopped = BTreeSet::from_iter(found.iter().map(|(shard, _)| *shard));
        let mut causes = self.of_shards(found, Wires::cuts);
        if stopped.contains(&ShardId::BEACON) && self.shards.len() > 1 && self.seen.has_epochs {
            causes.push("shard 0 is the beacon, so no shard gets a new member table".to_owned());
        }

        let (mut cut, mut faults) = (Vec::new(), Faults::new());
        for backlog in &self.seen.backlogs {
            if ![backlog.source, backlog.destination].iter().any(|end| stopped.contains(end))
                && let Some(between) = self.cut(backlog)
            {
                cut.push(*backlog);
                faults.extend(between);
            }
        }
        causes.extend(not_arrived(cut).map(|effect| self.blame(faults, effect)));
        causes
    }

    /// The faults that hold these batches back: they part all members of the two shards, or most
    /// members of two shards that are sound themselves.
    fn cut(&self, backlog: &Backlog) -> Option<Faults> {
        let [from, to] =
            [backlog.source, backlog.destination].map(|it| self.shards.get(it.index()));
        let ends = [from?, to?];
        let [from, to] = ends.map(Shard::able);
        let pairs = Some(from.len() * to.len()).filter(|pairs| *pairs > 0)?;
        let is_sound = |shard: &&Shard| !shard.is_overdue && shard.hindered(&self.wires).is_none();
        let parted: Question = match self.wires.pairs(&from, &to, Wires::cuts) == pairs {
            true => Wires::cuts,
            false if backlog.overdue > 0 && ends.iter().all(is_sound) => Wires::hinders,
            false => return None,
        };
        (2 * self.wires.pairs(&from, &to, parted) >= pairs)
            .then(|| self.faults(|one| Wires::under([one]).pairs(&from, &to, parted) > 0))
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

        let lack = |shard: &Shard| {
            let is_held = shard.is_overdue || shard.is_waited_on && !is_brief;
            // A coalition can also hold back batches while its own shard makes blocks.
            let is_suspect = is_held || !is_moving && !is_brief;
            let captured = shard.no_honest_quorum(&self.wires).filter(|_| is_suspect);
            Some((shard.id, captured.or_else(|| shard.hindered(&self.wires).filter(|_| is_held))?))
        };
        let mut causes =
            self.of_shards(self.shards.iter().filter_map(lack).collect(), Wires::hinders);
        causes.extend(self.lateness());
        let advice = match (is_moving, is_brief && !is_halted && causes.is_empty()) {
            (true, _) => Some("transfers were still completing, so raise --drain or lower --rate"),
            (_, true) => Some("a block may take longer, so raise --drain"),
            _ => None,
        };
        if let Some((drain, advice)) = seen.drain.zip(advice) {
            causes.push(format!("the drain of {} was too short: {advice}", span(drain)));
        }
        causes
    }

    /// A live run measures none, so there it is only what the settings say.
    fn lateness(&self) -> Option<String> {
        if self.mode == Mode::Live {
            return self.seen.small_delta();
        }
        let (shard, late) = self.shards.iter().zip(&self.seen.late).find(|(shard, late)| {
            (shard.is_overdue || shard.is_waited_on) && 2 * late.len() >= shard.members.len()
        })?;
        let longest = *late.values().max()?;
        Some(format!(
            "{}{} of shard {} sent late messages, which took up to {}",
            self.seen.why_late(longest).map_or(String::new(), |why| why + ", so "),
            counted(late.len() as u64, "member"),
            shard.id,
            span(longest)
        ))
    }

    /// The faults that are on, and that no cause has named.
    pub fn other_faults(&self) -> Option<String> {
        let faults = self.seen.faults.iter().enumerate();
        still_on(faults.filter(|(place, _)| !self.named.contains(place)).map(|(_, one)| one))
    }

    fn faults(&self, is_meant: impl Fn(&Strike) -> bool) -> Faults {
        let faults = self.seen.faults.iter().enumerate();
        let meant = faults.filter(|(_, one)| is_meant(one) && !self.seen.bears(one));
        meant.map(|(place, _)| place).collect()
    }

    /// Those that keep a member from voting, or by which it is `parted` from another.
    fn faults_in(&self, shard: &Shard, parted: Question) -> Faults {
        let (all, unable) = (shard.those(|_| true), shard.those(|its| its > Condition::Byzantine));
        // A disk is its host's, so it also fails under nodes that were not the target.
        let has_bad_disk = !shard.those(|its| its == Condition::DiskFails).is_empty();
        self.faults(|one| match one.fault.action {
            Action::DiskFull | Action::DiskFail => has_bad_disk,
            Action::Kill | Action::Pause | Action::Damage => {
                one.nodes.iter().flatten().any(|node| unable.contains(node))
            }
            _ => Wires::under([one]).pairs(&all, &all, parted) > 0,
        })
    }

    /// Puts the faults that have not been named yet before their effect.
    fn blame(&mut self, faults: Faults, effect: String) -> String {
        let new = faults.into_iter().filter(|place| self.named.insert(*place));
        match still_on(new.map(|place| &self.seen.faults[place])) {
            Some(faults) => format!("{faults}, and {effect}"),
            None => effect,
        }
    }

    fn of_shards(&mut self, found: Vec<(ShardId, String)>, parted: Question) -> Vec<String> {
        let (shards, effects): (Vec<_>, _) = found.into_iter().unzip();
        let blame = |(effect, shard): (String, ShardId)| {
            self.blame(self.faults_in(&self.shards[shard.index()], parted), effect)
        };
        first_shards(effects).into_iter().zip(shards).map(blame).collect()
    }
}
