//! Which columns hold a transfer, by their names.

use anyhow::{Result, bail};

use super::amount::Unit;
use super::record::{Cell, Claim, Record};
use super::skip::Skip;
use super::{Reading, cell};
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
const AMOUNT: &[&str] = &[
    "value",
    "amount",
    "txvalue",
    "tokenvalue",
    "quantity",
    "valuestring",
    "valuebinary",
    "valuef64",
];
const TIME: &[&str] = &[
    "blocktimestamp",
    "timestamp",
    "unixtimestamp",
    "blocktime",
    "datetimeutc",
    "datetime",
    "time",
];
const CONTRACT: &[&str] = &["tokenaddress", "contractaddress", "erc20"];
/// A column whose name ends with one of these, or with one and then `address` or the like.
const CONTRACT_STEMS: &[&str] =
    &["token", "contract", "asset", "currency", "coin", "erc20", "mint", "collection"];
/// Words in the names of contracts that have another part in a transfer.
const OTHER_CONTRACTS: &[&str] =
    &["creat", "receipt", "new", "deploy", "fee", "gas", "from", "tocontract", "interact"];
const SYMBOL: &[&str] = &[
    "tokensymbol",
    "symbol",
    "assetsymbol",
    "currencysymbol",
    "ticker",
    "token",
    "asset",
    "currency",
    "coin",
    "tokenname",
];
const CALL: &[&str] = &["calltype", "actioncalltype", "tracetype", "type"];
const RELEASED_SYMBOL: &[&str] = &["tokensymbol", "symbol", "token", "asset", "currency"];
const LISTED_NAMES: usize = 40;

/// As many as a spreadsheet has. It bounds the work on a row of nothing but separators.
pub(crate) const MOST_COLUMNS: usize = 16_384;

impl Claim {
    fn of(name: &str) -> Option<Self> {
        let ends = ["addresshash", "address", "addr", "hash", "id"];
        let stem = ends.iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
        match name {
            "contractaddress" => Some(Self::Created),
            "address" | "logaddress" => Some(Self::Owner),
            _ if CONTRACT.contains(&name) => Some(Self::Token),
            _ if OTHER_CONTRACTS.iter().any(|word| name.contains(word)) => None,
            _ => CONTRACT_STEMS.iter().any(|end| stem.ends_with(end)).then_some(Self::Likely),
        }
    }
}

/// Positions from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Columns {
    pub(crate) from: Option<usize>,
    pub(crate) to: Option<usize>,
    pub(crate) amounts: [Option<usize>; 2],
    pub(crate) unit: Option<Unit>,
    pub(crate) time: Option<usize>,
    contracts: [Option<(Claim, usize)>; 4],
    symbol: Option<usize>,
    call: Option<usize>,
}

impl Columns {
    pub(crate) fn at(from: usize, to: usize, amount: usize) -> Self {
        Self { from: Some(from), to: Some(to), amounts: [Some(amount), None], ..Self::default() }
    }

