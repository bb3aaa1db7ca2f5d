//! One row of figures for each run.

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::Point;
use crate::output;

pub(super) type Row = Map<String, Value>;

pub(super) fn row(point: &Point, folder: &str, summary: &Value) -> Row {
    let at = |path: &str| summary.pointer(path).cloned().unwrap_or_default();
    let number = |path: &str| at(path).as_f64();
    let per_receipt = |path: &str| {
        let receipts = number("/sim/proofs/receipts").filter(|receipts| *receipts > 0.0)?;
        Some((number(path)? / receipts * 10.0).round() / 10.0)
    };
    let percent = |what: &str| {
        let all = number(&format!("/sim/leaders/{what}")).filter(|all| *all > 0.0)?;
        Some((number(&format!("/sim/leaders/byzantine_{what}"))? / all * 1000.0).round() / 10.0)
    };
    let published = point.published;
    let mut cells = vec![
        ("study", json!(point.study)),
        ("x", json!(point.x)),
        ("series", json!(point.series)),
        ("mode", at("/mode")),
        ("verdict", at("/verdict")),
        ("limit", at("/limit")),
        ("nodes", at("/nodes")),
        ("shards", at("/shards")),
        ("rate", at("/rate")),
        ("throughput_tps", at("/throughput_tps")),
        ("latency_mean_ms", at("/latency_ms/completed/mean")),
        ("latency_p99_ms", at("/latency_ms/completed/p99")),
        ("debit_mean_ms", at("/latency_ms/debited/mean")),
        ("slots_final", at("/slots/final")),
        ("slots_skipped", at("/slots/skipped")),
        ("delta_ms", at("/delta_ms")),
        ("byzantine_slots_percent", json!(percent("slots"))),
        ("byzantine_blocks_percent", json!(percent("blocks"))),
        ("late_messages", at("/sim/late_messages")),
        ("proof_bytes_batched", json!(per_receipt("/sim/proofs/batched_bytes"))),
        ("proof_bytes_single", json!(per_receipt("/sim/proofs/single_bytes"))),
        ("cpu_seconds", at("/resources/cpu_seconds")),
        ("peak_memory_bytes", at("/resources/peak_memory_bytes")),
        ("paper_throughput_tps", json!(published.throughput_tps)),
        ("paper_latency_mean_ms", json!(published.latency_ms)),
    ]
    .into_iter()
    .map(|(name, cell)| (name.to_owned(), cell))
    .collect::<Row>();
    for (place, kind) in ["digest", "body", "vote"].into_iter().enumerate() {
        let delay = |name: &str| number(&format!("/sim/{kind}_delays/{name}"));
        // The paper's rule for Δ: the longest delay plus one standard deviation.
        let delta =
            delay("max_ms").zip(delay("deviation_ms")).map(|(max, more)| (max + more).ceil());
        cells.extend([
            (format!("{kind}_mean_ms"), json!(delay("mean_ms"))),
            (format!("{kind}_delta_ms"), json!(delta)),
            (format!("paper_{kind}_delta_ms"), json!(published.deltas_ms.map(|all| all[place]))),
        ]);
    }
    cells.extend([("reason".to_owned(), at("/reason")), ("folder".to_owned(), json!(folder))]);
    cells
}

/// One row for the runs of several seeds: the mean of each figure, and the range of the main ones.
/// The words are those of a run that failed, or else of the first.
pub(super) fn over_seeds(runs: &[Row]) -> Row {
    let mut row = runs.iter().find(|run| run["verdict"] != "pass").unwrap_or(&runs[0]).clone();
    let figures = |column: &str| Vec::from_iter(runs.iter().filter_map(|run| run[column].as_f64()));
    for (column, cell) in &mut row {
        let all = figures(column);
        if all.iter().any(|one| *one != all[0]) {
            *cell = json!((all.iter().sum::<f64>() / all.len() as f64 * 100.0).round() / 100.0);
        }
    }
    row.insert("seeds".to_owned(), json!(runs.len()));
    for column in ["throughput_tps", "latency_mean_ms", "debit_mean_ms"] {
        let all = || figures(column).into_iter();
        row.insert(format!("{column}_least"), json!(all().reduce(f64::min)));
        row.insert(format!("{column}_most"), json!(all().reduce(f64::max)));
    }
    row
}

pub(super) fn cell(row: &Row, column: &str) -> String {
    output::cell(&row[column])
}

pub(super) fn csv(rows: &[Row]) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(rows.iter().take(1).flat_map(Map::keys))?;
    for row in rows {
        writer.write_record(row.values().map(output::csv_cell))?;
    }
    Ok(writer.into_inner()?)
}

pub(super) fn text(rows: &[Row]) -> String {
    let line = |row: &Row| {
        let [study, x, series, mode, verdict, limit] =
            ["study", "x", "series", "mode", "verdict", "limit"].map(|column| cell(row, column));
        let figure = |column: &str| row[column].as_f64().unwrap_or_default();
        let (throughput, latency) = (figure("throughput_tps"), figure("latency_mean_ms") / 1000.0);
        let name = format!("{study}={x} {series}");
        format!(
            "{name:<36} {mode:<5}{verdict:<12}{throughput:>8.0} tx/s {latency:>7.2} s  limit: {limit}"
        )
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_of_several_seeds_has_their_mean_their_range_and_any_failure() {
        let run = |(verdict, tps): (&str, u32)| {
            let run = json!({
                "verdict": verdict, "nodes": 8, "throughput_tps": tps,
                "latency_mean_ms": 5.5, "debit_mean_ms": null,
            });
            run.as_object().unwrap().clone()
        };
        let row = over_seeds(&[("pass", 10), ("no-progress", 0), ("pass", 50)].map(run));
        let cells = ["verdict", "nodes", "seeds", "throughput_tps", "throughput_tps_most"];
        assert_eq!(cells.map(|name| cell(&row, name)), ["no-progress", "8", "3", "20.0", "50.0"]);
        assert_eq!(row["throughput_tps_least"], 0.0);
    }
}
