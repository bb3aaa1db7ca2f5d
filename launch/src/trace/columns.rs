//! Which columns hold a transfer, by their names.

use anyhow::{Result, bail};

use super::amount::Unit;
use super::record::Record;
use crate::input::{decode, excerpt};

// Folded names, the best first: a table with both `value` and `amount` is read by `value`.
const FROM: &[&str] =
    &["fromaddress", "from", "fromaddr", "addressfrom", "txfrom", "senderaddress", "sender"];
const TO: &[&str] = &[
    "toaddress",
    "to",
    "toaddr",
    "addressto",
    "txto",
    "recipientaddress",
    "recipient",
    "receiveraddress",
    "receiver",
];
const AMOUNT: &[&str] = &["value", "amount", "txvalue", "tokenvalue", "quantity"];

/// As many as a spreadsheet has. It bounds the work on a row of nothing but separators.
const MOST_COLUMNS: usize = 16_384;

/// Positions from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Columns {
    pub(super) from: Option<usize>,
    pub(super) to: Option<usize>,
    pub(super) amounts: [Option<usize>; 2],
    pub(super) unit: Option<Unit>,
}

impl Columns {
    pub(super) fn at(from: usize, to: usize, amount: usize) -> Self {
        Self { from: Some(from), to: Some(to), amounts: [Some(amount), None], unit: None }
    }

    /// Fails if two columns have an equal claim to one role.
    pub(super) fn named<'a>(names: impl IntoIterator<Item = &'a [u8]>) -> Result<Self> {
        let names: Vec<String> = names.into_iter().take(MOST_COLUMNS).map(fold).collect();
        let address = |known: &[&str]| best(&names, |name| known.iter().position(|k| *k == name));
        let amount = |direction: &'static str| {
            best(&names, move |name| {
                let (stem, unit) = Unit::split_off(name);
                let rank = AMOUNT.iter().position(|k| stem.strip_suffix(direction) == Some(k))?;
                // Of one amount in two units, wei is the exact one.
                Some((rank, unit != Some(Unit::Wei), unit.is_some()))
            })
        };
        let unit_of = |column: Option<usize>| Unit::split_off(&names[column?]).1;
        let amounts = match (amount("")?, amount("in")?, amount("out")?) {
            (Some(plain), ..) => [Some(plain), None],
            (None, Some(inward), Some(outward)) => [Some(inward), Some(outward)],
            // `Value in ETH` folds to the same name as `Value_IN(ETH)`.
            (None, inward, outward) => [inward.or(outward), None],
        };
        let units = amounts.map(unit_of);
        if matches!(units, [Some(inward), Some(outward)] if inward != outward) {
            bail!("the columns for amounts in and out name different units");
        }
        Ok(Self { from: address(FROM)?, to: address(TO)?, amounts, unit: units[0].or(units[1]) })
    }

    /// The roles that no column has, each with its usual names.
    pub(super) fn missing(&self) -> Vec<&'static str> {
        let roles = [
            (self.from, "the sender (`from`, `from_address` or `sender`)"),
            (self.to, "the recipient (`to`, `to_address` or `recipient`)"),
            (self.amounts[0], "the amount (`value` or `amount`)"),
        ];
        roles.into_iter().filter(|(column, _)| column.is_none()).map(|(_, role)| role).collect()
    }

    pub(super) fn used(&self) -> impl Iterator<Item = usize> {
        [self.from, self.to, self.amounts[0], self.amounts[1]].into_iter().flatten()
    }

    /// Whether the amount lies next to the addresses, so that it cannot move unless they do.
    pub(super) fn are_adjacent(&self) -> bool {
        let ends = self.used().min().zip(self.used().max());
        ends.is_none_or(|(first, last)| last - first < self.used().count())
    }

    /// As in "`from`, `to`, `value`", given the names that these columns were chosen from.
    pub(super) fn describe<'a>(&self, name: impl Fn(usize) -> &'a [u8]) -> String {
        let names: Vec<_> =
            self.used().map(|column| excerpt(decode(name(column)).trim())).collect();
        names.join(", ")
    }

    pub(super) fn pick<'a>(
        &self,
        line: u64,
        cell: impl Fn(usize) -> Option<&'a [u8]>,
    ) -> Record<'a> {
        let cell = |column: Option<usize>| column.and_then(&cell).unwrap_or_default();
        Record {
            line,
            from: cell(self.from),
            to: cell(self.to),
            amount: cell(self.amounts[0]),
            amount_out: self.amounts[1].map(|column| cell(Some(column))),
            header_unit: self.unit,
            defect: None,
        }
    }
}

/// `From Address`, `from_address` and `fromAddress` are one name.
pub(super) fn fold(name: &[u8]) -> String {
    decode(name).chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The column with the lowest rank.
fn best<R: Ord>(names: &[String], rank: impl Fn(&str) -> Option<R>) -> Result<Option<usize>> {
    let mut ranked: Vec<_> =
        names.iter().enumerate().filter_map(|(column, name)| Some((rank(name)?, column))).collect();
    ranked.sort();
    match &ranked[..] {
        [(first, one), (second, other), ..] if first == second => bail!(
            "columns {} and {} both stand for {}; rename or remove one",
            one + 1,
            other + 1,
            excerpt(&names[*one])
        ),
        _ => Ok(ranked.first().map(|(_, column)| *column)),
    }
}
