//! TOML files, with errors that give the file, the line and the likely fix.

use std::borrow::Cow;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use spchain_traces::input::{decode, escape_controls, excerpt, open, read_head};
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

/// Room for a day of chaos many times over; anything larger is some other file.
const LARGEST_BYTES: u64 = 16 << 20;

/// Reads a config file. The function that comes with it finds the line of a top-level key, for a
/// later error.
///
/// Keys and enum values may differ from `T`'s in letter case and in `-` or `_`. That, and the
/// nearest valid key, need `deny_unknown_fields` on every struct of `T`, and no `flatten`.
pub(crate) fn load_toml<T: DeserializeOwned>(
    path: &Path,
) -> Result<(T, impl Fn(&str) -> Option<usize> + use<T>)> {
    let file = TomlFile::read(path)?;
    let value = file.parse()?;
    let line_of = move |key: &str| {
        let root = DeTable::parse(&file.text).ok()?;
        let found = root.get_ref().keys().find(|found| fold(found.get_ref()) == fold(key))?;
        Some(file.line_at(found.span().start).0)
    };
    Ok((value, line_of))
}

/// The candidate that `word` most likely misspells, if any is close.
pub(crate) fn nearest<'a>(word: &str, candidates: &[&'a str]) -> Option<&'a str> {
    let word = fold(word);
    let scored = candidates.iter().map(|c| (strsim::jaro_winkler(&word, &fold(c)), *c));
    scored.filter(|(score, _)| *score >= 0.6).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, c)| c)
}

fn fold(word: &str) -> String {
    word.trim().to_lowercase().replace(['-', '_', ' '], "")
}

pub(super) struct TomlFile {
    name: String,
    text: String,
    /// The file is not Unicode, so its characters outside ASCII are a guess.
    is_legacy: bool,
}

impl TomlFile {
    pub(super) fn embedded(name: &str, text: &str) -> Self {
        Self { name: name.to_owned(), text: text.to_owned(), is_legacy: false }
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let bytes = open(path)
            .and_then(|mut stream| read_head(&mut stream, LARGEST_BYTES + 1))
            .with_context(|| name.clone())?;
        ensure!(bytes.len() as u64 <= LARGEST_BYTES, "{name}: a TOML file holds at most 16 MiB");
        let text = decode(&bytes);
        let is_legacy = matches!(text, Cow::Owned(_));
        // DOS tools end a file with Ctrl-Z.
        Ok(Self { name, text: text.trim_end_matches(['\x1a', '\0']).to_owned(), is_legacy })
    }

    pub(super) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let mut root = DeTable::parse(&self.text).map_err(|error| self.syntax_error(&error))?;
        if self.is_legacy {
            self.refuse_guessed_text(root.get_mut())?;
        }
        loop {
            let error = match T::deserialize(Deserializer::from(root.clone())) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let offset = error.span().map(|span| span.start);
            let Some(unknown) = Unknown::parse(error.message()) else {
                return Err(self.error_at(offset, &plain_words(error.message())));
            };
            if !self.respell(root.get_mut(), &unknown, offset)? {
                return Err(self.error_at(offset, &unknown.describe()));
            }
        }
    }

    /// An error that gives the file, and the line that holds the byte at `offset`.
    pub(super) fn error_at(&self, offset: Option<usize>, message: &str) -> anyhow::Error {
        let message = escape_controls(message);
        match offset.map(|offset| self.line_at(offset)) {
            Some((number, line)) => {
                anyhow!("{}:{number}: {message}\n  line {number} is {}", self.name, excerpt(line))
            }
            None => anyhow!("{}: {message}", self.name),
        }
    }

    fn line_at(&self, offset: usize) -> (usize, &str) {
        let index = self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        (index + 1, self.text.lines().nth(index).unwrap_or_default().trim())
    }

    fn syntax_error(&self, error: &toml::de::Error) -> anyhow::Error {
        let offset = error.span().map(|span| span.start);
        let line = offset.and_then(|offset| self.text.lines().nth(self.line_at(offset).0 - 1));
        match line.and_then(syntax_advice) {
            Some(advice) => self.error_at(offset, &format!("{advice} ({})", error.message())),
            None => self.error_at(offset, error.message()),
        }
    }

    /// In a comment a wrong guess at the code page does no harm. In a path or a name it does.
    fn refuse_guessed_text(&self, root: &mut DeTable) -> Result<()> {
        walk(root, &mut |value| match value.get_ref().as_str() {
            Some(text) if !text.is_ascii() => Err(self.error_at(
                Some(value.span().start),
                "this value is in an unknown code page; save the file as UTF-8",
            )),
            _ => Ok(()),
        })
    }

    /// Corrects `unknown` if it is a valid word in another case. False if nothing changed.
    fn respell(
        &self,
        root: &mut DeTable,
        unknown: &Unknown,
        offset: Option<usize>,
    ) -> Result<bool> {
        let same = |word: &&&str| **word != unknown.word && fold(word) == fold(unknown.word);
        let Some(&right) = unknown.valid.iter().find(same) else { return Ok(false) };
        let mut changed = false;
        let mut rename_key = |table: &mut DeTable| {
            let Some((key, value)) = table.remove_entry(unknown.word) else { return Ok(()) };
            let twice = format!("`{}` and `{right}` are the same key; use one", unknown.word);
            ensure!(!table.contains_key(right), self.error_at(Some(key.span().start), &twice));
            table.insert(Spanned::new(key.span(), right.to_owned().into()), value);
            changed = true;
            Ok(())
        };
        if unknown.is_key {
            rename_key(root)?;
            walk(root, &mut |value| match value.get_mut() {
                DeValue::Table(table) => rename_key(table),
                _ => Ok(()),
            })?;
        } else {
            walk(root, &mut |value| {
                let is_here = Some(value.span().start) == offset;
                if is_here && value.get_ref().as_str() == Some(unknown.word) {
                    *value.get_mut() = DeValue::String(right.to_owned().into());
                    changed = true;
                }
                Ok(())
            })?;
        }
        Ok(changed)
    }
}

