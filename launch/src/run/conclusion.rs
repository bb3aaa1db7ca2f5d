//! The end of a run: what `summary.json` holds, and what is printed.

use std::process::ExitCode;

use anyhow::Result;
use serde::{Serialize, Serializer};
use spchain_runtime::store::DamagedFile;
use spchain_runtime::summary::{Summary, Verdict};
use spchain_runtime::timeline::Timeline;

use super::warn_of;
use crate::folder::{RunFolder, SUMMARY};
use crate::{awake, output, web};

/// So many damaged files get a note each.
const DAMAGE_NOTES: usize = 6;

#[derive(Serialize)]
pub(crate) struct Conclusion {
    #[serde(flatten, serialize_with = "with_premise")]
    pub(crate) summary: Summary,
    /// What ended the run before its own end. Its figures are then not those of its settings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cut_short: Option<String>,
    stores: Stores,
}

/// `Faults` is released and can have no other field, so this one is added here.
fn with_premise<S: Serializer>(summary: &Summary, serializer: S) -> Result<S::Ok, S::Error> {
    let mut all = serde_json::to_value(summary).map_err(serde::ser::Error::custom)?;
    all["faults"]["premise_held"] = summary.premise_held().into();
    all.serialize(serializer)
}

/// The files that were found damaged during the run.
#[derive(Serialize)]
struct Stores {
    found: usize,
    mended: usize,
    damaged: Vec<DamagedFile>,
}

impl Conclusion {
    pub(crate) fn new(
        mut summary: Summary,
        cut_short: Option<String>,
        mut damaged: Vec<DamagedFile>,
    ) -> Self {
        let (found, mended) = (damaged.len(), damaged.iter().filter(|one| one.mended).count());
        damaged.sort_by_key(|one| one.mended);
        let notes = &mut summary.setup.notes;
        notes.extend(damaged.iter().take(DAMAGE_NOTES).map(ToString::to_string));
        if found > DAMAGE_NOTES {
            notes.push(format!("In all, {found} files were damaged and {mended} of them mended."));
        }
        Self { summary, cut_short, stores: Stores { found, mended, damaged } }
    }

    /// Hosts that crashed explain a failure before anything else, and are worth a note otherwise.
    pub(super) fn after(mut self, crashes: Option<String>) -> Self {
        let summary = &mut self.summary;
        match (crashes, summary.verdict) {
            (None, _) => {}
            (Some(crashes), Verdict::Pass) => {
                summary.setup.notes.push(format!("The run had {crashes}."));
            }
            (Some(crashes), _) => summary.reason = format!("{crashes}; {}", summary.reason),
        }
        self
    }

    /// Completes the summary, and writes it and the report.
    pub(super) fn write(
        mut self,
        dir: &RunFolder,
        timeline: &Timeline,
        failed_faults: u64,
    ) -> Self {
        let notes = &mut self.summary.setup.notes;
        if let Some(cause) = &self.cut_short {
            notes.push(format!("The run was cut short, and measures no full load: {cause}."));
        }
        if failed_faults > 0 {
            notes.push(format!("{failed_faults} of the scenario's faults could not be injected."));
        }
        if let seconds @ 1.. = awake::stalled().as_secs() {
            notes.push(format!("The machine stood still for {seconds} s, which no figure counts."));
        }
        timeline.finish(&self.summary);
        tracing::info!(event = "run_ended", reason = self.summary.reason);
        warn_of(web::write_report(dir, timeline));
        warn_of(dir.write_json(SUMMARY, &self));
        self
    }

    pub(crate) fn print(&self, json: bool) -> Result<ExitCode> {
        let text = match json {
            true => serde_json::to_string_pretty(self)?,
            false => self.summary.to_string(),
        };
        Ok(output::print_verdict(text, self.summary.exit_code() == 0))
    }
}
