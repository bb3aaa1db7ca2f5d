//! The clauses that a verdict shares with `cluster status`, the dashboard and a run's start.

use std::time::Duration;

use spchain_proto::{Epoch, Params, ShardId};
use spchain_runtime_core::fault::Strike;
use spchain_runtime_core::live::Backlog;

use crate::figures::{Majority, Observations, counted, grouped, time};

/// A clause names so many shards, faults or pairs of shards, and counts the rest.
const NAMED: usize = 3;
/// Votes and digests are small, so one that waits this long for its links waits behind a backlog.
const LONG_QUEUE: Duration = Duration::from_millis(500);

pub(super) fn span(span: Duration) -> String {
    time(span.as_secs_f64() * 1e3)
}

/// As in `a, b, c and 2 more faults`.
fn listed(items: impl IntoIterator<Item = String>, noun: &str) -> String {
    let mut items = Vec::from_iter(items);
    if items.len() > NAMED + 1 {
        let more = items.split_off(NAMED).len() as u64;
        items.push(counted(more, &format!("more {noun}")));
    }
    match items.pop() {
        Some(last) if !items.is_empty() => format!("{} and {last}", items.join(", ")),
        last => last.unwrap_or_default(),
    }
}

/// `verbs` are for one fault and for several.
pub(super) fn of_faults(faults: Vec<String>, [one, several]: [&str; 2]) -> Option<String> {
    let (noun, verb) = match faults.len() {
        0 => return None,
        1 => ("fault", one),
        _ => ("faults", several),
    };
    let quoted = faults.iter().map(|fault| format!("`{fault}`"));
    Some(format!("the {noun} {} {verb}", listed(quoted, "fault")))
}

pub(super) fn still_on<'a>(faults: impl IntoIterator<Item = &'a Strike>) -> Option<String> {
    let faults = faults.into_iter().map(|one| one.fault.to_string());
    of_faults(faults.collect(), ["is still on", "are still on"])
}

pub(super) fn not_arrived(backlogs: impl IntoIterator<Item = Backlog>) -> Option<String> {
    let pairs = backlogs.into_iter().map(|Backlog { source, destination, batches, .. }| {
        format!("{} from shard {source} to shard {destination}", grouped(batches))
    });
    let pairs = Some(listed(pairs, "pair")).filter(|pairs| !pairs.is_empty())?;
    Some(format!("batches have not arrived: {pairs}"))
}

pub(super) fn reshuffle(epoch: Epoch) -> String {
    match epoch.0 {
        0 => String::new(),
        _ => format!(" after the reshuffle into epoch {epoch}"),
    }
}

/// The first few clauses, and a count of the other shards.
pub(super) fn first_shards(mut clauses: Vec<String>) -> Vec<String> {
    let more = clauses.split_off(clauses.len().min(NAMED)).len() as u64;
    clauses.extend((more > 0).then(|| format!("likewise {}", counted(more, "more shard"))));
    clauses
}

pub(super) fn no_majority(shard: ShardId, majority: Majority) -> String {
    let (Majority { byzantine, members, .. }, since) = (majority, reshuffle(majority.epoch));
    format!(
        "shard {shard} had no honest majority{since}: {byzantine} of its {members} members were \
         Byzantine"
    )
}

impl Observations {
    /// What the settings alone tell. `latency` is the longest that they give a message.
    pub fn under(params: &Params, latency: Option<Duration>) -> Self {
        let delta = params.delta_digest_ms.min(params.delta_vote_ms);
        Self {
            patience: spchain_runtime_core::live::patience(&params.timing(params.delta_ms())),
            delta: Duration::from_millis(delta.into()),
            latency,
            has_epochs: params.epoch_blocks > 0,
            ..Self::default()
        }
    }

    /// A message takes its time on the link too, so a Δ that only equals the latency is too small.
    pub(super) fn small_delta(&self) -> Option<String> {
        let latency = self.latency.filter(|latency| *latency >= self.delta)?;
        let how = if latency > self.delta { "below" } else { "no more than" };
        Some(format!("Δ ({}) is {how} the latency (up to {})", span(self.delta), span(latency)))
    }

    /// `longest` is what a message was measured to take.
    pub(super) fn why_late(&self, longest: Duration) -> Option<String> {
        let own = longest.saturating_sub(self.delayed_by);
        let is_late_anyway = self.delayed_by.is_zero() || own >= self.delta;
        let queued = own.saturating_sub(self.latency.unwrap_or_default());
        let queues = |bandwidth| match queued > LONG_QUEUE {
            true => format!("the links of {bandwidth} were overloaded"),
            false => format!("Δ ({}) is too small for links of {bandwidth}", span(self.delta)),
        };
        self.small_delta().or_else(|| self.bandwidth.filter(|_| is_late_anyway).map(queues))
    }

    /// For the start of a run.
    pub fn warning(&self) -> Option<String> {
        let effect = "so honest members will be late, and Byzantine ones may fork their shard";
        Some(format!("{}, {effect}; raise --delta", self.small_delta()?))
    }

    pub(super) fn overdue(&self) -> Option<String> {
        not_arrived(self.backlogs.iter().copied().filter(|backlog| backlog.overdue > 0))
    }

    /// Of a cluster that runs: the batches that are overdue, and the faults that are on.
    pub fn troubles(&self) -> Vec<String> {
        self.overdue().into_iter().chain(still_on(&self.faults)).collect()
    }
}
