//! Whether a run passed, and why not. A reason gives the causes first, and then the symptoms.

use spchain_proto::ShardId;

use super::stall::Stall;
use super::words::first_shards;
use super::{Audit, Mode, Observations, Outcome, Verdict, breach};
use crate::figures::{counted, grouped};
use crate::load::Workload;
use crate::timeline::{View, seconds};

pub(super) fn judge(workload: &Workload, view: &View, outcome: &Outcome) -> (Verdict, String) {
    let seen = workload.timeline.observations();
    let violation = violation(workload, view, outcome, &seen);
    if !violation.is_empty() {
        return (Verdict::Violation, violation.join("; "));
    }
    let no_progress = no_progress(workload, view, outcome, &seen);
    if !no_progress.is_empty() {
        return (Verdict::NoProgress, no_progress.join("; "));
    }
    let transfers = match workload.counts().accepted {
        0 => "no transfer was due",
        _ => "every accepted transfer completed",
    };
    let after = if outcome.last_fault_at.is_some() { " after the last fault" } else { "" };
    let reason =
        format!("the audit is clean, {transfers}, and every shard finalised a block{after}");
    (Verdict::Pass, reason)
}

fn violation(
    workload: &Workload,
    view: &View,
    outcome: &Outcome,
    seen: &Observations,
) -> Vec<String> {
    let counts = counts(&outcome.audit);
    // What else a live run finds, such as a damaged file, is no work of Byzantine members.
    let is_of_consensus = view.setup.mode == Mode::Sim || !counts.is_empty();
    let mut findings = Vec::from_iter(outcome.violation.iter().cloned().chain(counts));
    if findings.is_empty() {
        return findings;
    }
    let causes = match seen.fork.as_ref().map(|fork| breach::of_fork(fork, seen)) {
        Some((cause, true)) => vec![cause],
        Some((remark, false)) => {
            findings.push(remark);
            Vec::new()
        }
        None if is_of_consensus && !seen.majorities.is_empty() => breach::of_majorities(seen),
        None if view.setup.mode == Mode::Live && outcome.audit.forks > 0 => {
            Vec::from_iter(breach::of_settings(outcome, seen, &workload.timeline.strikes()))
        }
        None => Vec::new(),
    };
    if causes.is_empty() && !outcome.faults.honest_majority {
        findings.push("some shard had no honest majority".to_owned());
    }
    [causes, findings].concat()
}

fn counts(audit: &Audit) -> Vec<String> {
    let counts = [
        (audit.forks, "fork"),
        (audit.double_credits, "double credit"),
        (audit.bad_certificates, "bad certificate"),
    ];
    let found = counts.into_iter().filter(|(count, _)| *count > 0);
    let supply = format!("the supply is off by {}", audit.supply_delta);
    let supply = (audit.supply_delta != 0).then_some(supply);
    found.map(|(count, what)| counted(count, what)).chain(supply).collect()
}

fn no_progress(
    workload: &Workload,
    view: &View,
    outcome: &Outcome,
    seen: &Observations,
) -> Vec<String> {
    let given = outcome.problem.iter().cloned().chain(workload.failure().map(str::to_owned));
    let (given, counts) = (Vec::from_iter(given), workload.counts());
    let mut symptoms = stuck_shards(workload, view, outcome, seen);
    symptoms.extend(seen.symptoms.iter().cloned());
    if counts.pending > 0 {
        let accepted = counted(counts.accepted, "accepted transfer");
        symptoms.push(format!("{} of {accepted} did not complete", grouped(counts.pending)));
    }
    let unaccepted = counts.offered - counts.accepted - counts.superseded;
    if unaccepted > 0 {
        symptoms.push(format!("no host accepted {}", counted(unaccepted, "offered transfer")));
    }
    if symptoms.is_empty() {
        return given;
    }
    let mut stall = Stall::new(workload, view, outcome, seen);
    let mut causes = stall.hard_causes();
    let overdue = seen.overdue().filter(|_| causes.is_empty());
    causes.extend(given);
    if causes.is_empty() {
        causes = stall.soft_causes();
    }
    causes.extend(seen.disk_error.clone());
    causes.into_iter().chain(stall.other_faults()).chain(overdue).chain(symptoms).collect()
}

/// Those that have stood still for longest come first: the others often only wait for them.
fn stuck_shards(
    workload: &Workload,
    view: &View,
    outcome: &Outcome,
    seen: &Observations,
) -> Vec<String> {
    let since = outcome.last_fault_at.unwrap_or_default();
    let mut stuck = Vec::new();
    for ((id, shard), waiting) in (0..).map(ShardId).zip(&view.shards).zip(workload.waiting_on()) {
        let text = match shard.last_final_seconds {
            None => format!("shard {id} finalised no block"),
            Some(_) if !shard.is_final_since(since) => format!(
                "shard {id} finalised no block after the last fault, at {:.1} s",
                seconds(since)
            ),
            Some(last) if seen.stalled.contains(&id) => {
                format!("shard {id} finalised no block after the load, and its last at {last:.1} s")
            }
            Some(last) if waiting > 0 => format!(
                "{} waited on shard {id}, which reached height {} at {last:.1} s",
                counted(waiting as u64, "transfer"),
                shard.height
            ),
            Some(_) => continue,
        };
        stuck.push((shard.last_final_seconds.map(f64::to_bits), text));
    }
    stuck.sort_by_key(|(last, _)| *last);
    first_shards(stuck.into_iter().map(|(_, text)| text).collect())
}
