//! The HTTP API of a host.
#![allow(dead_code)]

mod error;
mod limits;
mod views;

pub use error::{ErrorBody, ErrorCode};
pub use limits::MAX_TRANSFERS;
pub use views::{
    AccountView, Answer, BlockEvent, BlockView, ChainFacts, DecisionsView, HeaderProof,
    StreamEvent, TableView, TransferProof, TransferState, TransferView,
};

pub const JSON: &str = "application/json";
pub const POSTCARD: &str = "application/x-postcard";
