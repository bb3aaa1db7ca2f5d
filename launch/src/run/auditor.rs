//! The audit that ends a live run, and what the run notes for it as it goes.

use std::collections::BTreeSet;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use spchain_proto::{Height, Invalid, NodeId};
use spchain_runtime::load::Workload;
use spchain_runtime::store::{DamagedFile, StoreError};
use spchain_runtime::summary::{Audit, Outcome, Summary};

use super::{Conclusion, warn_of};
use crate::audit::{self, AuditReport, Marker, Options};
use crate::client::NoProgress;
use crate::drive::{self, Ending, Roster};
use crate::folder::{Damage, RunFolder};
use crate::output::say;

pub(crate) struct Auditor<'a> {
    dir: &'a RunFolder,
    began_ms: u64,
    pub(crate) marker: Marker,
    /// What the launcher itself has found.
    damaged: Vec<DamagedFile>,
}

impl<'a> Auditor<'a> {
    /// Before the hosts start. `mended` are the folder's files that were written again.
    pub(crate) fn start(dir: &'a RunFolder, mended: &[Damage]) -> Self {
        let began = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let (marker, marks) = Marker::start(dir);
        let entry = |one: &Damage, outcome| {
            let file = one.path.strip_prefix(dir.path()).unwrap_or(&one.path);
            DamagedFile::new(file, &format!("it {}", one.reason), outcome)
        };
        let mut damaged =
            Vec::from_iter(mended.iter().map(|one| entry(one, Ok("it was made again"))));
        damaged.extend(marks.map(|one| entry(&one, Err("it was begun anew from this run"))));
        Self { dir, began_ms: began.as_millis() as u64, marker, damaged }
    }

    /// Audits the stores in the folder, and writes the summary and the report. `fetched` has notes
    /// on how they came there. `tally` adds what only the hosts' launcher knows, and gives a clause
    /// on their crashes.
    pub(crate) fn conclude(
        mut self,
        (roster, workload): (&Roster, &Workload),
        Ending { mut outcome, completed, failed_faults, cut_short }: Ending,
        fetched: Result<Vec<String>>,
        tally: impl FnOnce(&mut Outcome) -> Option<String>,
    ) -> Result<Conclusion> {
        self.marker.stop();
        let run_began_ms = Some(self.began_ms);
        let options = Options { completed: &completed, running: false, run_began_ms };
        let notes = fetched.as_ref().cloned().unwrap_or_default();
        let report = fetched.and_then(|_| audit::audit_with(self.dir, options));
        if let Ok(report) = &report {
            self.damaged.extend_from_slice(&report.damaged);
            if report.is_clean() {
                warn_of(self.marker.condense());
            }
        }
        take_audit(&mut outcome, report, roster.byzantine())?;
        let crashes = tally(&mut outcome);
        let mut summary = Summary::new(workload, outcome);
        summary.setup.notes.extend(notes);
        let conclusion = Conclusion::new(summary, cut_short, self.damaged).after(crashes);
        Ok(conclusion.write(self.dir, &roster.timeline, failed_faults))
    }
}

/// Stores that cannot be audited prove nothing, so that run does not pass. Nor does one in which a
/// node signed twice that is not among the `byzantine`. If the machine kept the audit from the
/// stores, that is an error, and there is no verdict.
fn take_audit(
    outcome: &mut Outcome,
    report: Result<AuditReport>,
    byzantine: &BTreeSet<NodeId>,
) -> Result<()> {
    let mut violations = Vec::new();
    match report {
        Ok(report) => {
            report.notes.iter().for_each(|note| say(format_args!("note      {note}")));
            outcome.audit = Audit {
                forks: report.forks,
                supply_delta: report.supply_delta,
                double_credits: report.double_credits,
                bad_certificates: report.bad_certificates,
            };
            violations.extend(report.findings.first().cloned());
            violations.extend(undeclared(&report.culprits, byzantine));
            outcome.heights = Some(report.heights.iter().copied().map(Height).collect());
        }
        Err(error) if error.is::<NoProgress>() => outcome.problem = Some(error.to_string()),
        Err(error) if outcome.violation.is_none() && !is_damage(&error) => {
            return Err(
                error.context("there is no verdict until `cluster audit` can read the stores")
            );
        }
        Err(error) => violations.push(format!("the stores cannot be audited: {error:#}")),
    }
    outcome.violation = drive::joined(violations.into_iter().chain(outcome.violation.take()));
    Ok(())
}

fn is_damage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(StoreError::Damaged { .. })) || error.is::<Invalid>()
}

fn undeclared(culprits: &[NodeId], byzantine: &BTreeSet<NodeId>) -> Option<String> {
    let honest = culprits.iter().filter(|node| !byzantine.contains(node));
    let names: Vec<_> = honest.map(NodeId::to_string).collect();
    let who = match names.as_slice() {
        [] => return None,
        [node] => format!("node {node} signed twice, and is"),
        nodes => format!("nodes {} signed twice, and are", nodes.join(", ")),
    };
    Some(format!("{who} not declared Byzantine"))
}
