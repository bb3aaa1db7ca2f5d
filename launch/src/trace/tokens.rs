//! Which tokens a trace holds. Amounts of different ones cannot be added up.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::cell;
use super::columns::Claim;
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
    /// By contract, or else by symbol.
    seen: BTreeMap<String, Token>,
    /// Whether rows leave empty the column in which an explorer also names new contracts.
    has_ether: bool,
}

#[derive(Default)]
struct Token {
    symbol: String,
    rows: u64,
    is_taken: bool,
    /// Whether any of its rows could not be the creation of that contract.
    is_certain: bool,
}

/// An address in one spelling, or other text. Empty if the cell is.
fn name(cell: &[u8]) -> String {
    if cell.is_empty() || cell::is_missing(cell) {
        return String::new();
    }
    let text = || cell::trim(&decode(cell)).chars().take(100).collect();
    cell::address(cell).map_or_else(text, |address| format!("0x{}", hex::encode(address)))
}

impl Tokens {
    /// Whether a row is of the chosen token. Without a choice all are.
    pub(super) fn takes(&mut self, record: &Record, choice: Option<&str>) -> bool {
        let choice = choice.filter(|choice| !choice.eq_ignore_ascii_case(ALL));
        let [mut contract, mut symbol] = record.token.each_ref().map(|cell| name(cell));
        let is_chosen = |name: &str| {
            choice.is_some_and(|choice| name.eq_ignore_ascii_case(&self::name(choice.as_bytes())))
        };
        let is = |party: &[u8]| !contract.is_empty() && name(party) == contract;
        let may_be_new = record.claim == Claim::Created && symbol.is_empty() && is(&record.to);
        let is_owner = record.claim == Claim::Owner && (is(&record.from) || is(&record.to));
        if is_owner && !self.seen.contains_key(&contract) && !is_chosen(&contract) {
            contract.clear();
        }
        let is_none = contract.is_empty() && symbol.is_empty();
        let is_taken = choice.is_none_or(|choice| match is_none {
            true => choice.eq_ignore_ascii_case(NONE),
            false => [&contract, &symbol].iter().any(|name| !name.is_empty() && is_chosen(name)),
        });
        if is_none {
            self.has_ether |= record.claim == Claim::Created;
            if let Some(none) = self.seen.get_mut(NONE) {
                none.rows += 1;
                return is_taken;
            }
            symbol = NONE.to_owned();
        }
        let key = if contract.is_empty() { &symbol } else { &contract }.to_lowercase();
        let is_certain = choice.is_some() || !may_be_new;
        let room = MOST_TOKENS + if is_taken && is_certain { MOST_TOKENS } else { 0 };
        if self.seen.len() < room || self.seen.contains_key(&key) {
            let token =
                self.seen.entry(key).or_insert(Token { symbol, is_taken, ..Token::default() });
            token.rows += 1;
            token.is_certain |= is_certain;
        }
        is_taken
    }

    /// Fails unless the rows taken are of one token, or all were asked for. Returns a note.
    pub(super) fn conclude(mut self, choice: Option<&str>) -> Result<Option<String>> {
        let is_new = |_: &String, token: &mut Token| self.has_ether && !token.is_certain;
        let created = self.seen.extract_if(.., is_new).next().map(|(key, _)| key);
        self.seen.retain(|key, token| !is_new(key, token));
        let taken = self.seen.values().filter(|token| token.is_taken).count();
        match (choice, taken) {
            (Some(all), 2..) if all.eq_ignore_ascii_case(ALL) => {
                Ok(Some(format!("the amounts of {taken} tokens are added up: {}", self.list(true))))
            }
            (_, 2..) => bail!(
                "it holds {taken} tokens, whose amounts cannot be added up: {}. Pick one with \
                 --trace-token SYMBOL or CONTRACT, or give --trace-token all",
                self.list(true)
            ),
            (Some(choice), 0) if !choice.eq_ignore_ascii_case(ALL) && !self.seen.is_empty() => {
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
            _ => Ok(created.map(|contract| {
                format!("a contract that only receives, such as {contract}, is read as new, not as a token")
            })),
        }
    }

    /// Those with the most rows first.
    fn list(&self, taken: bool) -> String {
        let mut all: Vec<_> =
            self.seen.iter().filter(|(_, token)| token.is_taken == taken).collect();
        all.sort_by_key(|(_, token)| std::cmp::Reverse(token.rows));
        let describe = |(key, Token { symbol, rows, .. }): &(&String, &Token)| {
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
