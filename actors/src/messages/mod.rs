//! What each actor can be told, and what comes out of it.

mod effect;
mod mail;
mod timer;
mod types;

pub use effect::{Effect, To};

pub use mail::{Addressed, Delivery, Mail};
pub use timer::{
    Deadline, LeaderTimer, MemberTimer, PollTimer, PullTimer, ResyncName, RoundTimer, Timer,
};
pub use types::{
    BeaconMessage, CollectorMessage, LeaderMessage, MemberMessage, Piece, Progress, Question,
    Reply, RoundMessage, RouterMessage, Turn,
};
