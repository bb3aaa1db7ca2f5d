//! What every format of trace is cut into.

use std::borrow::Cow;
use std::io::{self, Read};

use anyhow::{Context, Result};

use super::amount::Unit;
use super::cell;
use super::skip::Skip;
use super::tally::Remarks;
use crate::input::Stream;

/// Several times the largest call data that fits an Ethereum block, in hex.
pub(crate) const LONGEST_RECORD_BYTES: usize = 32 << 20;
pub(crate) const DECORATION: &str = "passed over lines that are no rows";

/// A file that holds nothing, which is an error unless other files do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Empty(pub(crate) &'static str);

pub(crate) type Cell<'a> = Cow<'a, [u8]>;

/// How surely a column names the token's contract, the surest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Claim {
    Token,
    /// An explorer also names there the contract that a transfer of ether creates.
    Created,
    /// Only where it holds an address.
    #[default]
    Likely,
    /// A log's `address` is its token, but a wallet's export names its owner there.
    Owner,
}

/// The cells of one row that matter. One that the row lacks is empty.
#[derive(Default)]
pub(crate) struct Record<'a> {
    pub(crate) line: u64,
    pub(crate) from: Cell<'a>,
    pub(crate) to: Cell<'a>,
    pub(crate) amount: Cell<'a>,
    /// Etherscan has one column for each direction. `amount` is then the inward one.
    pub(crate) amount_out: Option<Cell<'a>>,
    pub(crate) header_unit: Option<Unit>,
    pub(crate) time: Cell<'a>,
    /// The contract and the symbol.
    pub(crate) token: [Cell<'a>; 2],
    pub(crate) claim: Claim,
    /// So many earlier rows are of this token too, and were given before it was known.
    pub(crate) missed: u64,
    /// Set when it is no transfer, whatever those cells hold.
    pub(crate) defect: Option<Skip>,
    /// What a note on it quotes.
    pub(crate) text: Cell<'a>,
}

impl Record<'_> {
    pub(crate) fn has_token(&self) -> bool {
        self.token.iter().any(|cell| !cell.is_empty() && !cell::is_missing(cell))
    }

    /// Takes the time and the token of what lies around it, where it has none.
    pub(crate) fn inherit(&mut self, outer: &Record<'static>) {
        if self.time.is_empty() {
            self.time = outer.time.clone();
        }
        if !outer.token[1].is_empty() && !self.has_token() {
            self.token[1] = outer.token[1].clone();
        }
        if !outer.token[0].is_empty() && cell::is_missing(&self.token[0]) {
            (self.token[0], self.claim) = (outer.token[0].clone(), outer.claim);
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        let cells = [&self.from, &self.to, &self.amount, &self.time, &self.text].into_iter();
        cells.chain(&self.amount_out).chain(&self.token).map(|cell| cell.len()).sum()
    }
}

pub(crate) trait Records: Send {
    /// The next row that is not blank or a header. All else before it goes into `remarks`.
    fn next(&mut self, remarks: &mut Remarks) -> Result<Option<Record<'_>>>;

    /// The format and the columns in use, for the user to check.
    fn describe(&self) -> String;

    /// Whether `1.234` is a fraction when nothing else in the file tells.
    fn point_is_usual(&self) -> bool;

    /// Something in the shape of the rows so far that may explain a surprising result.
    fn doubt(&self) -> Option<String>;

    /// Whether the amounts are plain bytes.
    fn has_byte_order(&self) -> bool {
        false
    }
}

/// Bounds the memory of one record. The owner calls [`Bounded::renew`] before each.
pub(crate) struct Bounded {
    stream: Stream,
    used_bytes: usize,
}

impl Bounded {
    pub(crate) fn new(stream: Stream) -> Self {
        Self { stream, used_bytes: 0 }
    }

    pub(crate) fn renew(&mut self) {
        self.used_bytes = 0;
    }
}

impl Read for Bounded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.used_bytes > LONGEST_RECORD_BYTES {
            return Err(io::Error::other("a row is longer than 32 MiB; is a quote left open?"));
        }
        let count = self.stream.read(buffer)?;
        self.used_bytes += count;
        Ok(count)
    }
}

/// Some readers panic on a damaged file.
pub(crate) fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(read));
    outcome.ok().context("the file is damaged, or uses a type that cannot be read")?
}
