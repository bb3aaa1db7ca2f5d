//! Records of JSON: one object a line, or objects in an array or over several lines.

use std::borrow::Cow;
use std::fmt;
use std::io::{BufRead, BufReader};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::columns::Columns;
use super::record::{Bounded, Record, Records, Skip};
use super::{Reading, cell};
use crate::input::{decode, excerpt};

pub(super) struct Json {
    text: BufReader<Bounded>,
    reading: Arc<Reading>,
    /// A broken line then costs one row. Otherwise nothing after it can be trusted.
    one_a_line: bool,
    in_array: bool,
    next_line: u64,
    object: Vec<u8>,
    /// The keys of the last object. Most objects repeat them, and with them the columns.
    keys: Vec<String>,
    columns: Columns,
    cells: Vec<String>,
    /// The keys in use, from the first object that has all three.
    names: Option<String>,
    first_lack: Option<String>,
}

impl Json {
    pub(super) fn new(
        text: Bounded,
        first_line: u64,
        one_a_line: bool,
        reading: Arc<Reading>,
    ) -> Self {
        Self {
            reading,
            text: BufReader::with_capacity(1 << 16, text),
            one_a_line,
            in_array: false,
            next_line: first_line,
            object: Vec::new(),
            keys: Vec::new(),
            columns: Columns::default(),
            cells: Vec::new(),
            names: None,
            first_lack: None,
        }
    }

    /// Fills `self.object` and gives its first line.
    fn advance(&mut self) -> Result<Option<u64>> {
        loop {
            self.text.get_mut().renew();
            self.object.clear();
            let line = self.next_line;
            let Some(&first) = self.text.fill_buf()?.first() else {
                ensure!(!self.in_array, "the file ends inside its JSON array");
                return Ok(None);
            };
            if self.one_a_line {
                self.text.read_until(b'\n', &mut self.object)?;
                self.next_line += 1;
                let is_note =
                    [&b"#"[..], b"//", b"```"].iter().any(|mark| self.object.starts_with(mark));
                if !is_note && !cell::is_blank(&self.object) {
                    return Ok(Some(line));
                }
                continue;
            }
            match first {
                b'{' => {
                    let mut parser = serde_json::Deserializer::from_reader(&mut self.text);
                    let object = Box::<RawValue>::deserialize(&mut parser)
                        .context("the JSON object that starts here is broken")?;
                    self.object.extend(object.get().bytes());
                    self.next_line += object.get().matches('\n').count() as u64;
                    return Ok(Some(line));
                }
                b'\n' => self.next_line += 1,
                b'[' | b']' => self.in_array = first == b'[',
                b',' | b' ' | b'\t' | b'`' | 0x1a => {}
                _ => bail!("expected a JSON object, found {}", excerpt(&decode(&[first]))),
            }
            self.text.consume(1);
        }
    }

    /// Takes the cells out of `self.object`. False if it is not an object.
    fn split(&mut self, line: u64) -> Result<bool> {
        let text = decode(&self.object);
        let text = text.trim_matches(|c: char| c.is_whitespace() || ",\x1a\u{feff}".contains(c));
        let mut repaired = String::new();
        let parsed = serde_json::from_str(text).or_else(|_| {
            repaired = repair(text);
            serde_json::from_str(&repaired)
        });
        let Ok(Fields(fields)) = parsed else { return Ok(false) };
        if !fields.iter().map(|(key, _)| &*key.0).eq(self.keys.iter().map(String::as_str)) {
            self.keys = fields.iter().map(|(key, _)| key.0.to_string()).collect();
            let keys = || self.keys.iter().map(String::as_bytes);
            self.columns = Columns::named(keys(), &self.reading)?;
            if let Some(lack) = self.columns.lack(keys(), &self.reading) {
                self.first_lack.get_or_insert_with(|| format!("line {line} has no key for {lack}"));
            } else {
                let names = || self.columns.describe(|column| self.keys[column].as_bytes());
                self.names.get_or_insert_with(names);
            }
        }
        self.cells.resize(fields.len(), String::new());
        for column in self.columns.wanted() {
            // A number stays text, so that one past 2^53 loses no digit.
            let raw = unwrapped(fields[column].1.get());
            let text =
                raw.starts_with('"').then(|| serde_json::from_str::<Text>(raw).ok()).flatten();
            text.as_ref().map_or(raw, |text| &text.0).clone_into(&mut self.cells[column]);
        }
        Ok(true)
    }
}

impl Records for Json {
    fn next(&mut self) -> Result<Option<Record<'_>>> {
        let line = self.advance().with_context(|| format!("line {}", self.next_line))?;
        let Some(line) = line else { return Ok(None) };
        Ok(Some(match self.split(line).with_context(|| format!("line {line}"))? {
            true => self.columns.pick(line, |column| Some(self.cells[column].as_bytes())),
            false => Record { line, defect: Some(Skip::BadJson), ..Record::default() },
        }))
    }

    fn describe(&self) -> String {
        let format = if self.one_a_line { "JSON lines" } else { "JSON" };
        self.names.as_ref().map_or(format.into(), |names| format!("{format}, keys {names}"))
    }

    fn point_is_usual(&self) -> bool {
        true
    }

    fn doubt(&self) -> Option<String> {
        self.first_lack.clone().filter(|_| self.names.is_none())
    }
}

/// Some explorers give an account or a token as an object with its address inside.
fn unwrapped(raw: &str) -> &str {
    let Some(Ok(Fields(fields))) = raw.starts_with('{').then(|| serde_json::from_str(raw)) else {
        return raw;
    };
    let names = ["hash", "address", "address_hash", "id", "symbol"];
    let inner = names.iter().find_map(|name| fields.iter().find(|(key, _)| key.0 == *name));
    inner.map_or(raw, |(_, value)| value.get())
}

/// Mends what Python and people write in place of JSON. No address or amount holds these words.
fn repair(object: &str) -> String {
    let open = object.strip_suffix('}').and_then(|open| open.trim_end().strip_suffix(','));
    let object = open.map_or(object.to_owned(), |open| format!("{open}}}"));
    ["NaN", "-Infinity", "Infinity"]
        .iter()
        .fold(object, |object, word| object.replace(word, "null"))
}

/// A string, borrowed unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's keys and unparsed values, in order and with repeats.
struct Fields<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct ObjectVisitor;

        impl<'de> Visitor<'de> for ObjectVisitor {
            type Value = Fields<'de>;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Fields<'de>, A::Error> {
                let entries = std::iter::from_fn(|| object.next_entry().transpose());
                entries.collect::<Result<_, _>>().map(Fields)
            }
        }

        deserializer.deserialize_map(ObjectVisitor)
    }
}
