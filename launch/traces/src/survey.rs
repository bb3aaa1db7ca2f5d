//! The first pass: what a trace holds, and what each address needs at genesis.

use std::collections::{BTreeMap, HashMap};
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use spchain_proto::{Address, Hash};

use super::amount::Unit;
use super::notation::Notation;
use super::reader::{Part, Reader};
use super::skip::Skip;
use super::tally::{Remarks, Tally};
use super::{Progress, Reading, Row};

const ROWS_PER_REPORT: u64 = 16_384;
/// A replay reads so many transfers ahead, to check them.
pub(crate) const CHUNK: usize = 1024;

#[derive(Debug)]
pub struct Survey {
    /// Transfers and skipped rows. Titles, headers and blank rows are not rows.
    pub rows: u64,
    pub transfers: u64,
    pub(crate) skipped: BTreeMap<Skip, Tally>,
    /// In wei, like every amount.
    pub total_amount: u128,
    pub cross_shard: u64,
    /// The unit in which the file gives its amounts.
    pub unit: Unit,
    /// Every sender and recipient with the sum that it sends, sorted by address.
    pub accounts: Vec<([u8; 20], u128)>,
    /// The accounts that are names, by the address that stands for each.
    pub names: BTreeMap<Address, String>,
    /// For a replay at the trace's own times: each moment, and the transfers due by then.
    pub due: Vec<(Duration, u64)>,
    pub digest: Hash,
    pub(crate) marks: Vec<Mark>,
    pub files: Vec<String>,
    pub(crate) token: Option<String>,
    /// The notes on how it was read, besides the unit and the token.
    manner: Vec<&'static str>,
    pub(crate) unit_reason: String,
    pub layout: String,
    pub(crate) doubts: Vec<String>,
    pub(crate) remarks: Remarks,
    pub(crate) notation: Notation,
}

/// A chunk of one file's transfers, and the digest of the trace up to its end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mark {
    pub(crate) file: usize,
    pub(crate) transfers: usize,
    pub(crate) digest: Hash,
}

/// Of the transfers and their order, and nothing else. Run folders keep it, so it never changes.
#[derive(Default)]
pub(crate) struct Digest(blake3::Hasher);

impl Digest {
    pub(crate) fn add(&mut self, row: &Row) {
        self.0.update(&row.from).update(&row.to).update(&row.amount.to_be_bytes());
    }

    pub(crate) fn finish(&self) -> Hash {
        Hash(self.0.finalize().into())
    }
}

impl Survey {
    /// It reads the files again if its first guess at the notation proves wrong, which a pipe does
    /// not allow. `name` stands for all of them, and `remarks` are those on their folders.
    pub(crate) fn take(
        (name, parts, remarks): (&str, &[Part], &Remarks),
        shards: u32,
        reading: &Arc<Reading>,
        is_pipe: bool,
        progress: Progress,
    ) -> Result<Self> {
        ensure!(shards > 0, "a trace needs at least one shard");
        let mut guess = Notation::first_guess(reading.unit, reading.names);
        let mut survey = Self::pass((name, parts, remarks), shards, reading, guess, progress)?;
        // Names first, and then the amounts of their rows.
        for _ in 0..2 {
            if survey.notation != guess {
                ensure!(
                    !is_pipe,
                    "{name}: it needs a second reading, which a pipe does not allow; save the trace \
                     as a file, or give --trace-unit or --trace-names"
                );
                (guess, survey.accounts) = (survey.notation, Vec::new());
                survey = Self::pass((name, parts, remarks), shards, reading, guess, progress)?;
            }
        }
        if survey.transfers == 0 {
            let cause = match (survey.rows, &*survey.layout) {
                (0, "") => "all its files are empty".to_owned(),
                (0, "JSON") => "there are no rows in its JSON".to_owned(),
                (0, layout) => format!("there are no rows, only a header ({layout})"),
                (_, layout) => format!("no row is a transfer ({layout})"),
            };
            bail!(
                "{name}: {}",
                Vec::from_iter([cause].into_iter().chain(survey.losses())).join("; ")
            );
        }
        Ok(survey)
    }

