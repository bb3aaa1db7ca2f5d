//! `sweep.html`: grouped bars for each study, in one file with no script; and each plot as SVG.

use super::results::{Row, cell};

/// A title, and the columns that it sets side by side with their names in the legend.
const CHARTS: [(&str, &[(&str, &str)]); 6] = [
    ("Completed transfers a second", &[("throughput_tps", ""), ("paper_throughput_tps", PAPER)]),
    (
        "Mean latency, ms",
        &[
            ("latency_mean_ms", "to the credit"),
            ("debit_mean_ms", "to the debit"),
            ("paper_latency_mean_ms", PAPER),
        ],
    ),
    (
        "Digest delay, ms",
        &[("digest_mean_ms", "mean"), ("digest_delta_ms", DELTA), ("paper_digest_delta_ms", PAPER)],
    ),
    (
        "Body delay, ms",
        &[("body_mean_ms", "mean"), ("body_delta_ms", DELTA), ("paper_body_delta_ms", PAPER)],
    ),
    (
        "Vote delay, ms",
        &[("vote_mean_ms", "mean"), ("vote_delta_ms", DELTA), ("paper_vote_delta_ms", PAPER)],
    ),
    (
        "Proof bytes per receipt",
        &[
            ("proof_bytes_batched", "one proof a batch"),
            ("proof_bytes_single", "one path each, computed"),
        ],
    ),
];
const PAPER: &str = "the paper, measured on 32 machines";
const DELTA: &str = "Δ = max + σ";
pub(super) const COLOURS: [&str; 6] =
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"];
const BAR: f64 = 44.0;
const HEIGHT: f64 = 170.0;
/// Of a line of text, and about that of a letter.
const LINE: f64 = 16.0;
const LETTER: f64 = 6.5;

pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn distinct(rows: &[&Row], column: &str) -> Vec<String> {
    let mut values = Vec::new();
    for value in rows.iter().map(|row| cell(row, column)) {
        if !values.contains(&value) {
            values.push(value);
        }
    }
    values
}

/// Each study's throughput and latency, with their files' names.
pub(super) fn pictures(rows: &[Row]) -> Vec<(String, String)> {
    let (all, mut files) = (Vec::from_iter(rows), Vec::new());
    for study in distinct(&all, "study") {
        let rows: Vec<_> = rows.iter().filter(|row| cell(row, "study") == study).collect();
        let stem = study.to_lowercase().replace(|one: char| !one.is_ascii_alphanumeric(), "-");
        for (name, (title, columns)) in ["throughput", "latency"].into_iter().zip(CHARTS) {
            files.extend(
                chart(title, columns, &rows).map(|svg| (format!("{stem}-{name}.svg"), svg + "\n")),
            );
        }
    }
    files
}

pub(super) fn page(rows: &[Row]) -> String {
    let all: Vec<_> = rows.iter().collect();
    let mut body = String::from("<p>Every figure is in sweep.csv.</p>");
    for study in distinct(&all, "study") {
        let rows: Vec<_> = rows.iter().filter(|row| cell(row, "study") == study).collect();
        body += &format!("<h2>By {}</h2>", escape(&study));
        let charts = CHARTS.iter().filter_map(|(title, columns)| chart(title, columns, &rows));
        body.extend(charts.map(|svg| format!("<figure>{svg}</figure>")));
        for row in rows.iter().filter(|row| row["verdict"] != "pass") {
            let words = ["x", "series", "verdict", "reason"].map(|column| cell(row, column));
            body += &format!("<p><b>Failed:</b> {}</p>", escape(&words.join(" ")));
        }
    }
    document("sweep", &body)
}

pub(super) fn document(title: &str, body: &str) -> String {
    format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><title>SP-Chain {title}</title>\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <style>body{{font:15px system-ui;margin:2em}}figure{{display:inline-block;margin:0 2em 2em 0;vertical-align:top}}\
         svg{{max-width:100%}}svg:not(.bars) text{{font-size:11px;text-anchor:middle}}span{{margin-right:1em;font-size:13px}}</style>\
         <h1>SP-Chain {title}</h1>{body}</html>\n"
    )
}

