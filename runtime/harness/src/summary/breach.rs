//! Why a promise was broken: which of its premises did not hold.

use std::collections::BTreeSet;
use std::time::Duration;

use spchain_runtime_core::fault::Action;
use spchain_runtime_core::fault::Strike;

use super::words::{first_shards, no_majority, of_faults, span};
use super::{Fork, Majority, Observations, Outcome};
use crate::figures::counted;

/// What was seen of a fork's committee, and whether that explains the fork.
pub(super) fn of_fork(fork: &Fork, seen: &Observations) -> (String, bool) {
    let (shard, members, byzantine) = (fork.shard, fork.members.len(), fork.byzantine.len());
    if let Some(majority) = Majority::of(fork.epoch, byzantine, members) {
        let first = seen.majorities.get(&shard).filter(|first| first.byzantine == byzantine);
        return (no_majority(shard, first.copied().unwrap_or(majority)), true);
    }
    let measured = || fork.late.iter().flatten();
    let late = BTreeSet::from_iter(measured().map(|(node, _)| node).chain(&fork.cut_off)).len();
    let longest = measured().map(|(_, millis)| Duration::from_millis(*millis)).max();
    if byzantine > 0 && 2 * (byzantine + late) >= members {
        let faults = of_faults(fork.faults.clone(), ["was on", "were on"]);
        let timing = longest.and_then(|longest| seen.why_late(longest));
        let why = Vec::from_iter(timing.into_iter().chain(faults)).join(" and ");
        let so = if why.is_empty() { "" } else { ", so " };
        let longest =
            longest.map_or(String::new(), |it| format!(", with messages of up to {}", span(it)));
        let text = format!(
            "{why}{so}half or more of shard {shard} were Byzantine or late: of its {members} \
             members, {byzantine} Byzantine and {late} late{longest}"
        );
        return (text, true);
    }
    match fork.lost_votes.len() {
        0 => {
            let counts = format!("{byzantine} Byzantine and {late} seen to be late");
            (format!("the shard should have borne that: of its {members} members, {counts}"), false)
        }
        lost => {
            let what = "had lost their record of votes, and signed again";
            (format!("{lost} of the {members} members of shard {shard} {what}"), true)
        }
    }
}

pub(super) fn of_majorities(seen: &Observations) -> Vec<String> {
    let mut all = Vec::from_iter(&seen.majorities);
    all.sort_by_key(|(_, majority)| majority.epoch);
    first_shards(all.into_iter().map(|(shard, one)| no_majority(*shard, *one)).collect())
}

/// For a live fork under an honest majority: all that may have made members late.
pub(super) fn of_settings(
    outcome: &Outcome,
    seen: &Observations,
    strikes: &[Strike],
) -> Option<String> {
    use Action::{Delay, Isolate, Loss, Partition, Pause};
    let byzantine = Some(outcome.faults.byzantine_nodes).filter(|count| *count > 0)?;
    let faults = strikes.iter().map(|one| one.fault).filter(|fault| {
        matches!(fault.action, Delay { .. } | Isolate | Loss { .. } | Partition { .. } | Pause)
    });
    let faults = faults.map(|fault| fault.to_string()).collect();
    let why = seen.small_delta().into_iter().chain(of_faults(faults, ["was on", "were on"]));
    let why = why.reduce(|one, other| format!("{one} and {other}"));
    let nodes = counted(byzantine, "Byzantine node");
    let unknown = "(a live run does not measure who was late)";
    Some(format!("{} {nodes} {unknown}", why.map_or("the run had".into(), |why| why + ", with")))
}
