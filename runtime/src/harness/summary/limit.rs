//! A run's throughput, and what limited it.

use std::time::Duration;

use super::Limit;
use crate::harness::figures::{counted, grouped};
use crate::load::{Rate, Span, Workload};

/// A cluster that completes this share of a fixed rate has kept up with it.
const KEPT_UP: f64 = 0.95;

pub(super) fn throughput(workload: &Workload, rate: Rate, load_ended_at: Duration) -> (f64, Span) {
    let (completed, span) = workload.meter.throughput(load_ended_at);
    // What exceeds the rate is a backlog from before the span.
    match rate {
        Rate::PerSecond(rate) if workload.is_even() => (completed.min(rate as f64), span),
        _ => (completed, span),
    }
}

pub(super) fn limit(
    workload: &Workload,
    rate: Rate,
    throughput: f64,
    span: Span,
) -> (Limit, String) {
    let counts = workload.counts();
    let called_for = counts.offered + counts.held_back;
    let (limit, reason) = match rate {
        _ if called_for == 0 => (Limit::Load, "no transfers were offered".to_owned()),
        _ if workload.outstanding() > 0 => {
            (Limit::Cluster, "it did not complete what was offered".to_owned())
        }
        Rate::PerSecond(rate)
            if span.steady && workload.is_even() && throughput < KEPT_UP * rate as f64 =>
        {
            let (done, rate) = (grouped(throughput.round() as u64), grouped(rate));
            (Limit::Cluster, format!("it completed {done} of the {rate} a second called for"))
        }
        _ if counts.held_back > 0 => {
            let late = counted(counts.held_back, "transfer");
            (Limit::Cluster, format!("{late} could not be offered within a second"))
        }
        _ if !span.steady => {
            let what = if workload.is_trace() { "trace" } else { "load" };
            (Limit::Load, format!("the {what} ended before the cluster reached a steady state"))
        }
        _ if !workload.is_even() => {
            (Limit::Load, "every transfer was offered when it fell due".to_owned())
        }
        Rate::PerSecond(rate) => {
            let rate = grouped(rate);
            (Limit::Load, format!("the cluster kept up with {rate} a second; try a higher --rate"))
        }
        Rate::Max => (Limit::Cluster, "transfers were offered as fast as it took them".to_owned()),
    };
    (limit, reason)
}