    /// Fails if two columns have an equal claim to one role.
    pub(crate) fn named<'a>(
        names: impl IntoIterator<Item = &'a [u8]>,
        reading: &Reading,
    ) -> Result<Self> {
        let names: Vec<String> = names.into_iter().take(MOST_COLUMNS).map(fold).collect();
        let find = |given: &Option<String>, known: &[&str]| match given {
            Some(given) => {
                let given = fold(given.as_bytes());
                best(&names, |name| (name == given).then_some(()))
            }
            None => best(&names, |name| known.iter().position(|k| *k == name)),
        };
        let first =
            |known: &[&str]| known.iter().find_map(|k| names.iter().position(|name| name == k));
        let amount = |direction: &'static str| {
            best(&names, move |name| {
                let (stem, unit) = Unit::split_off(name);
                let rank = AMOUNT.iter().position(|k| stem.strip_suffix(direction) == Some(k))?;
                // Of one amount in two units, wei is the exact one.
                Some((rank, unit != Some(Unit::Wei), unit.is_some()))
            })
        };
        let unit_of = |column: Option<usize>| Unit::split_off(&names[column?]).1;
        let candidates = match &reading.amount {
            Some(_) => (find(&reading.amount, &[])?, None, None),
            None => (amount("")?, amount("in")?, amount("out")?),
        };
        let amounts = match candidates {
            (Some(plain), ..) => [Some(plain), None],
            (None, Some(inward), Some(outward)) => [Some(inward), Some(outward)],
            // `Value in ETH` folds to the same name as `Value_IN(ETH)`.
            (None, inward, outward) => [inward.or(outward), None],
        };
        let units = amounts.map(unit_of);
        if matches!(units, [Some(inward), Some(outward)] if inward != outward) {
            bail!("the columns for amounts in and out name different units");
        }
        let time = match (reading.speed, &reading.time) {
            (None, _) => None,
            (_, None) => first(TIME),
            (_, given) => find(given, &[])?,
        };
        let (from, to) = (find(&reading.from, FROM)?, find(&reading.to, TO)?);
        let mut columns =
            Self { from, to, amounts, unit: units[0].or(units[1]), time, ..Self::default() };
        let is_free = |column: &usize| columns.used().all(|used| used != *column);
        if reading.as_released {
            let [contract, symbol] =
                [CONTRACT, RELEASED_SYMBOL].map(|it| first(it).filter(is_free));
            (columns.contracts[0], columns.symbol) =
                (contract.map(|at| (Claim::Token, at)), symbol);
            return Ok(columns);
        }
        let claims = (0..names.len()).filter(is_free);
        let mut claims = Vec::from_iter(claims.filter_map(|at| Some((Claim::of(&names[at])?, at))));
        claims.sort_unstable();
        [columns.symbol, columns.call] = [SYMBOL, CALL].map(|known| first(known).filter(is_free));
        columns.contracts = std::array::from_fn(|rank| claims.get(rank).copied());
        Ok(columns)
    }

    /// The roles that no column has, each with the name given or its usual ones.
    pub(crate) fn missing(&self, reading: &Reading) -> Vec<String> {
        let roles = [
            (self.from, "sender", &reading.from, "`from`, `from_address` or `sender`"),
            (self.to, "recipient", &reading.to, "`to`, `to_address` or `recipient`"),
            (self.amounts[0], "amount", &reading.amount, "`value` or `amount`"),
        ];
        let describe = |(_, role, given, usual): (_, _, &Option<String>, &str)| {
            format!("the {role} ({})", given.as_deref().map_or(usual.to_owned(), excerpt))
        };
        roles.into_iter().filter(|(column, ..)| column.is_none()).map(describe).collect()
    }

    /// Completes "no column for", with the names that there are and what to do.
    pub(crate) fn lack<'a>(
        &self,
        names: impl IntoIterator<Item = &'a [u8]>,
        reading: &Reading,
    ) -> Option<String> {
        let missing = Some(self.missing(reading).join(" or ")).filter(|text| !text.is_empty())?;
        let names = names.into_iter().take(LISTED_NAMES).map(|name| excerpt(decode(name).trim()));
        Some(format!(
            "{missing}. It has {}; name the right ones with --trace-from, --trace-to and --trace-amount",
            Vec::from_iter(names).join(", ")
        ))
    }

    /// Those in use, and those of the time, the token and the kind of call.
    pub(crate) fn wanted(&self) -> impl Iterator<Item = usize> {
        let contracts = self.contracts.into_iter().flatten().map(|(_, column)| column);
        self.used()
            .chain(contracts)
            .chain([self.time, self.symbol, self.call].into_iter().flatten())
    }

    pub(crate) fn used(&self) -> impl Iterator<Item = usize> {
        [self.from, self.to, self.amounts[0], self.amounts[1]].into_iter().flatten()
    }

    /// No name shows that such a column is the token's, so the user is told of it.
    pub(crate) fn is_unread_address(&self, column: usize, cell: &[u8]) -> bool {
        // Every cell is asked, and its length rules out nearly all.
        (40..60).contains(&cell.len())
            && self.wanted().all(|wanted| wanted != column)
            && cell::address(cell).is_some()
    }

    /// Whether the amount lies next to the addresses, so that it cannot move unless they do.
    pub(crate) fn are_adjacent(&self) -> bool {
        let ends = self.used().min().zip(self.used().max());
        ends.is_none_or(|(first, last)| last - first < self.used().count())
    }

    /// As in "`from`, `to`, `value`", given the names that these columns were chosen from.
    pub(crate) fn describe<'a>(&self, name: impl Fn(usize) -> &'a [u8]) -> String {
        let names: Vec<_> =
            self.used().map(|column| excerpt(decode(name(column)).trim())).collect();
        names.join(", ")
    }

    pub(crate) fn pick<'a>(
        &self,
        line: u64,
        cell: impl Fn(usize) -> Option<Cell<'a>>,
    ) -> Record<'a> {
        let cell = |column: Option<usize>| column.and_then(&cell).unwrap_or_default();
        let contracts =
            self.contracts.iter().flatten().map(|(claim, at)| (*claim, cell(Some(*at))));
        let (claim, contract) = (contracts.clone().find(|(_, cell)| cell::address(cell).is_some()))
            .or_else(|| contracts.take(1).find(|(claim, _)| *claim < Claim::Likely))
            .unwrap_or_default();
        // Such a call shows its caller's amount again, or sends it to the caller itself.
        let call = cell(self.call);
        let is_delegated =
            !call.is_empty() && ["delegatecall", "callcode"].contains(&&*fold(&call));
        Record {
            line,
            from: cell(self.from),
            to: cell(self.to),
            amount: cell(self.amounts[0]),
            amount_out: self.amounts[1].map(|column| cell(Some(column))),
            header_unit: self.unit,
            time: cell(self.time),
            token: [contract, cell(self.symbol)],
            claim,
            defect: is_delegated.then_some(Skip::DelegateCall),
            ..Record::default()
        }
    }
}

/// `From Address`, `from_address` and `fromAddress` are one name.
pub(crate) fn fold(name: &[u8]) -> String {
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
