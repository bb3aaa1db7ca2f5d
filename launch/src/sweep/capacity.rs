//! `cluster capacity`: the highest rate that stays under a latency, by doubling and then halving.

use std::process::ExitCode;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use spchain_runtime::load::RateShape;
use spchain_runtime::units::HumanDuration;

use super::{InputReader, Point, Runner, Runs, layers, mode, plan, results, write_results};
use crate::config::Rate;
use crate::input::escape_controls;
use crate::output::{self, say};

const MOST_RUNS: usize = 24;
/// The search ends when the rates on both sides are within one part in so many.
const PRECISION: u64 = 20;

#[derive(clap::Args)]
pub(crate) struct CapacityArgs {
    /// The bound on the time to the credit
    #[arg(long, value_name = "TIME")]
    under: HumanDuration,
    /// Which figure of that time is bounded
    #[arg(long, value_name = "FIGURE", default_value = "mean", value_parser = ["mean", "p50", "p99"])]
    of: String,
    #[command(flatten)]
    runs: Runs,
}

/// The next rate to try, given the highest that held and the lowest that did not.
fn next(held: Option<u64>, failed: Option<u64>) -> Option<u64> {
    match (held, failed) {
        (Some(low), Some(high)) => {
            (high - low > (low / PRECISION).max(1)).then(|| low.midpoint(high))
        }
        (Some(low), None) => low.checked_mul(2),
        (None, high) => high.filter(|high| *high > 1).map(|high| high.div_ceil(4)),
    }
}

pub(crate) fn run(args: &CapacityArgs) -> Result<ExitCode> {
    let config = layers(&args.runs.flags)?.resolve(mode(args.runs.live))?;
    // Such a load is measured whole, and has no steady part.
    let is_rising = matches!(config.pattern.shape, RateShape::Ramp | RateShape::Steps(2..));
    let Rate::PerSecond(first @ 1..) = config.rate else {
        anyhow::bail!("the search starts at a rate above 0; leave --rate and --trace-speed out");
    };
    let point = |rate: u64| Point {
        study: "rate".to_owned(),
        x: rate.to_string(),
        series: String::new(),
        settings: vec![format!("rate={rate}")],
        defaults: Vec::new(),
        published: Default::default(),
        seeds: 1,
    };
    let mut reader = InputReader::new()?;
    let first_run = plan(&point(first), 1, &args.runs, &mut reader)?;
    let (mut runner, bound_ms) =
        (Runner::new(args.runs.out.as_deref(), reader)?, args.under.0.as_secs_f64() * 1e3);
    let (mut rate, mut held, mut failed, mut rows) = (Some(first), None, None, Vec::new());
    // Why the lowest rate that did not hold did not, unless its latency was the cause.
    let mut obstacle = None;
    while let Some(now) = rate.filter(|_| rows.len() < MOST_RUNS) {
        let run = plan(&point(now), 1, &args.runs, &mut runner.reader)?;
        first_run.require_unchanged(&mut runner.reader)?;
        let (name, summary) = runner.measure(&format!("run {}", rows.len() + 1), &run)?;
        ensure!(
            summary["verdict"] != "violation",
            crate::client::NoProgress(format!("the run in {name} broke a promise"))
        );
        let latency = summary["latency_ms"]["completed"][&args.of].as_f64();
        let is_quick = latency.is_some_and(|latency| latency <= bound_ms);
        let has_passed = summary["verdict"] == "pass";
        let holds = has_passed && summary["limit"] == "load" && is_quick;
        if !holds {
            let (how, key) = match has_passed {
                true => ("met the cluster's limit", "limit_reason"),
                false => ("failed", "reason"),
            };
            let why = escape_controls(summary[key].as_str().unwrap_or_default());
            obstacle = (is_quick || !has_passed)
                .then(|| format!("the run at {now} a second {how}: {why}"));
        }
        ensure!(
            !holds || is_rising || summary["throughput_span"]["steady"] == true,
            "at {now} a second the load ends before the cluster is steady; give a longer trace or --duration"
        );
        *(if holds { &mut held } else { &mut failed }) = Some(now);
        rate = next(held, failed);
        rows.push(results::row(&point(now), &name, &summary));
        rows.sort_by_key(|row| row["rate"].as_u64());
        write_results(&runner.folder, &rows)?;
    }
    say(format_args!("sweep.csv and sweep.html are in {}", runner.folder.display()));
    let (mode, CapacityArgs { under, of, .. }) =
        (if args.runs.live { "live" } else { "simulated" }, args);
    let answer = match (held, failed, &obstacle) {
        (None, _, Some(obstacle)) => format!("no rate holds ({mode}); {obstacle}"),
        (Some(low), _, Some(obstacle)) => {
            format!("{low} a second keeps the {of} latency under {under} ({mode}); {obstacle}")
        }
        (None, ..) => format!("no rate keeps the {of} latency under {under} ({mode})"),
        (Some(low), None, _) => {
            format!("every rate up to {low} a second keeps the {of} latency under {under} ({mode})")
        }
        (Some(low), Some(high), _) => {
            format!(
                "{low} a second keeps the {of} latency under {under}, and {high} does not ({mode})"
            )
        }
    };
    let text = match args.runs.json {
        true => {
            let runs = Vec::from_iter(rows.into_iter().map(Value::Object));
            format!(
                "{:#}",
                json!({"rate": held, "failed_rate": failed, "failed_reason": obstacle, "under_ms": bound_ms, "of": of, "runs": runs})
            )
        }
        false => format!("{}\n{answer}", results::text(&rows)),
    };
    Ok(output::print_verdict(text, held.is_some()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_just_below_any_capacity() {
        for capacity in [0, 1, 7, 999, 1000, 41_600, 3_000_000] {
            let (mut rate, mut held, mut failed, mut runs) = (Some(1000), None, None, 0);
            while let Some(now) = rate {
                *(if now <= capacity { &mut held } else { &mut failed }) = Some(now);
                (rate, runs) = (next(held, failed), runs + 1);
            }
            assert!(
                runs <= MOST_RUNS && capacity - held.unwrap_or(0) <= capacity / PRECISION,
                "{capacity}: {held:?}"
            );
        }
    }
}
