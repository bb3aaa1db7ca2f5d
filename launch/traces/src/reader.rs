//! Decides of each record whether it is a transfer.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use spchain_proto::Address;

use super::amount::Amount;
use super::notation::{Evidence, Notation};
use super::record::{Empty, Record, Records};
use super::skip::Skip;
use super::tally::{Remarks, Tally};
use super::times::Times;
use super::tokens::Tokens;
use super::{Reading, Row, cell, files};
use crate::input::decode;

/// So much of an account's name is kept for showing.
const NAME_CHARS: usize = 200;
const MOST_DOUBTS: usize = 8;

/// A file's name, and a way to open it.
pub(crate) type Part = (String, Arc<Open>);
type Open = dyn Fn(&Arc<Reading>, &mut Remarks) -> Result<Box<dyn Records>> + Send + Sync;

/// One pass over a trace.
pub(crate) struct Reader {
    pub(crate) found: Found,
    parts: Vec<Part>,
    part: usize,
    rows_before_part: u64,
    records: Option<Box<dyn Records>>,
    /// What the names of its folders say of the present file's rows.
    partition: Record<'static>,
    reading: Arc<Reading>,
    notation: Notation,
}

/// What a pass has learnt besides the rows.
#[derive(Default)]
pub(crate) struct Found {
    pub(crate) rows: u64,
    pub(crate) skipped: BTreeMap<Skip, Tally>,
    pub(crate) remarks: Remarks,
    pub(crate) total_amount: u128,
    pub(crate) evidence: Evidence,
    pub(crate) tokens: Tokens,
    pub(crate) times: Times,
    /// By the address that stands for each, if they are to be kept.
    pub(crate) names: Option<BTreeMap<Address, String>>,
    /// Whole or broken.
    pub(crate) has_address: bool,
    /// The format and columns of the first file that has rows, and the first doubts about any.
    pub(crate) layout: String,
    pub(crate) doubts: Vec<String>,
    pub(crate) point_is_unusual: bool,
    pub(crate) has_byte_order: bool,
}

impl Reader {
    pub(crate) fn new(parts: Vec<Part>, reading: Arc<Reading>, notation: Notation) -> Self {
        Self {
            found: Found::default(),
            parts,
            part: 0,
            rows_before_part: 0,
            records: None,
            partition: Record::default(),
            reading,
            notation,
        }
    }

    /// The next row's transfer, or the reason why it has none.
    pub(crate) fn next(&mut self) -> Result<Option<Result<Row, Skip>>> {
        while self.part < self.parts.len() {
            self.found.remarks.file = self.part;
            match self.next_of_part() {
                Ok(None) => {}
                Err(error) if self.parts.len() > 1 && error.is::<Empty>() => {}
                row => return row.with_context(|| self.parts[self.part].0.clone()),
            }
            self.close_part();
            if self.reading.rows == Some(self.found.rows) {
                break;
            }
        }
        Ok(None)
    }

    /// The file of the last row.
    pub(crate) fn part(&self) -> usize {
        self.part
    }

    /// Leaves out the rest of the files before this one.
    pub(crate) fn go_to(&mut self, part: usize) {
        (self.part..part).for_each(|_| self.close_part());
    }

    fn close_part(&mut self) {
        let (found, name) = (&mut self.found, &self.parts[self.part].0);
        let (is_alone, has_rows) = (self.parts.len() == 1, found.rows > self.rows_before_part);
        if !is_alone && !has_rows {
            let name = name.rsplit('/').next().unwrap_or(name);
            found.remarks.add("passed over files without rows", 1, 0, name.as_bytes());
        }
        if let Some(records) = self.records.take() {
            if self.rows_before_part == 0 {
                found.layout = records.describe();
            }
            found.point_is_unusual |= has_rows && !records.point_is_usual();
            found.has_byte_order |= records.has_byte_order();
            let named = |doubt| if is_alone { doubt } else { format!("{name}: {doubt}") };
            found.doubts.extend(records.doubt().map(named));
            found.doubts.truncate(MOST_DOUBTS);
        }
        (self.part, self.rows_before_part) = (self.part + 1, found.rows);
    }

    fn next_of_part(&mut self) -> Result<Option<Result<Row, Skip>>> {
        let (found, reading) = (&mut self.found, &self.reading);
        if reading.rows == Some(found.rows) {
            return Ok(None);
        }
        let records = match &mut self.records {
            Some(records) => records,
            none => {
                let (name, open) = &self.parts[self.part];
                self.partition = files::partition(name, reading, &mut found.remarks);
                none.insert(open(reading, &mut found.remarks)?)
            }
        };
        let Some(mut record) = records.next(&mut found.remarks)? else { return Ok(None) };
        record.inherit(&self.partition);
        found.rows += 1;
        let outcome = transfer(&record, (self.notation, reading), found).and_then(|row| {
            found.total_amount =
                found.total_amount.checked_add(row.amount).ok_or(Skip::Overflow)?;
            Ok(row)
        });
        if let (Ok(_), Some(speed)) = (outcome, reading.speed) {
            found
                .times
                .add(&record.time, speed)
                .with_context(|| format!("line {}", record.line))?;
        }
        if let Err(reason) = outcome {
            found.skipped.entry(reason).or_default().add(1, (self.part, record.line), &record.text);
        }
        Ok(Some(outcome))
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
    let from = account(&record.from, Skip::NoSender, Skip::BadSender);
    let to = account(&record.to, Skip::NoRecipient, Skip::BadRecipient);
    let (from, to, evidence) = (from?, to?, &mut found.evidence);
    if !found.tokens.takes(record, reading) {
        return Err(Skip::OtherToken);
    }
    let mut read = |cell| {
        let amount = Amount::parse(cell)?;
        evidence.add(record.line, cell, amount, record.header_unit);
        notation.to_wei(amount, record.header_unit)
    };
    let amount = match &record.amount_out {
        None => read(&record.amount)?,
        Some(out) => match [&*record.amount, out].map(read) {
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