/// `None` if no run has any of these figures.
fn chart(title: &str, columns: &[(&str, &str)], rows: &[&Row]) -> Option<String> {
    let (xs, mut lines) = (distinct(rows, "x"), Vec::new());
    let mode = if rows.first()?["mode"] == "sim" { "simulated" } else { "live" };
    for series in distinct(rows, "series") {
        for (column, name) in columns {
            let bar = |x: &String| {
                let row = rows
                    .iter()
                    .find(|row| cell(row, "x") == *x && cell(row, "series") == series)?;
                Some((
                    row[*column].as_f64()?,
                    *column == "throughput_tps" && row["limit"] == "load",
                ))
            };
            let bars: Vec<_> = xs.iter().map(bar).collect();
            let label =
                if *name == PAPER { PAPER.to_owned() } else { format!("{mode} {name} {series}") };
            lines.extend(bars.iter().any(Option::is_some).then_some((label, bars)));
        }
    }
    let values = lines.iter().flat_map(|(_, bars)| bars).flatten().map(|(value, _)| *value);
    let highest = values.reduce(f64::max)?.max(1.0);
    let longest = xs.iter().map(|x| x.chars().count()).max()? as f64;
    let group = (BAR * lines.len() as f64).max(LETTER * longest).max(64.0) + 16.0;
    let title = format!("{title}, by {}", cell(rows[0], "study"));
    let is_marked =
        lines.iter().flat_map(|(_, bars)| bars).flatten().any(|(_, is_marked)| *is_marked);
    let footnote = if is_marked { "* The offered load was the limit." } else { "" };
    let (mut shapes, mut legend) = (String::new(), String::new());
    for (line, (label, bars)) in lines.iter().enumerate() {
        let colour = if label == PAPER { "#888" } else { COLOURS[line % COLOURS.len()] };
        legend += &format!(
            "<text x=\"8\" y=\"{}\"><tspan fill=\"{colour}\">■</tspan> {}</text>",
            LINE * (line as f64 + 2.3),
            escape(label.trim_end())
        );
        for (place, bar) in bars.iter().enumerate() {
            let Some((value, load_limited)) = bar else { continue };
            let middle =
                group * (place as f64 + 0.5) + BAR * (line as f64 + 0.5 - lines.len() as f64 / 2.0);
            let (height, left, width) = (HEIGHT * value / highest, middle - BAR / 2.0, BAR - 2.0);
            let (top, mark) = (16.0 + HEIGHT - height, if *load_limited { "*" } else { "" });
            shapes += &format!(
                "<rect x=\"{left}\" y=\"{top:.1}\" width=\"{width}\" height=\"{height:.1}\" fill=\"{colour}\"/>\
                 <text x=\"{middle}\" y=\"{top:.1}\" dy=\"-4\">{value:.0}{mark}</text>"
            );
        }
    }
    for (place, x) in xs.iter().enumerate() {
        let (middle, bottom) = (group * (place as f64 + 0.5), HEIGHT + 32.0);
        shapes += &format!("<text x=\"{middle}\" y=\"{bottom}\">{}</text>", escape(x));
    }
    let (above, title) = (LINE * (lines.len() as f64 + 2.0), escape(&title));
    let (width, height) = ((group * xs.len() as f64).max(380.0), above + HEIGHT + 40.0 + LINE);
    Some(format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" width=\"{width}\" viewBox=\"0 0 {width} {height}\" \
         font-family=\"sans-serif\" font-size=\"11\" class=\"bars\"><title>{title}</title>\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\
         <text x=\"8\" y=\"18\" font-weight=\"bold\">{title}</text>{legend}\
         <g transform=\"translate(0 {above})\" text-anchor=\"middle\">{shapes}</g>\
         <text x=\"8\" y=\"{height}\" dy=\"-6\">{footnote}</text></svg>"
    ))
}
