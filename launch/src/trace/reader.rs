//! Decides of each record whether it is a transfer.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use spchain_proto::Address;

use super::amount::Amount;
use super::notation::{Evidence, Notation};
use super::record::{Record, Records, Skip};
use super::times::Times;
use super::tokens::Tokens;
use super::{Reading, Row, cell};
use crate::input::decode;

/// So much of an account's name is kept for showing.
const NAME_CHARS: usize = 200;

/// A file's name, and a way to open it.
pub(super) type Part =
    (String, Arc<dyn Fn(&Arc<Reading>) -> Result<Box<dyn Records>> + Send + Sync>);

/// Where a row is: its file among the trace's, and its line.
pub(super) type Place = (usize, u64);

/// One pass over a trace.
pub(super) struct Reader {
    pub(super) found: Found,
    parts: Vec<Part>,
    part: usize,
    records: Option<Box<dyn Records>>,
    reading: Arc<Reading>,
    notation: Notation,
}

/// What a pass has learnt besides the rows.
#[derive(Default)]
pub(super) struct Found {
    pub(super) rows: u64,
    pub(super) total_amount: u128,
    pub(super) evidence: Evidence,
    pub(super) tokens: Tokens,
    pub(super) times: Times,
    /// By the address that stands for each, if they are to be kept.
    pub(super) names: Option<BTreeMap<Address, String>>,
    /// Whole or broken.
    pub(super) has_address: bool,
    /// The first file's format and columns, and the first doubt about any.
    pub(super) layout: Option<String>,
    pub(super) doubt: Option<String>,
    pub(super) point_is_unusual: bool,
}

impl Reader {
    pub(super) fn new(parts: Vec<Part>, reading: Arc<Reading>, notation: Notation) -> Self {
        Self { found: Found::default(), parts, part: 0, records: None, reading, notation }
    }

    /// The next row's place, and its transfer or the reason why it has none.
    pub(super) fn next(&mut self) -> Result<Option<(Place, Result<Row, Skip>)>> {
        while self.part < self.parts.len() {
            if let Some((line, row)) =
                self.next_of_part().with_context(|| self.parts[self.part].0.clone())?
            {
                return Ok(Some(((self.part, line), row)));
            }
            if let Some(records) = self.records.take() {
                let (found, name) = (&mut self.found, &self.parts[self.part].0);
                found.layout.get_or_insert_with(|| records.describe());
                found.point_is_unusual |= !records.point_is_usual();
                let named =
                    |doubt| if self.parts.len() > 1 { format!("{name}: {doubt}") } else { doubt };
                found.doubt = found.doubt.take().or(records.doubt().map(named));
            }
            self.part += 1;
        }
        Ok(None)
    }

    fn next_of_part(&mut self) -> Result<Option<(u64, Result<Row, Skip>)>> {
        let (found, reading) = (&mut self.found, &self.reading);
        if reading.rows == Some(found.rows) {
            return Ok(None);
        }
        let records = match &mut self.records {
            Some(records) => records,
            none => none.insert(self.parts[self.part].1(reading)?),
        };
        let Some(record) = records.next()? else { return Ok(None) };
        found.rows += 1;
        let outcome = transfer(&record, (self.notation, reading), found).and_then(|row| {
            found.total_amount =
                found.total_amount.checked_add(row.amount).ok_or(Skip::Overflow)?;
            Ok(row)
        });
        if let (Ok(_), Some(speed)) = (outcome, reading.speed) {
            found.times.add(record.time, speed).with_context(|| format!("line {}", record.line))?;
        }
        Ok(Some((record.line, outcome)))
    }
}

fn transfer(
    record: &Record,
    (notation, reading): (Notation, &Reading),
    found: &mut Found,
) -> Result<Row, Skip> {
    if let Some(defect) = record.defect {
        return Err(defect);
    }
    let mut account = |cell, missing, bad| match cell::address(cell) {
        Some(address) => {
            found.has_address = true;
            Ok(address)
        }
        None if cell::is_missing(cell) => Err(missing),
        None if notation.names => {
            let text = decode(cell);
            let (name, address) = (cell::trim(&text), cell::address_of_name(cell::trim(&text)));
            if let Some(names) = &mut found.names {
                names
                    .entry(Address(address))
                    .or_insert_with(|| name.chars().take(NAME_CHARS).collect());
            }
            Ok(address)
        }
        None => {
            found.has_address |= cell::is_broken_address(cell);
            Err(bad)
        }
    };
    let from = account(record.from, Skip::NoSender, Skip::BadSender);
    let to = account(record.to, Skip::NoRecipient, Skip::BadRecipient);
    let (from, to, evidence) = (from?, to?, &mut found.evidence);
    if !found.tokens.takes(record, reading.token.as_deref()) {
        return Err(Skip::OtherToken);
    }
    let mut read = |cell| {
        let amount = Amount::parse(cell)?;
        evidence.add(record.line, cell, amount, record.header_unit);
        notation.to_wei(amount, record.header_unit)
    };
    let amount = match record.amount_out {
        None => read(record.amount)?,
        Some(out) => match [record.amount, out].map(read) {
            // Beside a zero, an empty cell may well have held the amount.
            [only, Ok(0)] | [Ok(0), only] => only?,
            [only, Err(Skip::NoAmount)] | [Err(Skip::NoAmount), only] => only?,
            // A transfer to the sender itself may show in both directions.
            [inward, outward] if inward? == outward? => inward?,
            _ => return Err(Skip::TwoAmounts),
        },
    };
    Ok(Row { from, to, amount })
}