    /// Reads in `notation`. The result holds the notation that the files turned out to have.
    fn pass(
        (name, parts, remarks): (&str, &[Part], &Remarks),
        shards: u32,
        reading: &Arc<Reading>,
        notation: Notation,
        progress: Progress,
    ) -> Result<Self> {
        let mut reader = Reader::new(parts.to_vec(), reading.clone(), notation);
        reader.found.names = Some(BTreeMap::new());
        reader.found.remarks = remarks.clone();
        let (mut transfers, mut cross_shard) = (0, 0);
        let (mut digest, mut marks) = (Digest::default(), Vec::new());
        let (mut file, mut unmarked) = (0, 0);
        let mut sent: HashMap<[u8; 20], u128> = HashMap::new();
        while let Some(outcome) = reader.next()? {
            if reader.found.rows.is_multiple_of(ROWS_PER_REPORT) {
                progress(reader.found.rows, sent.len());
            }
            let Ok(row) = outcome else { continue };
            transfers += 1;
            let [from, to] = [row.from, row.to].map(|bytes| Address(bytes).shard(shards));
            cross_shard += u64::from(from != to);
            // No sum overflows, because the total does not.
            *sent.entry(row.from).or_default() += row.amount;
            sent.entry(row.to).or_default();
            if unmarked == CHUNK || unmarked > 0 && file != reader.part() {
                marks.push(Mark { file, transfers: take(&mut unmarked), digest: digest.finish() });
            }
            (file, unmarked) = (reader.part(), unmarked + 1);
            digest.add(&row);
        }
        marks.push(Mark { file, transfers: unmarked, digest: digest.finish() });
        let (found, named) = (reader.found, || name.to_owned());
        let has_names = transfers == 0
            && !found.has_address
            && found.doubts.is_empty()
            && found.skipped.contains_key(&Skip::BadSender);
        let (guess, names) = (notation, notation.names || has_names);
        let concluded =
            found.evidence.conclude(Notation { names, ..guess }, !found.point_is_unusual);
        let (notation, unit, unit_reason) = concluded.with_context(named)?;
        // Under a wrong guess, no row may have got as far as its token.
        let token = (notation == guess && !reading.as_released)
            .then(|| found.tokens.conclude(reading.token.as_deref()));
        let token = token.transpose().with_context(named)?.flatten();
        let manner = [
            (found.times.are_days(), "times are read as a spreadsheet's days"),
            (
                reading.time.is_some() && reading.speed.is_none(),
                "--trace-time has no effect without --trace-speed",
            ),
            (
                reading.little_endian && !found.has_byte_order,
                "--trace-little-endian has no effect: no amount is Parquet bytes",
            ),
            (
                reading.as_released,
                "the trace is read as the earlier release that began this run read it; a new run reads it differently",
            ),
        ];
        let mut accounts: Vec<_> = sent.into_iter().collect();
        accounts.sort_unstable();
        Ok(Self {
            rows: found.rows,
            transfers,
            skipped: found.skipped,
            total_amount: found.total_amount,
            cross_shard,
            unit,
            accounts,
            names: found.names.unwrap_or_default(),
            unit_reason,
            manner: manner.into_iter().filter_map(|(is_so, note)| is_so.then_some(note)).collect(),
            marks,
            due: found.times.finish().with_context(named)?,
            files: parts.iter().map(|(name, _)| name.clone()).collect(),
            token,
            layout: found.layout,
            doubts: found.doubts,
            remarks: found.remarks,
            notation,
            digest: digest.finish(),
        })
    }

    /// How many rows were skipped for each reason, which serializes as a JSON key.
    pub fn skip_counts(&self) -> BTreeMap<impl Serialize + Ord + use<>, u64> {
        self.skipped.iter().map(|(why, tally)| (*why, tally.count)).collect()
    }

    /// What the user should know before trusting the figures: the unit, and what was left out.
    pub fn notes(&self) -> Vec<String> {
        let mut notes =
            vec![format!("amounts are read as {}, because {}", self.unit, self.unit_reason)];
        notes.extend(self.notation.names.then(|| "accounts are read as names".to_owned()));
        notes.extend(self.token.clone());
        notes.extend(self.manner.iter().map(|note| note.to_string()));
        let length = |(end, _): &(Duration, u64)| {
            humantime::format_duration(Duration::from_secs(end.as_secs()))
        };
        notes.extend(self.due.last().map(|last| format!("the replay takes {}", length(last))));
        notes.extend(self.losses());
        notes
    }

    fn losses(&self) -> impl Iterator<Item = String> {
        let skips = self.skipped.iter().map(|(reason, tally)| {
            let (count, place) = (tally.count, tally.place(&self.files));
            let rows = if count == 1 { "row" } else { "rows" };
            format!("skipped {count} {rows} with {}{place}", reason.phrase())
        });
        skips.chain(self.doubts.iter().cloned()).chain(self.remarks.notes(&self.files))
    }
}
