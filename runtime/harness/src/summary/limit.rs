//! A run's throughput, and what limited it.

use std::time::Duration;

use super::Limit;
use crate::figures::{counted, grouped};
use crate::load::{Profile, Rate, RateShape, Span, Workload};

/// A cluster that completes this share of what is called for has kept up with it.
const KEPT_UP: f64 = 0.95;
/// So few slow no block down.
const FEW_TRANSFERS: f64 = 64.0;
/// From a transfer's turn to its credit in another shard, in quickest debits. In simulated runs
/// with no queue it is 3 to 4, and up to 7 where delays vary tenfold.
const WAY_IN_DEBITS: f64 = 7.0;
/// The last transfers' mean time to the debit, in quickest debits, that shows a queue. In simulated
/// runs with none it is about 1.5, and up to 2 where delays vary fortyfold.
const GROWN: f64 = 2.1;
/// Less will do to bear out a shortfall in a steady part.
const GROWN_IF_SHORT: f64 = 1.7;

pub(super) fn throughput(workload: &Workload, rate: Rate, load_ended_at: Duration) -> (f64, Span) {
    let profile = workload.profile();
    let (completed, span) = workload.meter.throughput(load_ended_at, profile);
    match rate {
        // What exceeds the rate is a backlog from before the span.
        Rate::PerSecond(peak) if span.steady => (completed.min(profile.mean(peak)), span),
        _ => (completed, span),
    }
}

pub(super) fn limit(
    workload: &Workload,
    rate: Rate,
    throughput: f64,
    span: Span,
) -> (Limit, String) {
    let (counts, ran_out) = (workload.counts(), workload.has_run_out());
    if counts.offered + counts.held_back == 0 {
        let why = if ran_out { ": the trace had no rows left" } else { "" };
        return (Limit::Load, format!("no transfers were offered{why}"));
    }
    if workload.outstanding() > 0 {
        return (Limit::Cluster, "it did not complete what was offered".to_owned());
    }
    let held_back = (counts.held_back > 0).then(|| {
        format!("{} could not be offered within a second", counted(counts.held_back, "transfer"))
    });
    let behind = match rate {
        Rate::PerSecond(peak) if span.steady => {
            shortfall(workload, peak, throughput, span).or(held_back)
        }
        Rate::PerSecond(_) => held_back.or_else(|| overrun(workload, span)),
        Rate::Max => {
            let is_full = span.steady && !workload.was_climbing_at(middle(span));
            is_full.then(|| "transfers were offered as fast as it took them".to_owned())
        }
    };
    match behind {
        Some(reason) => (Limit::Cluster, reason),
        None => (Limit::Load, kept_up(workload, rate, throughput, span)),
    }
}

fn middle(span: Span) -> Duration {
    Duration::from_secs_f64(span.from_seconds.midpoint(span.to_seconds))
}

/// The seconds by which a transfer may be later than another, though neither has queued: it may
/// just miss a block, or meet an epoch's end. Where so many `wait` that they may have slowed the
/// cluster, only the quickest of them is a measure of that.
fn leeway(workload: &Workload, wait: f64) -> f64 {
    if wait > FEW_TRANSFERS {
        return workload.meter.quickest.max(workload.block_interval()).as_secs_f64();
    }
    let boundary_ms = workload.timeline.view().boundary_gap.map_or(0.0, |gap| gap.longest_ms);
    (2.0 * workload.meter.completed.quantiles().p50 + boundary_ms) / 1e3
}

/// Whether the load ended with a queue: for room in blocks or, whatever the bottleneck, as waits that
/// had grown to so many `times` the quickest. Pauses that every load meets are no growth.
fn has_queued(workload: &Workload, times: f64) -> bool {
    let meter = &workload.meter;
    let (quickest, drained) = (meter.quickest.as_secs_f64(), meter.drained as f64);
    let gap = workload.timeline.view().boundary_gap;
    let boundary = gap.map_or(0.0, |gap| (gap.longest_ms - gap.usual_ms).max(0.0) / 1e3);
    let usual = (times * quickest).max(quickest + workload.block_interval().as_secs_f64());
    meter.left_a_queue
        || drained > FEW_TRANSFERS && meter.drained_wait.as_secs_f64() / drained > usual + boundary
}

