//! Whether a run passed, and why not.

use super::{Audit, Outcome, Quorum, Verdict};
use crate::harness::figures::{counted, grouped};
use crate::load::Workload;
use crate::timeline::{ShardView, seconds};

/// A reason names so many shards, and counts the rest.
const SHARDS_NAMED: usize = 3;

pub(super) fn judge(
    workload: &Workload,
    shards: &[ShardView],
    outcome: &Outcome,
) -> (Verdict, String) {
    let mut findings = findings(&outcome.audit);
    findings.extend(outcome.violation.clone());
    if !findings.is_empty() {
        if !outcome.faults.honest_majority {
            findings.push("some shard had no honest majority".to_owned());
        }
        return (Verdict::Violation, findings.join("; "));
    }

    let counts = workload.counts();
    let mut causes: Vec<_> = outcome.problem.iter().cloned().collect();
    causes.extend(workload.failure().map(str::to_owned));
    causes.extend(stuck_shards(workload, shards, outcome));
    if counts.pending > 0 {
        let accepted = counted(counts.accepted, "accepted transfer");
        causes.push(format!("{} of {accepted} did not complete", grouped(counts.pending)));
    }
    let unaccepted = counts.offered - counts.accepted - counts.superseded;
    if unaccepted > 0 {
        causes.push(format!("no host accepted {}", counted(unaccepted, "offered transfer")));
    }
    if !causes.is_empty() {
        return (Verdict::NoProgress, causes.join("; "));
    }
    let transfers = match counts.accepted {
        0 => "no transfer was due",
        _ => "every accepted transfer completed",
    };
    let after = if outcome.last_fault_at.is_some() { " after the last fault" } else { "" };
    let reason =
        format!("the audit is clean, {transfers}, and every shard finalised a block{after}");
    (Verdict::Pass, reason)
}

fn findings(audit: &Audit) -> Vec<String> {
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

/// Shards without a quorum come first: the others often only wait for them.
fn stuck_shards(workload: &Workload, shards: &[ShardView], outcome: &Outcome) -> Vec<String> {
    let since = outcome.last_fault_at.unwrap_or_default();
    let mut stuck = Vec::new();
    for (index, (shard, waiting)) in shards.iter().zip(workload.waiting_on()).enumerate() {
        let silent = !shard.is_final_since(since);
        if !silent && waiting == 0 {
            continue;
        }
        let mut text = match shard.last_final_seconds {
            None => format!("shard {index} finalised no block"),
            Some(_) if silent => format!(
                "shard {index} finalised no block after the last fault, at {:.1} s",
                seconds(since)
            ),
            Some(last) => format!(
                "{} waited on shard {index}, which reached height {} at {last:.1} s",
                counted(waiting as u64, "transfer"),
                shard.height
            ),
        };
        let quorum = outcome.quorums.iter().find(|quorum| quorum.shard.index() == index);
        let short = quorum.filter(|quorum| quorum.voting <= quorum.members / 2);
        if let Some(Quorum { voting, members, .. }) = short {
            let needed = members / 2 + 1;
            text +=
                &format!(": {voting} of its {members} members can vote, and a quorum is {needed}");
        }
        stuck.push(((short.is_none(), !silent, shard.last_final_seconds.map(f64::to_bits)), text));
    }
    stuck.sort_by_key(|(rank, _)| *rank);
    let more = stuck.len().saturating_sub(SHARDS_NAMED) as u64;
    let more = (more > 0).then(|| format!("likewise {}", counted(more, "more shard")));
    stuck.into_iter().take(SHARDS_NAMED).map(|(_, text)| text).chain(more).collect()
}
