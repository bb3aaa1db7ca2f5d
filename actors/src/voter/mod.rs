//! The consensus rules of one member at one height: propose, echo, vote, commit, close, final.
//!
//! A [`Voter`] is a plain value. It has no host, no clock and no keys: verified [`Input`]s go in,
//! and [`Action`]s come out, which its driver carries out in order. So a model checker can hold one.
//!
//! All that safety rests on is here. When to give up on a round is the pacemaker's business, since a
//! skip vote promises nothing. `docs/protocol.md` has the argument.

mod rules;
#[cfg(test)]
mod scripts;
mod state;
#[cfg(test)]
mod tests;
mod weakened;

pub use state::{Action, Input, Permit, Voter, Wait};
pub use weakened::{echoes_to_repeat, step};
