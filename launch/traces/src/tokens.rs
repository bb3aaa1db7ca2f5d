//! Which tokens a trace holds. Amounts of different ones cannot be added up.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::record::{Claim, Record};
use super::{Reading, cell};
use crate::input::{decode, excerpt};

/// More are not told apart. Two are enough to refuse a file.
const MOST_TOKENS: usize = 1000;
const LISTED: usize = 8;
const ALL: &str = "all";
/// Stands for the rows that name no token.
const NONE: &str = "none";

#[derive(Default)]
pub(crate) struct Tokens {
    /// By contract and symbol. Only all of its rows tell whether a contract is a token.
    named: BTreeMap<(String, String), Token>,
    /// At the end: by contract, or else by symbol.
    seen: BTreeMap<String, Token>,
}

#[derive(Default)]
struct Token {
    symbol: String,
    claim: Claim,
    rows: u64,
    /// Those in which the contract may be just the sender or the recipient again.
    party_rows: u64,
    is_taken: bool,
}

/// The one token that is asked for.
pub(crate) fn choice(reading: &Reading) -> Option<&str> {
    reading.token.as_deref().filter(|choice| !choice.eq_ignore_ascii_case(ALL))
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
    pub(crate) fn takes(&mut self, record: &Record, reading: &Reading) -> bool {
        // Most traces name no token.
        if record.token[0].is_empty()
            && record.token[1].is_empty()
            && reading.token.is_none()
            && let Some(mut none) = self.named.first_entry()
            && none.key().0.is_empty()
            && none.key().1.is_empty()
        {
            none.get_mut().rows += 1;
            return true;
        }
        let [mut contract, symbol] = record.token.each_ref().map(|cell| name(cell));
        let (choice, claim) = (choice(reading), record.claim);
        let is_chosen = |name: &str| {
            choice.is_some_and(|choice| name.eq_ignore_ascii_case(&self::name(choice.as_bytes())))
        };
        if reading.as_released && symbol.is_empty() && record.token[0] == record.to {
            contract.clear();
        }
        let is = |party: &[u8]| !contract.is_empty() && name(party) == contract;
        let is_party = !is_chosen(&contract)
            && match claim {
                Claim::Token => false,
                Claim::Created => choice.is_none() && symbol.is_empty() && is(&record.to),
                Claim::Likely | Claim::Owner => is(&record.from) || is(&record.to),
            };
        let is_none = symbol.is_empty() && (contract.is_empty() || is_party);
        let is_taken = choice.is_none_or(|choice| match is_none {
            true => choice.eq_ignore_ascii_case(NONE),
            false => [&contract, &symbol].iter().any(|name| !name.is_empty() && is_chosen(name)),
        });
        let mut key = (contract.to_lowercase(), symbol.to_lowercase());
        let has_room =
            |named: &BTreeMap<_, _>, key: &_, most| named.len() < most || named.contains_key(key);
        if is_party && !has_room(&self.named, &key, MOST_TOKENS) {
            key.0.clear();
        }
        let mut rows = 1;
        if record.missed > 0
            && let Some(none) = self.named.get_mut(&Default::default())
        {
            rows += record.missed.min(none.rows);
            none.rows -= rows - 1;
        }
        if has_room(&self.named, &key, if is_taken { 2 * MOST_TOKENS } else { MOST_TOKENS }) {
            let token =
                self.named.entry(key).or_insert(Token { symbol, claim, ..Token::default() });
            token.rows += rows;
            token.party_rows += u64::from(is_party);
            token.is_taken |= is_taken;
        }
        is_taken
    }

    /// Fills `seen`, and gives a contract that proved to be no token.
    fn sort_out(&mut self) -> Option<String> {
        let mut sums = BTreeMap::<String, (u64, u64)>::new();
        for ((contract, _), token) in &self.named {
            let (rows, party_rows) = sums.entry(contract.clone()).or_default();
            (*rows, *party_rows) = (*rows + token.rows, *party_rows + token.party_rows);
        }
        let (has_ether, mut account) = (self.named.contains_key(&Default::default()), None);
        for ((contract, symbol), token) in std::mem::take(&mut self.named) {
            let (rows, party_rows) = sums[&contract];
            let is_account = match token.claim {
                Claim::Owner => 2 * party_rows > rows,
                claim => party_rows == rows && (has_ether || claim != Claim::Created),
            };
            let key = match (is_account || contract.is_empty(), symbol.is_empty()) {
                (false, _) => contract.clone(),
                (true, false) => symbol,
                (true, true) => NONE.to_owned(),
            };
            account = account.or((is_account && !contract.is_empty()).then_some(contract));
            if token.rows > 0 {
                let all = self.seen.entry(key).or_default();
                (all.rows, all.is_taken) = (all.rows + token.rows, all.is_taken || token.is_taken);
                if all.symbol.is_empty() {
                    all.symbol = token.symbol;
                }
            }
        }
        account
    }

    /// Fails unless the rows taken are of one token, or all were asked for. Returns a note.
    pub(crate) fn conclude(mut self, choice: Option<&str>) -> Result<Option<String>> {
        let account = self.sort_out();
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
            _ => Ok(account.map(|address| {
                format!("an address that sends or receives its rows, such as {address}, is read as an account, not as a token")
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
