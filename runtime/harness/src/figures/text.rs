//! A summary for the terminal.

use std::fmt;

use spchain_runtime_core::units::grouped;

use super::{Limit, Mode, Quantiles, Rate, Summary, Verdict};

pub(crate) fn counted(number: u64, noun: &str) -> String {
    let plural = if noun.ends_with('s') { "es" } else { "s" };
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { plural })
}

pub(crate) fn time(millis: f64) -> String {
    if millis < 1000.0 { format!("{millis:.0} ms") } else { format!("{:.2} s", millis / 1e3) }
}

fn spread(latency: Quantiles) -> String {
    format!("mean {}, p50 {}, p99 {}", time(latency.mean), time(latency.p50), time(latency.p99))
}

impl fmt::Display for Verdict {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(match self {
            Self::Pass => "pass",
            Self::NoProgress => "no-progress",
            Self::Violation => "violation",
        })
    }
}

impl Summary {
    fn setting_rows(&self) -> Vec<(&'static str, String)> {
        let setup = &self.setup;
        let (mode, hosts) = match setup.mode {
            Mode::Live => ("live", counted(setup.processes.into(), "process")),
            Mode::Sim => match self.sim.as_ref().and_then(|sim| sim["shared_hosts"].as_u64()) {
                Some(hosts) => ("simulated", counted(hosts, "shared host")),
                None => ("simulated", "a host each".to_owned()),
            },
        };
        let cluster = format!(
            "{mode}, {} in {} on {hosts}, Δ {}, seed {}",
            counted(setup.nodes.into(), "node"),
            counted(setup.shards.into(), "shard"),
            time(setup.delta_ms.into()),
            setup.seed,
        );
        let rate = match setup.rate {
            Rate::PerSecond(rate) => format!("{} a second", grouped(rate)),
            Rate::Max => "as fast as the cluster takes it".to_owned(),
        };
        let risk = match self.failure_probability {
            chance if chance == 0.0 || chance >= 0.01 => format!("{chance:.2}"),
            chance => format!("{chance:.2e}"),
        };
        vec![
            ("cluster", cluster),
            (
                "",
                format!("failure probability {risk} an epoch, were a third of the nodes Byzantine"),
            ),
            ("load", format!("{}, {rate}, for {:.1} s", setup.workload, self.load_seconds)),
        ]
    }

    fn transfer_rows(&self) -> Vec<(&'static str, String)> {
        let counts = self.transfers;
        let [offered, accepted, completed, cross_shard, pending] =
            [counts.offered, counts.accepted, counts.completed, counts.cross_shard, counts.pending]
                .map(grouped);
        let main = format!(
            "{offered} offered, {accepted} accepted, {completed} completed \
             ({cross_shard} cross-shard), {pending} pending"
        );
        let mut rows = vec![("transfers", main)];
        let rest = [
            (counts.held_back, "held back"),
            (counts.busy, "told to wait"),
            (counts.resubmitted, "sent again"),
            (counts.superseded, "superseded by an earlier run"),
        ];
        let rest = rest.into_iter().filter(|(count, _)| *count > 0);
        let rest: Vec<_> = rest.map(|(count, what)| format!("{} {what}", grouped(count))).collect();
        if !rest.is_empty() {
            rows.push(("", rest.join(", ")));
        }
        if counts.completed > 0 {
            let (span, tps) = (self.throughput_span, self.throughput_tps);
            let tps = match tps {
                ..0.1 => format!("{tps:.4}"),
                ..10.0 => format!("{tps:.1}"),
                _ => grouped(tps.round() as u64),
            };
            let part = if span.steady { "steady part" } else { "whole run" };
            let (from, to) = (span.from_seconds, span.to_seconds);
            let limit = if self.limit == Limit::Load { "load" } else { "cluster" };
            rows.extend([
                ("throughput", format!("{tps} tx/s over the {part}, {from:.1} s to {to:.1} s")),
                ("", format!("the {limit} was the limit: {}", self.limit_reason)),
                ("latency", format!("to the credit: {}", spread(self.latency_ms.completed))),
                ("", format!("to the debit:  {}", spread(self.latency_ms.debited))),
            ]);
        }
        rows
    }

    fn chain_rows(&self) -> Vec<(&'static str, String)> {
        let Self { slots, epochs, faults, audit, heights, .. } = self;
        let [lowest, highest] =
            [heights.iter().min(), heights.iter().max()].map(|one| grouped(*one.unwrap_or(&0)));
        let heights = if lowest == highest { lowest } else { format!("{lowest} to {highest}") };
        let (blocks, skipped) = (grouped(slots.finalised), counted(slots.skipped, "slot"));
        let moved = counted(epochs.nodes_moved, "node");
        let gap = epochs.boundary_gap.map_or(String::new(), |gap| {
            let (longest, usual) = (time(gap.longest_ms), time(gap.usual_ms));
            format!("; longest gap at a boundary {longest}, usual gap {usual}")
        });
        let mut harm = format!(
            "{} injected, {}, {}",
            grouped(faults.injected),
            counted(faults.actor_restarts, "actor restart"),
            counted(faults.host_restarts, "host restart"),
        );
        if faults.byzantine_nodes > 0 {
            let nodes = counted(faults.byzantine_nodes, "Byzantine node");
            harm += &format!(", {nodes} with {}", counted(faults.byzantine_acts, "act"));
        }
        if !faults.honest_majority {
            harm += "; some shard had no honest majority";
        }
        let audit = format!(
            "{}, {}, {}, supply off by {}",
            counted(audit.forks, "fork"),
            counted(audit.double_credits, "double credit"),
            counted(audit.bad_certificates, "bad certificate"),
            audit.supply_delta,
        );
        vec![
            ("blocks", format!("{blocks} final, {skipped} skipped, height {heights}")),
            ("epochs", format!("{} completed, {moved} moved{gap}", grouped(epochs.completed))),
            ("faults", harm),
            ("audit", audit),
        ]
    }
}

/// Ends with the verdict, which is then the last line on the screen, and without a line break. That
/// of a failed run begins with the cause.
impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.write(Vec::new(), formatter)
    }
}

impl Summary {
    /// `measures` are rows of the caller's own.
    pub(crate) fn write(
        &self,
        measures: Vec<(&'static str, String)>,
        formatter: &mut fmt::Formatter,
    ) -> fmt::Result {
        let cause = self.reason.split("; ").next().filter(|_| self.verdict != Verdict::Pass);
        let cause = Vec::from_iter(cause.map(|cause| ("failed", cause.to_owned())));
        let mut rows =
            [cause, measures, self.setting_rows(), self.transfer_rows(), self.chain_rows()]
                .concat();
        rows.extend(self.resources.map(|used| {
            let (cpu, megabytes) = (used.cpu_seconds, grouped(used.peak_memory_bytes / 1_000_000));
            ("resources", format!("{cpu:.1} CPU seconds, {megabytes} MB of memory at the peak"))
        }));
        rows.extend(self.setup.notes.iter().map(|note| ("note", note.clone())));
        rows.push(("verdict", format!("{}: {}", self.verdict, self.reason)));
        for (index, (name, text)) in rows.iter().enumerate() {
            write!(formatter, "{}{name:<12}", if index == 0 { "" } else { "\n" })?;
            // A trace's name or a host's answer must not steer the terminal.
            text.chars().try_for_each(|one| match one.is_control() {
                true => write!(formatter, "{}", one.escape_default()),
                false => write!(formatter, "{one}"),
            })?;
        }
        Ok(())
    }
}
