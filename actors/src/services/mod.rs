//! What the nodes of one host share, since it is the same for all of them.
//!
//! Each service of a [`Replica`] has one kind of actor that may write it, and the compiler holds the
//! others to reading. No service calls an actor or another service.

mod allowance;
mod assembly;
mod blocks;
mod download;
mod inbox;
mod ledger;
mod link;
mod mempool;
mod owned;
mod presence;
mod replica;
mod requests;
mod suspects;
mod sync;
mod tally;

pub(crate) use allowance::{Account, Allowances, QUESTION_BYTES, Topic};
pub(crate) use assembly::{Assembled, matching};
pub(crate) use download::{Download, Gains};
pub(crate) use inbox::{Inbox, Waiting};
pub(crate) use link::{Awaited, Link};
pub(crate) use mempool::Mempool;
pub(crate) use owned::Writer;
pub(crate) use presence::Audience;
pub(crate) use replica::Replica;
pub(crate) use suspects::Suspects;
pub(crate) use sync::{Arrival, Outlines, StateSync};
pub(crate) use tally::Tally;
