//! `cluster trace`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use spchain_traces::{Paths, Reading, Survey, Trace};

use crate::output::{self, say};

#[derive(clap::Args)]
pub(crate) struct TraceArgs {
    /// Tables, JSON, Parquet or workbooks with a sender, a recipient and an amount, or folders of them
    #[arg(value_name = "FILE", required = true, value_hint = clap::ValueHint::AnyPath)]
    files: Vec<PathBuf>,
    /// Count cross-shard transfers for this many shards
    #[arg(long, value_name = "M", default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..))]
    shards: u32,
    #[command(flatten)]
    reading: Reading,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &TraceArgs) -> Result<()> {
    let paths = Paths::new(args.files.clone()).context("name a file")?;
    let survey = Trace::open(&paths, args.shards, &args.reading, &show_progress)?.survey;
    for note in survey.notes() {
        say(format_args!("note: {note}"));
    }
    let render = if args.json { as_json } else { as_text };
    output::print(render(&survey, args.shards))
}

pub(crate) fn show_progress(rows: u64, accounts: usize) {
    output::show(|| format!("reading   {rows} rows so far, among {accounts} accounts"));
}

fn as_json(survey: &Survey, shards: u32) -> String {
    let document = json!({
        "rows": survey.rows,
        "transfers": survey.transfers,
        "skipped": survey.skip_counts(),
        "total_amount": survey.total_amount.to_string(),
        "cross_shard": survey.cross_shard,
        "shards": shards,
        "accounts": survey.accounts.len(),
        "unit": survey.unit,
        "files": survey.files.len(),
    });
    format!("{document:#}")
}

fn as_text(survey: &Survey, shards: u32) -> String {
    let percent = 100.0 * survey.cross_shard as f64 / survey.transfers as f64;
    let lines = [
        ("layout", survey.layout.clone()),
        ("files", survey.files.len().to_string()),
        ("unit", survey.unit.to_string()),
        ("rows", survey.rows.to_string()),
        ("transfers", survey.transfers.to_string()),
        ("skipped", (survey.rows - survey.transfers).to_string()),
        ("accounts", survey.accounts.len().to_string()),
        ("total amount", format!("{} wei", survey.total_amount)),
        ("shards", shards.to_string()),
        ("cross-shard", format!("{} ({percent:.1}%)", survey.cross_shard)),
    ];
    lines.map(|(name, value)| format!("{name:<14}{value}")).join("\n")
}
