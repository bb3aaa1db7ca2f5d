//! Why a row is not a transfer.

use serde::Serialize;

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
    ErrorAnswer,
    DelegateCall,
}

impl Skip {
    /// Completes "3 rows with".
    pub(crate) fn phrase(self) -> &'static str {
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
            Self::BadJson => "text that is not a whole JSON object",
            Self::OtherToken => "another token",
            Self::ErrorAnswer => "an error or a web page in place of data",
            Self::DelegateCall => "a delegate call, which moves nothing",
        }
    }
}
