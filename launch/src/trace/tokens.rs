//! Which tokens a trace holds. Amounts of different ones cannot be added up.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::cell;
use super::record::Record;
use crate::input::{decode, excerpt};

/// More are not told apart. Two are enough to refuse a file.
const MOST_TOKENS: usize = 1000;
const LISTED: usize = 8;
const ALL: &str = "all";
/// Stands for the rows that name no token.
const NONE: &str = "none";

#[derive(Default)]
pub(super) struct Tokens {
    /// By contract, or else by symbol: the symbol, the rows, and whether they were taken.
    seen: BTreeMap<String, (String, u64, bool)>,
}

impl Tokens {
    /// Whether a row is of the chosen token. Without a choice all are.
    pub(super) fn takes(&mut self, record: &Record, choice: Option<&str>) -> bool {
        let choice = choice.filter(|choice| !choice.eq_ignore_ascii_case(ALL));
        if record.token.iter().all(|cell| cell.is_empty())
            && choice.is_none()
            && let Some(none) = self.seen.get_mut(NONE)
        {
            none.1 += 1;
            return true;
        }
        let [mut contract, mut symbol] = record.token.map(|cell| match cell::is_missing(cell) {
            true => String::new(),
            false => cell::trim(&decode(cell)).chars().take(100).collect(),
        });
        // An explorer names there the contract that a transfer of ether creates.
        if symbol.is_empty() && (contract.is_empty() || record.token[0] == record.to) {
            (contract, symbol) = (String::new(), NONE.to_owned());
        }
        let is_taken = choice.is_none_or(|choice| {
            [&contract, &symbol].iter().any(|name| name.eq_ignore_ascii_case(choice))
        });
        let key = if contract.is_empty() { &symbol } else { &contract }.to_lowercase();
        let room = MOST_TOKENS + if is_taken { MOST_TOKENS } else { 0 };
        if self.seen.len() < room || self.seen.contains_key(&key) {
            self.seen.entry(key).or_insert((symbol, 0, is_taken)).1 += 1;
        }
        is_taken
    }

    /// Fails unless the rows taken are of one token, or all were asked for. Returns a note.
    pub(super) fn conclude(&self, choice: Option<&str>) -> Result<Option<String>> {
        let taken = self.seen.values().filter(|(.., is_taken)| *is_taken).count();
        match (choice, taken) {
            (Some(all), 2..) if all.eq_ignore_ascii_case(ALL) => {
                Ok(Some(format!("the amounts of {taken} tokens are added up: {}", self.list(true))))
            }
            (_, 2..) => bail!(
                "it holds {taken} tokens, whose amounts cannot be added up: {}. Pick one with \
                 --trace-token SYMBOL or CONTRACT, or give --trace-token all",
                self.list(true)
            ),
            (Some(choice), 0) if !choice.eq_ignore_ascii_case(ALL) => {
                match self.seen.keys().all(|key| key == NONE) {
                    true => bail!("--trace-token: no column names a token"),
                    false => {
                        bail!("it has no token {}, only {}", excerpt(choice), self.list(false))
                    }
                }
            }
            (_, 1) if self.seen.keys().any(|key| key != NONE) => {
                Ok(Some(format!("the token is {}", self.list(true))))
            }
            _ => Ok(None),
        }
    }

    /// Those with the most rows first.
    fn list(&self, taken: bool) -> String {
        let mut all: Vec<_> = self.seen.iter().filter(|(_, token)| token.2 == taken).collect();
        all.sort_by_key(|(_, (_, rows, _))| std::cmp::Reverse(*rows));
        let describe = |(key, (symbol, rows, _)): &(&String, &(String, u64, bool))| {
            let rows = format!("{rows} {}", if *rows == 1 { "row" } else { "rows" });
            match symbol.is_empty() || symbol.to_lowercase() == **key {
                true => {
                    format!("{} ({rows})", excerpt(if symbol.is_empty() { key } else { symbol }))
                }
                false => format!("{} at {} ({rows})", excerpt(symbol), excerpt(key)),
            }
        };
        let more = (all.len() > LISTED).then(|| "and more".to_owned());
        Vec::from_iter(all.iter().take(LISTED).map(describe).chain(more)).join(", ")
    }
}
