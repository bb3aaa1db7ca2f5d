//! How a line is printed.

use std::io::{self, Write};

use clap::builder::styling::{AnsiColor, Style as Ansi};
use serde_json::Value;

use super::entry::Entry;
use crate::input::escape_controls;

#[derive(Clone, Copy)]
pub(super) enum Style {
    Json,
    Text { colour: bool },
}

/// Printed in fixed columns, without their keys.
const LEADING: [&str; 3] = ["timestamp", "level", "event"];
/// Printed next and always in this order, so that the eye finds them.
const PLACE: [&str; 7] = ["host", "node", "actor", "shard", "epoch", "height", "slot"];
/// A block's list of transfers would fill the screen.
const LISTED: usize = 3;

pub(super) fn write(output: &mut impl Write, entry: &Entry, style: Style) -> io::Result<()> {
    let Style::Text { colour } = style else { return writeln!(output, "{}", entry.text) };
    let paint = |style: Ansi| if colour { style } else { Ansi::new() };
    let word = |key| escape_controls(entry.word(key).unwrap_or("-"));
    let (level, event) = (word("level").to_uppercase(), word("event"));
    let tone = paint(match level.as_str() {
        "ERROR" => AnsiColor::Red.on_default().bold(),
        "WARN" => AnsiColor::Yellow.on_default(),
        "INFO" => AnsiColor::Green.on_default(),
        _ => Ansi::new().dimmed(),
    });
    let (dim, bold) = (paint(Ansi::new().dimmed()), paint(Ansi::new().bold()));
    let time = humantime::format_rfc3339_millis(entry.time);
    let mut line = format!("{dim}{time}{dim:#} {tone}{level:<5}{tone:#} {bold}{event}{bold:#}");
    line += &" ".repeat(20_usize.saturating_sub(event.len()));

    let place = PLACE.iter().filter_map(|key| entry.fields.get_key_value(*key));
    let is_other = |key: &str| !LEADING.contains(&key) && !PLACE.contains(&key);
    for (key, value) in place.chain(entry.fields.iter().filter(|(key, _)| is_other(key))) {
        let (key, value) = (escape_controls(key), escape_controls(&show(value)));
        line += &format!(" {dim}{key}={dim:#}{value}");
    }
    writeln!(output, "{}", line.trim_end())
}

fn show(value: &Value) -> String {
    let needs_quotes = |c: char| c.is_whitespace() || "\"=\\".contains(c);
    match value {
        Value::String(text) if !text.is_empty() && !text.contains(needs_quotes) => text.clone(),
        Value::Array(values) => {
            let mut shown: Vec<_> = values.iter().take(LISTED).map(show).collect();
            if values.len() > LISTED {
                shown.push(format!("+{}", values.len() - LISTED));
            }
            format!("[{}]", shown.join(","))
        }
        other => other.to_string(),
    }
}
