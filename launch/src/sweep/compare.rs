//! `cluster compare`: finished runs side by side.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::plot::{COLOURS, document, escape};
use crate::config::Length;
use crate::folder::{self, RUN, SERIES, SETTINGS, SUMMARY};
use crate::input::{self, escape_controls};
use crate::output::{self, cell, say};

/// The name of each figure, and its place in a summary.
const FIGURES: [(&str, &str); 18] = [
    ("mode", "/mode"),
    ("verdict", "/verdict"),
    ("cut_short", "/cut_short"),
    ("limit", "/limit"),
    ("throughput_tps", "/throughput_tps"),
    ("latency_mean_ms", "/latency_ms/completed/mean"),
    ("latency_p50_ms", "/latency_ms/completed/p50"),
    ("latency_p99_ms", "/latency_ms/completed/p99"),
    ("debit_mean_ms", "/latency_ms/debited/mean"),
    ("completed", "/transfers/completed"),
    ("cross_shard", "/transfers/cross_shard"),
    ("held_back", "/transfers/held_back"),
    ("slots_final", "/slots/final"),
    ("slots_skipped", "/slots/skipped"),
    ("epochs", "/epochs/completed"),
    ("faults", "/faults/injected"),
    ("cpu_seconds", "/resources/cpu_seconds"),
    ("peak_memory_bytes", "/resources/peak_memory_bytes"),
];
/// What a summary tells of the settings, for a run that has no file of them.
const SETUP: [&str; 6] = ["nodes", "shards", "processes", "seed", "rate", "workload"];
/// Transfers complete a block at a time, so a rate is drawn as the mean of so many steps.
const SMOOTHED_STEPS: usize = 5;

#[derive(clap::Args)]
pub(crate) struct CompareArgs {
    /// The folders of two to six finished runs, live or simulated
    #[arg(value_name = "DIR", required = true, num_args = 2..=COLOURS.len(), value_hint = clap::ValueHint::DirPath)]
    dirs: Vec<PathBuf>,
    /// Where the page with the plots goes [default: compare.html in the last run's folder]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    out: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

struct Run {
    name: String,
    summary: Value,
    settings: Map<String, Value>,
    steps: Vec<Step>,
}

#[derive(Deserialize)]
struct Step {
    at_seconds: f64,
    step_seconds: f64,
    completed: f64,
    pending: f64,
    latency_mean_ms: Option<f64>,
}

impl Run {
    fn read(dir: &Path) -> Result<Self> {
        let name = escape_controls(&dir.to_string_lossy());
        ensure!(dir.join(SUMMARY).exists(), "{name} has no {SUMMARY}; is it a run that has ended?");
        let mut summary: Value = folder::read_json(&dir.join(SUMMARY))?;
        let mut settings = Map::from_iter(SETUP.map(|key| (key.to_owned(), summary[key].clone())));
        if dir.join(SETTINGS).exists() {
            settings.extend(folder::read_json::<Map<_, _>>(&dir.join(SETTINGS))?);
        } else if dir.join(RUN).exists() {
            let run: Value = folder::read_json(&dir.join(RUN))?;
            settings.extend(run["settings"].as_object().cloned().unwrap_or_default());
        }
        if let Some(cause) = cut_short(&summary, &settings) {
            say(format_args!(
                "warning: {name} was cut short, so its figures are left out: {cause}"
            ));
            let verdict = Some(&summary["verdict"]).filter(|it| *it == "violation");
            let verdict = verdict.cloned().unwrap_or("cut-short".into());
            summary = json!({"mode": summary["mode"], "verdict": verdict, "cut_short": cause});
        }
        folder::check(&dir.join(SERIES))?;
        let steps = input::open(&dir.join(SERIES)).and_then(|text| {
            Ok(csv::Reader::from_reader(text).into_deserialize().collect::<Result<_, _>>()?)
        });
        Ok(Self {
            steps: steps.with_context(|| format!("{name}/{SERIES}"))?,
            name,
            summary,
            settings,
        })
    }
}

/// The first two releases did not say so. There it shows in a synthetic load that ended early.
fn cut_short(summary: &Value, settings: &Map<String, Value>) -> Option<String> {
    if let Some(cause) = summary["cut_short"].as_str() {
        return Some(escape_controls(cause));
    }
    let Ok(Length::For(asked)) = settings.get("duration")?.as_str()?.parse() else { return None };
    let seconds = summary["load_seconds"].as_f64()?;
    (!settings.contains_key("trace") && seconds + 0.01 < asked.as_secs_f64())
        .then(|| format!("its load ended after {seconds:.1} s"))
}

/// A long list ends in a hash, so that two which differ still look so.
fn short_cell(value: &Value) -> String {
    let text = cell(value);
    match text.char_indices().nth(40).filter(|_| value.is_array()) {
        Some((end, _)) => {
            format!("{}… #{}", &text[..end], &blake3::hash(text.as_bytes()).to_hex()[..6])
        }
        None => text,
    }
}

pub(crate) fn run(args: &CompareArgs) -> Result<()> {
    let runs = args.dirs.iter().map(|dir| Run::read(dir)).collect::<Result<Vec<_>>>()?;
    let across = |value: &dyn Fn(&Run) -> Option<&Value>| {
        Vec::from_iter(runs.iter().map(|run| value(run).cloned().unwrap_or_default()))
    };
    let mut figures =
        Vec::from(FIGURES.map(|(name, path)| (name, across(&|run| run.summary.pointer(path)))));
    figures.retain(|(_, values)| !values.iter().all(Value::is_null));
    let keys =
        std::collections::BTreeSet::from_iter(runs.iter().flat_map(|run| run.settings.keys()));
    let mut settings = Vec::from_iter(
        keys.into_iter().map(|key| (key.as_str(), across(&|run| run.settings.get(key)))),
    );
    settings.retain(|(_, values)| values.iter().any(|value| *value != values[0]));

    let names = Vec::from_iter(runs.iter().map(|run| json!(run.name)));
    let heads = [("figure", &figures), ("differing setting", &settings)];
    let tables = heads.map(|(title, rows)| {
        let line = |(name, values): &(&str, Vec<Value>)| {
            Vec::from_iter([escape_controls(name)].into_iter().chain(values.iter().map(short_cell)))
        };
        Vec::from_iter([(title, names.clone())].iter().chain(rows).map(line))
    });
    let out =
        args.out.clone().unwrap_or_else(|| args.dirs[args.dirs.len() - 1].join("compare.html"));
    let written = fs::write(&out, page(&runs, &tables));
    match written.with_context(|| format!("cannot write {}", out.display())) {
        Ok(()) => say(format_args!("the plots are in {}", out.display())),
        Err(error) if args.out.is_none() => {
            say(format_args!("warning: {error:#}; give --out for the plots"))
        }
        Err(error) => return Err(error),
    }
    if args.json {
        let object = |rows: &[(&str, Vec<Value>)]| {
            Map::from_iter(rows.iter().map(|(name, values)| (name.to_string(), json!(values))))
        };
        return output::print(format!(
            "{:#}",
            json!({"runs": names, "figures": object(&figures), "settings": object(&settings)})
        ));
    }
    let width = |column: usize| {
        tables.iter().flatten().map(|row| row[column].chars().count()).max().unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().enumerate().map(|(column, text)| format!("{text:<0$}", width(column) + 2));
        String::from_iter(cells).trim_end().to_owned()
    };
    output::print(
        tables
            .each_ref()
            .map(|table| Vec::from_iter(table.iter().map(line)).join("\n"))
            .join("\n\n"),
    )
}

fn page(runs: &[Run], tables: &[Vec<Vec<String>>]) -> String {
    let mut body = String::from("<p>");
    for (run, colour) in runs.iter().zip(COLOURS) {
        let mode = if run.summary["mode"] == "sim" { "simulated" } else { "live" };
        let cut = if run.summary["cut_short"].is_null() { "" } else { ", cut short" };
        _ = write!(
            body,
            "<span><b style=\"color:{colour}\">■</b> {} ({mode}{cut})</span>",
            escape(&run.name)
        );
    }
    body += "</p>";
    body += &lines("Completed transfers a second", runs, |steps| {
        let near = &steps[steps.len().saturating_sub(SMOOTHED_STEPS)..];
        Some(
            near.iter().map(|step| step.completed / step.step_seconds).sum::<f64>()
                / near.len() as f64,
        )
    });
    body += &lines("Mean latency to the credit, ms", runs, |steps| steps.last()?.latency_mean_ms);
    body += &lines("Pending transfers", runs, |steps| Some(steps.last()?.pending));
    for table in tables {
        body += "<table cellpadding=\"4\">";
        for (index, row) in table.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            body += "<tr>";
            row.iter().for_each(|text| {
                _ = write!(body, "<{tag} align=\"left\">{}</{tag}>", escape(text))
            });
        }
        body += "</table><br>";
    }
    document("comparison", &body)
}

