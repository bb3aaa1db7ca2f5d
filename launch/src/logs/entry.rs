//! One line of a log.

use std::time::SystemTime;

use serde_json::{Map, Value};

pub(super) struct Entry {
    pub(super) time: SystemTime,
    pub(super) fields: Map<String, Value>,
    /// The JSON object as it was written.
    pub(super) text: String,
}

impl Entry {
    /// `None` unless `line` is a JSON object with a timestamp.
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        let text = str::from_utf8(line).ok()?.trim();
        let fields: Map<String, Value> = serde_json::from_str(text).ok()?;
        let stamp = fields.get("timestamp")?.as_str()?;
        let time = humantime::parse_rfc3339(stamp).ok()?;
        Some(Self { time, fields, text: text.to_owned() })
    }

    /// A writer that is killed halfway through a line may go on after it when it restarts. Objects are
    /// flat, so the whole one starts at the last opening brace that a key follows.
    pub(super) fn after_torn_start(line: &[u8]) -> Option<Self> {
        let starts = (1..line.len()).rev().filter(|start| line[*start..].starts_with(b"{\""));
        // A string that ends in a brace looks the same, so a few are tried.
        starts.take(4).find_map(|start| Self::parse(&line[start..]))
    }

    pub(super) fn word(&self, key: &str) -> Option<&str> {
        self.fields.get(key)?.as_str()
    }

    /// The value of `key`, or each of them if it is a list.
    pub(super) fn values(&self, key: &str) -> &[Value] {
        match self.fields.get(key) {
            Some(Value::Array(values)) => values,
            Some(value) => std::slice::from_ref(value),
            None => &[],
        }
    }
}
