//! Load, faults and observation for a live cluster, through its hosts' HTTP API alone.
//!
//! Nothing here knows how the hosts are run. Whoever runs them as processes may lend that power
//! through [`Processes`].

mod concerns;
mod driver;
mod faults;
mod follow;
mod material;
mod ready;
mod report;
mod roster;
mod submit;
mod watch;

use std::time::Duration;

use spchain_proto::Hash;
use spchain_runtime::api::{Answer, BlockEvent};
use spchain_runtime::load::Submission;

pub(crate) use concerns::{joined, take_in};
pub(crate) use driver::{Ending, drive};
pub(crate) use faults::{Injector, Processes};
pub(crate) use material::Material;
pub(crate) use ready::{resume, wait_for_reports, wait_until_ready};
pub(crate) use roster::Roster;
pub(crate) use watch::watch;

/// What the threads that wait on hosts tell the driver. Each time is when it happened, so that a
/// busy driver adds nothing to a latency.
enum News {
    Sent {
        at: Duration,
        submission: Submission,
    },
    /// No answers if the host gave none.
    Answered {
        at: Duration,
        transfers: Vec<Hash>,
        answers: Option<Vec<Answer>>,
    },
    Block {
        at: Duration,
        block: BlockEvent,
    },
}
