//! Amounts, read exactly: no float ever holds one.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::cell;
use super::skip::Skip;
use crate::input::decode;

/// The unit of a trace's amounts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Unit {
    Wei,
    Gwei,
    #[serde(alias = "eth")]
    #[value(alias = "eth")]
    Ether,
}

impl Unit {
    /// Names in lower case, each before any that it ends with. The last ones are the coins of
    /// Etherscan's sister sites, which also have 18 decimals.
    pub(crate) const NAMES: [(&str, Self); 8] = [
        ("gwei", Self::Gwei),
        ("wei", Self::Wei),
        ("ether", Self::Ether),
        ("eth", Self::Ether),
        ("bnb", Self::Ether),
        ("matic", Self::Ether),
        ("pol", Self::Ether),
        ("avax", Self::Ether),
    ];

    fn decimals(self) -> i64 {
        match self {
            Self::Wei => 0,
            Self::Gwei => 9,
            Self::Ether => 18,
        }
    }

    /// `text`, which is in lower case, without the unit that it ends with.
    pub(crate) fn split_off(text: &str) -> (&str, Option<Self>) {
        let found = |(name, unit): &(&str, Self)| Some((text.strip_suffix(name)?, Some(*unit)));
        Self::NAMES.iter().find_map(found).unwrap_or((text, None))
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Wei => "wei",
            Self::Gwei => "gwei",
            Self::Ether => "ether",
        })
    }
}

/// `digits` times ten to the `exponent`. The exponent is negative only in a true fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Decimal {
    /// `None` when they do not fit.
    digits: Option<u128>,
    exponent: i64,
}

impl Decimal {
    pub(crate) fn is_fraction(self) -> bool {
        self.exponent < 0
    }

    pub(crate) fn to_wei(self, unit: Unit) -> Result<u128, Skip> {
        match (self.digits, self.exponent + unit.decimals()) {
            (Some(0), _) => Ok(0),
            (_, ..0) => Err(Skip::FractionOfWei),
            (digits, power) => {
                let scale = u32::try_from(power).ok().and_then(|power| 10_u128.checked_pow(power));
                digits.zip(scale).and_then(|(d, scale)| d.checked_mul(scale)).ok_or(Skip::Overflow)
            }
        }
    }

    /// Reads `text` with `mark` as its decimal mark; the other mark may separate thousands.
    fn parse(text: &str, mark: char) -> Option<Self> {
        let (number, power) = match text.split_once('e') {
            Some((number, power)) => (number, Some(power.parse::<i32>().ok()?)),
            None => (text, None),
        };
        let (whole, fraction) = number.split_once(mark).unwrap_or((number, ""));
        if !all_digits(fraction) || !(all_digits(whole) || power.is_none() && is_grouped(whole)) {
            return None;
        }
        let digits: String =
            whole.chars().chain(fraction.chars()).filter(char::is_ascii_digit).collect();
        let significant = digits.trim_end_matches('0');
        if significant.is_empty() {
            return (!digits.is_empty()).then_some(Self { digits: Some(0), exponent: 0 });
        }
        let zeros = (digits.len() - significant.len()) as i64;
        let exponent = i64::from(power.unwrap_or(0)) + zeros - fraction.len() as i64;
        Some(Self { digits: significant.parse().ok(), exponent })
    }
}

fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether `whole` is digits in threes with one kind of separator, as in `1,234,567` or `1 234`.
fn is_grouped(whole: &str) -> bool {
    let separator = whole.chars().find(|c| c.is_whitespace() || ",.'’_".contains(*c));
    let Some(mut groups) = separator.map(|separator| whole.split(separator)) else { return false };
    let first = groups.next().unwrap_or_default();
    (1..=3).contains(&first.len())
        && all_digits(first)
        && !first.starts_with('0')
        && groups.all(|group| group.len() == 3 && all_digits(group))
}

/// What an amount cell may mean. At least one of the two readings is there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Amount {
    pub(crate) with_point: Option<Decimal>,
    pub(crate) with_comma: Option<Decimal>,
    /// A unit typed in the cell itself.
    pub(crate) unit: Option<Unit>,
}

impl Amount {
    pub(crate) fn parse(cell: &[u8]) -> Result<Self, Skip> {
        let whole = |digits| {
            let number = Some(Decimal { digits, exponent: 0 });
            Self { with_point: number, with_comma: number, unit: None }
        };
        let text = decode(cell);
        if let Ok(digits) = text.parse() {
            return Ok(whole(Some(digits)));
        }
        if cell::is_missing(cell) {
            return Err(Skip::NoAmount);
        }
        let text = cell::trim(&text).chars().map(cell::narrow).collect::<String>().to_lowercase();
        if let Some(hex) = text.strip_prefix("0x") {
            // Forty digits or more are an address or a hash from some other column, unless they
            // are a whole word of the EVM that starts with zeros.
            let hex = hex.strip_prefix(&"0".repeat(32)).filter(|_| hex.len() == 64).unwrap_or(hex);
            let is_number = hex.len() < 40 && hex.bytes().all(|byte| byte.is_ascii_hexdigit());
            return is_number
                .then(|| whole(u128::from_str_radix(hex, 16).ok()))
                .ok_or(Skip::BadAmount);
        }
        let (number, unit) = Unit::split_off(&text);
        let number = number.trim_end();
        let size = number.strip_prefix(['+', '-', '−']).unwrap_or(number);
        let (with_point, with_comma) = (Decimal::parse(size, '.'), Decimal::parse(size, ','));
        match with_point.or(with_comma) {
            None => Err(Skip::BadAmount),
            Some(read) if number.starts_with(['-', '−']) && read.digits != Some(0) => {
                Err(Skip::NegativeAmount)
            }
            Some(_) => Ok(Self { with_point, with_comma, unit }),
        }
    }
}
