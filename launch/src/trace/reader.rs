//! Decides of each record whether it is a transfer.

use anyhow::Result;

use super::amount::Amount;
use super::notation::{Evidence, Notation};
use super::record::{Record, Records, Skip};
use super::{Row, cell, layout};
use crate::input::Stream;

/// One pass over a trace.
pub(super) struct Reader {
    pub(super) records: Box<dyn Records>,
    pub(super) evidence: Evidence,
    pub(super) total_amount: u128,
    notation: Notation,
}

impl Reader {
    pub(super) fn new(stream: Stream, notation: Notation) -> Result<Self> {
        let records = layout::open(stream)?;
        Ok(Self { records, evidence: Evidence::default(), total_amount: 0, notation })
    }

    /// The next row's line, and its transfer or the reason why it has none.
    pub(super) fn next(&mut self) -> Result<Option<(u64, Result<Row, Skip>)>> {
        let Some(record) = self.records.next()? else { return Ok(None) };
        let outcome = transfer(&record, self.notation, &mut self.evidence).and_then(|row| {
            self.total_amount = self.total_amount.checked_add(row.amount).ok_or(Skip::Overflow)?;
            Ok(row)
        });
        Ok(Some((record.line, outcome)))
    }
}

fn transfer(record: &Record, notation: Notation, evidence: &mut Evidence) -> Result<Row, Skip> {
    if let Some(defect) = record.defect {
        return Err(defect);
    }
    let address = |cell, missing, bad| {
        cell::address(cell).ok_or_else(|| if cell::is_missing(cell) { missing } else { bad })
    };
    let from = address(record.from, Skip::NoSender, Skip::BadSender)?;
    let to = address(record.to, Skip::NoRecipient, Skip::BadRecipient)?;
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
