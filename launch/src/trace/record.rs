//! What every format of trace is cut into.

use std::io::{self, Read};

use anyhow::Result;
use serde::Serialize;

use super::amount::Unit;
use crate::input::Stream;

/// Why a row is not a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Skip {
    NoSender,
    BadSender,
    NoRecipient,
    BadRecipient,
    NoAmount,
    BadAmount,
    NegativeAmount,
    FractionOfWei,
    TwoAmounts,
    Overflow,
    ExtraCells,
    BadJson,
    OtherToken,
}

impl Skip {
    /// Completes "3 rows with".
    pub(super) fn phrase(self) -> &'static str {
        match self {
            Self::NoSender => "no sender",
            Self::BadSender => "a sender that is not an address",
            Self::NoRecipient => "no recipient",
            Self::BadRecipient => "a recipient that is not an address",
            Self::NoAmount => "no amount",
            Self::BadAmount => "an amount that is not a number",
            Self::NegativeAmount => "a negative amount",
            Self::FractionOfWei => "an amount finer than one wei",
            Self::TwoAmounts => "different amounts in and out",
            Self::Overflow => "an amount that takes the total past 2^128 - 1 wei",
            Self::ExtraCells => "more cells than the table has columns",
            Self::BadJson => "text that is not a JSON object",
            Self::OtherToken => "another token",
        }
    }
}

/// The cells of one row that matter. One that the row lacks is empty.
#[derive(Default)]
pub(super) struct Record<'a> {
    pub(super) line: u64,
    pub(super) from: &'a [u8],
    pub(super) to: &'a [u8],
    pub(super) amount: &'a [u8],
    /// Etherscan has one column for each direction. `amount` is then the inward one.
    pub(super) amount_out: Option<&'a [u8]>,
    pub(super) header_unit: Option<Unit>,
    pub(super) time: &'a [u8],
    /// The contract and the symbol.
    pub(super) token: [&'a [u8]; 2],
    /// Set when the cells cannot be trusted.
    pub(super) defect: Option<Skip>,
}

pub(super) trait Records: Send {
    /// The next row that is not blank, a title or a header.
    fn next(&mut self) -> Result<Option<Record<'_>>>;

    /// The format and the columns in use, for the user to check.
    fn describe(&self) -> String;

    /// Whether `1.234` is a fraction when nothing else in the file tells.
    fn point_is_usual(&self) -> bool;

    /// Something in the shape of the rows so far that may explain a surprising result.
    fn doubt(&self) -> Option<String>;
}

/// Bounds the memory of one record. The owner calls [`Bounded::renew`] before each.
pub(super) struct Bounded {
    stream: Stream,
    used_bytes: usize,
}

impl Bounded {
    /// Several times the largest call data that fits an Ethereum block, in hex.
    const LONGEST_RECORD_BYTES: usize = 32 << 20;

    pub(super) fn new(stream: Stream) -> Self {
        Self { stream, used_bytes: 0 }
    }

    pub(super) fn renew(&mut self) {
        self.used_bytes = 0;
    }
}

impl Read for Bounded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.used_bytes > Self::LONGEST_RECORD_BYTES {
            return Err(io::Error::other("a row is longer than 32 MiB; is a quote left open?"));
        }
        let count = self.stream.read(buffer)?;
        self.used_bytes += count;
        Ok(count)
    }
}
