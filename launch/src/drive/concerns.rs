//! What the hosts say of themselves, as the verdict and the dashboard need it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use spchain_proto::{NodeId, ShardId};
use spchain_runtime::live::{Backlog, Concerns};
use spchain_runtime::scenario::Action;
use spchain_runtime::scenario::Strike;
use spchain_runtime::summary::{Condition, Observations};

use super::Roster;
use crate::config::Config;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Keeps the asking cheap in a large cluster.
const LOOK_EVERY_PER_HOST: Duration = Duration::from_millis(50);

impl Config {
    /// What the settings alone tell.
    pub(crate) fn observations(&self) -> Observations {
        let latency = self.topology.delays().or(self.latency);
        Observations::under(&self.params, latency.map(|latency| latency.max))
    }
}

/// Names each host that ran twice.
pub(super) fn violation(concerns: &[Concerns]) -> Option<String> {
    let duplicates = concerns.iter().flat_map(|one| &one.duplicates);
    let by_host: BTreeMap<_, _> = duplicates.map(|one| (one.host, one.address)).collect();
    joined(by_host.into_iter().map(|(host, address)| {
        format!("host {host} ran twice: a second process with its keys called from {address}")
    }))
}

pub(crate) fn joined(causes: impl IntoIterator<Item = String>) -> Option<String> {
    causes.into_iter().reduce(|earlier, cause| format!("{earlier}; {cause}"))
}

/// Takes in the batches on their way and the faults that are on. `struck` are those of whole
/// processes, which no host can tell of.
pub(crate) fn take_in(seen: &mut Observations, concerns: &[Concerns], struck: Vec<Strike>) {
    seen.backlogs = Backlog::among(concerns.iter().flat_map(|one| &one.batches));
    seen.faults = struck;
    for fault in concerns.iter().flat_map(|one| &one.faults) {
        let nodes = || fault.nodes.iter().flatten();
        let is_same = |known: &Strike| {
            known.fault.to_string() == fault.fault.to_string()
                && nodes().all(|node| known.nodes.iter().flatten().any(|one| one == node))
        };
        if !seen.faults.iter().any(is_same) {
            seen.faults.push(fault.clone());
        }
    }
}

/// The kills and pauses whose time is not over, and that still hold a node: an interrupt ends them.
pub(super) fn struck(roster: &Roster, now: Duration) -> Vec<Strike> {
    let mut faults = roster.timeline.strikes();
    faults.retain(|one| {
        matches!(one.fault.action, Action::Kill | Action::Pause | Action::Damage)
            && one.fault.ends_at() > now
    });
    let up = roster.up();
    let runs = |node: &NodeId| up.iter().any(|(.., report)| report.runs(*node));
    faults.retain(|one| !one.nodes.iter().flatten().all(runs));
    faults
}

/// Keeps the timeline's batches and faults current, until what this returns is dropped.
pub(super) fn follow(roster: &Arc<Roster>) -> Arc<()> {
    let (roster, wanted) = (roster.clone(), Arc::new(()));
    let watch = Arc::downgrade(&wanted);
    thread::spawn(move || {
        while watch.strong_count() > 0 {
            let (concerns, struck) = (roster.concerns(), struck(&roster, roster.now()));
            roster.timeline.observe(|seen| {
                if watch.strong_count() > 0 {
                    take_in(seen, &concerns, struck);
                }
            });
            thread::sleep(LOOK_EVERY.max(LOOK_EVERY_PER_HOST * roster.host_count() as u32));
        }
    });
    wanted
}

/// What each member of the shard can do now. `faults` tell why a host does not answer.
pub(super) fn conditions(
    roster: &Roster,
    shard: ShardId,
    concerns: &[Concerns],
    faults: &[Strike],
) -> Vec<(NodeId, Condition)> {
    let stalls = concerns.iter().flat_map(|one| &one.stalls).filter(|one| one.shard == shard);
    let lost = BTreeSet::from_iter(stalls.flat_map(|stall| &stall.nodes));
    let (up, epoch) = (roster.up(), roster.holders(shard).first().map(|holder| holder.epoch));
    let unanswered = |node: NodeId| {
        let own = faults.iter().filter(|one| one.nodes.iter().flatten().any(|it| *it == node));
        let known = own.filter_map(|one| match one.fault.action {
            Action::Kill | Action::Damage => Some(Condition::Down),
            Action::Pause => Some(Condition::Paused),
            _ => None,
        });
        known.min().unwrap_or(Condition::Unreachable)
    };
    let condition = |node: NodeId| {
        let mut reports = up.iter().map(|(.., report)| report);
        let found = reports.find_map(|report| Some((*report.nodes.get(&node)?, report)));
        match found {
            None => unanswered(node),
            Some((Condition::Voting, _)) if lost.contains(&node) => Condition::LostVotes,
            Some((Condition::Voting, report))
                if report.shards.get(&shard).map(|held| held.epoch) < epoch =>
            {
                Condition::Syncing
            }
            Some((condition, _)) => condition,
        }
    };
    roster.members(shard).iter().map(|member| (member.id, condition(member.id))).collect()
}