/// Says so if the steady part lacks more transfers than may happen to be on their way at its end.
fn shortfall(workload: &Workload, peak: u64, throughput: f64, span: Span) -> Option<String> {
    let (profile, seconds) = (workload.profile(), span.to_seconds - span.from_seconds);
    let called_for = profile.mean(peak);
    let missing = (called_for - throughput) * seconds;
    let on_their_way = profile.most_within(peak, leeway(workload, missing)) + 1.0;
    let is_short = has_queued(workload, GROWN_IF_SHORT) || missing > on_their_way;
    (is_short && throughput < KEPT_UP * called_for).then(|| {
        let (done, called_for) = (figure(throughput), figure(called_for));
        let average = if profile == Profile::Even { "" } else { " on average" };
        format!("it completed {done} of the {called_for} a second called for{average}")
    })
}

/// Says so if a whole run outlasted its load by more than the last transfers' own way.
fn overrun(workload: &Workload, span: Span) -> Option<String> {
    let end = workload.load_ended_at()?.as_secs_f64();
    let over = span.to_seconds - end;
    let meter = &workload.meter;
    // However quick a debit can be, it may wait for one block, and its credit for another.
    let way = (WAY_IN_DEBITS * meter.quickest.as_secs_f64())
        .max(2.0 * workload.block_interval().as_secs_f64());
    let is_long =
        has_queued(workload, GROWN) || over > way + leeway(workload, meter.drained as f64);
    (is_long && over > 1.0 && end < KEPT_UP * span.to_seconds).then(|| {
        let ended = if workload.has_run_out() { "the trace ran out" } else { "the load ended" };
        format!("the transfers that waited when {ended} took {over:.1} s more")
    })
}

/// What the load lacked to show more of the cluster.
fn kept_up(workload: &Workload, rate: Rate, throughput: f64, span: Span) -> String {
    let (profile, ran_out) = (workload.profile(), workload.has_run_out());
    let (ended, longer) = match ran_out {
        true => ("the trace ran out", "trace"),
        false => ("the load ended", "--duration"),
    };
    let load = match (rate, profile) {
        (_, Profile::Timed) => {
            return "the cluster kept up with the trace's own times; try a higher --trace-speed"
                .to_owned();
        }
        (Rate::Max, _) if span.steady => {
            return format!("{ended} while the rate was still rising; try a longer {longer}");
        }
        (Rate::PerSecond(peak), Profile::Rising(shape)) if !ran_out => {
            let shape = if shape == RateShape::Ramp { "a ramp" } else { "steps" };
            format!("{shape} towards {} a second", grouped(peak))
        }
        (_, Profile::Rising(_)) => {
            return format!("{ended} before the rise was over; try a longer {longer}");
        }
        (Rate::PerSecond(peak), Profile::Even) if span.steady => {
            format!("{} a second", grouped(peak))
        }
        (Rate::PerSecond(peak), Profile::Bursts { .. }) if span.steady => {
            let mean = figure(profile.mean(peak));
            format!("bursts of {} a second, {mean} on average", grouped(peak))
        }
        _ => {
            let when = "before the cluster reached a steady state";
            return format!("{ended} {when}; try a longer {longer}");
        }
    };
    let is_short = |peak| span.steady && throughput < KEPT_UP * profile.mean(peak);
    let rest = match rate {
        Rate::PerSecond(peak) if is_short(peak) => " (the rest was on its way)",
        _ => "",
    };
    match ran_out {
        true => format!(
            "the cluster kept up with {load}{rest} until the trace ran out; a higher --rate may \
             need a longer trace"
        ),
        false => format!("the cluster kept up with {load}{rest}; try a higher --rate"),
    }
}

/// A rate, with decimals where it is small.
fn figure(rate: f64) -> String {
    match rate {
        100.0.. => grouped(rate.round() as u64),
        1.0.. => ((rate * 10.0).round() / 10.0).to_string(),
        _ => ((rate * 1e4).round() / 1e4).to_string(),
    }
}
