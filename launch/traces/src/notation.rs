//! The unit and the decimal mark of a file, which only its whole amount column can tell.

use anyhow::{Result, bail};

use super::amount::{Amount, Decimal, Unit};
use super::skip::Skip;
use crate::input::{decode, excerpt};

/// How to read the amounts that do not speak for themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Notation {
    /// The user's choice, which overrides a header.
    pub(crate) forced_unit: Option<Unit>,
    /// For amounts whose unit nobody names.
    pub(crate) bare_unit: Unit,
    /// Whether `1,234` is a fraction and `1.234` is not.
    pub(crate) decimal_comma: bool,
    /// Whether an account that is no address is a name.
    pub(crate) names: bool,
}

impl Notation {
    pub(crate) fn first_guess(forced_unit: Option<Unit>, names: bool) -> Self {
        Self { forced_unit, bare_unit: Unit::Wei, decimal_comma: false, names }
    }

    pub(crate) fn to_wei(self, amount: Amount, header_unit: Option<Unit>) -> Result<u128, Skip> {
        let unit = amount.unit.or(self.forced_unit).or(header_unit).unwrap_or(self.bare_unit);
        reading(amount, self.decimal_comma).ok_or(Skip::BadAmount)?.to_wei(unit)
    }
}

fn reading(amount: Amount, decimal_comma: bool) -> Option<Decimal> {
    match decimal_comma {
        true => amount.with_comma.or(amount.with_point),
        false => amount.with_point.or(amount.with_comma),
    }
}

/// What the amounts seen so far say. Lines are those of the first example.
#[derive(Default)]
pub(crate) struct Evidence {
    decimal_point: bool,
    decimal_comma: bool,
    /// Cells such as `1.234`, and such as `1,234`.
    unclear_point: Option<(u64, String)>,
    unclear_comma: Option<(u64, String)>,
    /// A fraction with no unit named: if the decimal mark is a point, and if it is a comma.
    fraction: [Option<u64>; 2],
    header_unit: Option<Unit>,
    cell_unit: Option<Unit>,
}

impl Evidence {
    pub(crate) fn add(
        &mut self,
        line: u64,
        cell: &[u8],
        amount: Amount,
        header_unit: Option<Unit>,
    ) {
        match (amount.with_point, amount.with_comma) {
            (Some(_), None) => self.decimal_point = true,
            (None, Some(_)) => self.decimal_comma = true,
            (point, comma) if point != comma => {
                let unclear = match cell.contains(&b',') {
                    true => &mut self.unclear_comma,
                    false => &mut self.unclear_point,
                };
                unclear.get_or_insert_with(|| (line, excerpt(&decode(cell))));
            }
            _ => {}
        }
        self.header_unit = self.header_unit.or(header_unit);
        self.cell_unit = self.cell_unit.or(amount.unit);
        if header_unit.or(amount.unit).is_none() {
            for (first, decimal_comma) in self.fraction.iter_mut().zip([false, true]) {
                if reading(amount, decimal_comma).is_some_and(Decimal::is_fraction) {
                    first.get_or_insert(line);
                }
            }
        }
    }

    /// The file's notation, its unit, and why that unit. `point_is_usual` holds for formats that
    /// programs write, and not for those that spreadsheets save in the user's own notation.
    pub(crate) fn conclude(
        &self,
        Notation { forced_unit, names, .. }: Notation,
        point_is_usual: bool,
    ) -> Result<(Notation, Unit, String)> {
        let named_unit = forced_unit.or(self.header_unit);
        let decimal_comma = self.has_decimal_comma(named_unit, point_is_usual)?;
        let fraction = self.fraction[usize::from(decimal_comma)];
        let (unit, reason) = match (forced_unit, self.header_unit, self.cell_unit, fraction) {
            (Some(unit), ..) => (unit, "--trace-unit says so".into()),
            (_, Some(unit), ..) => (unit, "the header says so".into()),
            (.., Some(line)) => (Unit::Ether, format!("line {line} holds a fraction")),
            (_, _, Some(unit), _) => (unit, "the cells say so".into()),
            _ => (Unit::Wei, "no unit is named and none is a fraction".into()),
        };
        let bare_unit = match (forced_unit, fraction) {
            (Some(_), _) => Unit::Wei,
            (None, Some(_)) => Unit::Ether,
            (None, None) => self.cell_unit.unwrap_or(Unit::Wei),
        };
        Ok((Notation { forced_unit, bare_unit, decimal_comma, names }, unit, reason))
    }

    fn has_decimal_comma(&self, named_unit: Option<Unit>, point_is_usual: bool) -> Result<bool> {
        let Some((line, cell)) = self.unclear_comma.as_ref().or(self.unclear_point.as_ref()) else {
            return Ok(false);
        };
        let only_points = self.unclear_comma.is_none();
        let is_wei = named_unit == Some(Unit::Wei);
        match (self.decimal_point, self.decimal_comma) {
            (true, false) => Ok(false),
            (false, true) => Ok(true),
            (false, false) if only_points && point_is_usual => Ok(false),
            // Wei has no fractions, so the one mark in use separates thousands.
            (false, false) if is_wei && (only_points || self.unclear_point.is_none()) => {
                Ok(only_points)
            }
            _ => bail!(
                "line {line}: {cell} may be a fraction or have a thousands separator, and the \
                 other amounts do not tell which; remove the separators, or give fractions a \
                 fourth decimal"
            ),
        }
    }
}