/// Visits every value below `table`. The parser bounds the depth.
fn walk<'i>(
    table: &mut DeTable<'i>,
    visit: &mut impl FnMut(&mut Spanned<DeValue<'i>>) -> Result<()>,
) -> Result<()> {
    let mut pending: Vec<_> = table.iter_mut().map(|(_, value)| value).collect();
    while let Some(value) = pending.pop() {
        visit(value)?;
        match value.get_mut() {
            DeValue::Table(table) => pending.extend(table.iter_mut().map(|(_, value)| value)),
            DeValue::Array(array) => pending.extend(array.iter_mut()),
            _ => {}
        }
    }
    Ok(())
}

/// An unknown key or value. Serde tells what it expected only in the text of its message.
struct Unknown<'a> {
    is_key: bool,
    word: &'a str,
    valid: Vec<&'a str>,
}

impl<'a> Unknown<'a> {
    fn parse(message: &'a str) -> Option<Self> {
        let (kind, rest) = message.strip_prefix("unknown ")?.split_once(" `")?;
        let (word, expected) = rest.rsplit_once("`, expected ")?;
        let valid = expected.split('`').skip(1).step_by(2).collect();
        ["field", "variant"].contains(&kind).then_some(Self {
            is_key: kind == "field",
            word,
            valid,
        })
    }

    fn describe(&self) -> String {
        let kind = if self.is_key { "key" } else { "value" };
        let guess = nearest(self.word, &self.valid).map(|word| format!(" did you mean `{word}`?"));
        format!(
            "unknown {kind} {};{} Valid here: {}",
            excerpt(self.word),
            guess.as_deref().unwrap_or(" nothing valid is close."),
            self.valid.join(", ")
        )
    }
}

/// Serde's message in the words of a TOML file.
fn plain_words(message: &str) -> String {
    if message == "invalid type: map, expected a sequence" {
        return "this is a list of tables: write its name in double brackets, [[like this]]".into();
    }
    message.replacen("missing field", "missing key", 1)
}

/// The likely cause of a syntax error on `line`.
fn syntax_advice(line: &str) -> Option<&'static str> {
    // Every second piece is inside quotes.
    let bare: String = line.split(['"', '\'']).step_by(2).collect();
    let bare = bare.split('#').next().unwrap_or_default();
    let decimal_comma = |w: &[u8]| w[1] == b',' && w[0].is_ascii_digit() && w[2].is_ascii_digit();
    Some(if bare.contains(';') {
        "TOML has no semicolons: write one `key = value` a line, and start a comment with #"
    } else if bare.starts_with("```") {
        "this line is a Markdown code fence: remove it, and the one at the end"
    } else if bare.contains(['“', '”', '„', '‘', '’']) {
        "TOML needs straight quotes, not typographic ones"
    } else if bare.contains(['\u{a0}', '\u{202f}', '\u{200b}', '\u{3000}', '\u{feff}']) {
        "this line holds a no-break or invisible space: type it again"
    } else if !bare.contains(['=', '[', ']', '{', '}']) {
        "this line is not `key = value`: if it is a title or a note, start it with #"
    } else if !bare.contains('[') && bare.as_bytes().windows(3).any(decimal_comma) {
        "write numbers with a decimal point and without thousands separators"
    } else if line.contains('\\') {
        "put a value with backslashes in 'single quotes'"
    } else if bare.split_once('=')?.1.contains(char::is_alphabetic) && !line.contains(['"', '\'']) {
        "put text and durations in quotes, and write true and false in lower case"
    } else {
        return None;
    })
}