/// One line for each run. `value` gets the steps up to each.
fn lines(title: &str, runs: &[Run], value: impl Fn(&[Step]) -> Option<f64>) -> String {
    let (left, width, height) = (50.0, 360.0, 180.0);
    let points = |run: &Run| {
        let point = |(index, step): (usize, &Step)| {
            Some((step.at_seconds + step.step_seconds, value(&run.steps[..=index])?))
        };
        Vec::from_iter(run.steps.iter().enumerate().filter_map(point))
    };
    let all = Vec::from_iter(runs.iter().map(points));
    let (end, top) =
        all.iter().flatten().fold((1.0, 1.0), |(end, top), (x, y)| (x.max(end), y.max(top)));
    let mut shapes = String::new();
    for part in [0.0, 0.5, 1.0] {
        let (x, y) = (left + width * part, 10.0 + height * (1.0 - part));
        _ = write!(
            shapes,
            "<path d=\"M{left},{y}h{width}\" stroke=\"#ddd\"/><text x=\"24\" y=\"{y}\" dy=\"4\">{:.0}</text>\
             <text x=\"{x}\" y=\"{}\">{:.0} s</text>",
            top * part,
            height + 26.0,
            end * part
        );
    }
    for (points, colour) in all.iter().zip(COLOURS) {
        let place = |(x, y): &(f64, f64)| {
            format!("{:.1},{:.1} ", left + width * x / end, 10.0 + height * (1.0 - y / top))
        };
        let points = String::from_iter(points.iter().map(place));
        _ = write!(
            shapes,
            "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"2\"/>"
        );
    }
    format!(
        "<figure><figcaption><b>{title}</b></figcaption><svg role=\"img\" width=\"430\" viewBox=\"0 0 430 212\">{shapes}</svg></figure>"
    )
}
