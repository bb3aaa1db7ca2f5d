//! The first pass: what a trace holds, and what each address needs at genesis.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;

use anyhow::{Result, bail, ensure};
use rustc_hash::FxBuildHasher;
use spchain_proto::Address;

use super::Row;
use super::amount::Unit;
use super::notation::Notation;
use super::reader::Reader;
use super::record::Skip;
use crate::input::Stream;

#[derive(Debug)]
pub(crate) struct Survey {
    /// Transfers and skipped rows. Titles, headers and blank rows are not rows.
    pub(crate) rows: u64,
    pub(crate) transfers: u64,
    pub(crate) skipped: BTreeMap<Skip, Skipped>,
    /// In wei, like every amount.
    pub(crate) total_amount: u128,
    pub(crate) cross_shard: u64,
    /// The unit in which the file gives its amounts.
    pub(crate) unit: Unit,
    /// Every sender and recipient with the sum that it sends, sorted by address.
    pub(crate) accounts: Vec<([u8; 20], u128)>,
    pub(super) unit_reason: String,
    pub(super) layout: String,
    pub(super) doubt: Option<String>,
    pub(super) notation: Notation,
    pub(super) fingerprint: Fingerprint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Skipped {
    pub(crate) rows: u64,
    pub(crate) first_line: u64,
}

/// Tells a sequence of transfers from one that was changed by accident.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Fingerprint(u64);

impl Fingerprint {
    pub(super) fn add(&mut self, row: &Row) {
        self.0 = FxBuildHasher.hash_one((self.0, row));
    }
}

impl Survey {
    /// `open` is called again, with `true`, if the first guess at the notation proves wrong.
    pub(super) fn take(
        open: impl Fn(bool) -> Result<Stream>,
        shards: u32,
        unit: Option<Unit>,
    ) -> Result<Self> {
        ensure!(shards > 0, "a trace needs at least one shard");
        let guess = Notation::first_guess(unit);
        let mut survey = Self::pass(open(false)?, shards, guess)?;
        if survey.notation != guess {
            survey.accounts = Vec::new();
            survey = Self::pass(open(true)?, shards, survey.notation)?;
        }
        ensure!(survey.rows > 0, "there are no rows, only a header ({})", survey.layout);
        if survey.transfers == 0 {
            let causes: Vec<_> = survey.doubt.iter().cloned().chain(survey.skips()).collect();
            bail!("no row is a transfer ({}): {}", survey.layout, causes.join("; "));
        }
        Ok(survey)
    }

    /// Reads in `notation`. The result holds the notation that the file turned out to have.
    fn pass(stream: Stream, shards: u32, notation: Notation) -> Result<Self> {
        let mut reader = Reader::new(stream, notation)?;
        let (mut rows, mut transfers, mut cross_shard) = (0, 0, 0);
        let mut skipped = BTreeMap::new();
        let mut fingerprint = Fingerprint::default();
        let mut sent: HashMap<[u8; 20], u128> = HashMap::new();
        while let Some((first_line, outcome)) = reader.next()? {
            rows += 1;
            match outcome {
                Ok(row) => {
                    transfers += 1;
                    let [from, to] = [row.from, row.to].map(|bytes| Address(bytes).shard(shards));
                    cross_shard += u64::from(from != to);
                    // No sum overflows, because the total does not.
                    *sent.entry(row.from).or_default() += row.amount;
                    sent.entry(row.to).or_default();
                    fingerprint.add(&row);
                }
                Err(reason) => {
                    skipped.entry(reason).or_insert(Skipped { rows: 0, first_line }).rows += 1
                }
            }
        }
        let (notation, unit, unit_reason) =
            reader.evidence.conclude(notation.forced_unit, reader.records.point_is_usual())?;
        let mut accounts: Vec<_> = sent.into_iter().collect();
        accounts.sort_unstable();
        Ok(Self {
            rows,
            transfers,
            skipped,
            total_amount: reader.total_amount,
            cross_shard,
            unit,
            accounts,
            unit_reason,
            layout: reader.records.describe(),
            doubt: reader.records.doubt(),
            notation,
            fingerprint,
        })
    }

    /// What the user should know before trusting the figures: the unit, and what was left out.
    pub(crate) fn notes(&self) -> Vec<String> {
        let mut notes =
            vec![format!("amounts are read as {}, because {}", self.unit, self.unit_reason)];
        notes.extend(self.skips().map(|skip| format!("skipped {skip}")));
        notes.extend(self.doubt.clone());
        notes
    }

    fn skips(&self) -> impl Iterator<Item = String> {
        self.skipped.iter().map(|(reason, Skipped { rows, first_line })| match rows {
            1 => format!("1 row with {}, on line {first_line}", reason.phrase()),
            _ => format!("{rows} rows with {}, first on line {first_line}", reason.phrase()),
        })
    }
}
