//! The account of all that a reader passes over.

use std::collections::{BTreeMap, BTreeSet};

use crate::input::{decode, excerpt};

const MOST_EXAMPLES: usize = 4;
const MOST_KINDS: usize = 32;
const UNREAD: &str =
    "passed over more columns of addresses; if one is the token, call it `token_address`";

/// Things of one kind: how many, and where the first is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub(crate) count: u64,
    first_file: usize,
    /// 0 for what has no line, such as a sheet.
    pub(crate) first_line: u64,
    examples: Vec<String>,
}

impl Tally {
    pub(crate) fn add(&mut self, count: u64, (file, line): (usize, u64), text: &[u8]) {
        if self.count == 0 {
            (self.first_file, self.first_line) = (file, line);
        }
        self.count += count;
        if self.examples.len() < MOST_EXAMPLES && !text.is_empty() {
            let example = excerpt(decode(text).trim());
            if !self.examples.contains(&example) {
                self.examples.push(example);
            }
        }
    }

    /// As in ", first on line 2 of a.csv: `Total`".
    pub(crate) fn place(&self, files: &[String]) -> String {
        let first = if self.count > 1 { "first " } else { "" };
        let place = match (self.first_line, files) {
            (0, _) => String::new(),
            (line, [_]) => format!(", {first}on line {line}"),
            (line, _) => format!(", {first}on line {line} of {}", files[self.first_file]),
        };
        if self.examples.is_empty() { place } else { place + ": " + &self.examples.join(", ") }
    }
}

/// What is no row, or is read only with a doubt, by the words that start its note.
#[derive(Clone, Debug, Default)]
pub(crate) struct Remarks {
    /// The one that is being read.
    pub(crate) file: usize,
    kinds: BTreeMap<String, Tally>,
    unread: BTreeSet<Vec<u8>>,
}

impl Remarks {
    pub(crate) fn add(&mut self, kind: &str, count: u64, line: u64, text: &[u8]) {
        let has_room = self.kinds.len() < MOST_KINDS || self.kinds.contains_key(kind);
        let kind = if has_room { kind } else { "more remarks of these kinds" };
        self.kinds.entry(kind.to_owned()).or_default().add(count, (self.file, line), text);
    }

    /// Names a column once, however many rows and files have an address in it.
    pub(crate) fn add_unread(&mut self, name: &[u8]) {
        if self.unread.len() < MOST_KINDS && !self.unread.contains(name) {
            self.unread.insert(name.to_vec());
            self.add(UNREAD, 1, 0, name);
        }
    }

    pub(crate) fn notes(&self, files: &[String]) -> impl Iterator<Item = String> {
        let note =
            |(kind, tally): (_, &Tally)| format!("{kind} ({}){}", tally.count, tally.place(files));
        self.kinds.iter().map(note)
    }
}
