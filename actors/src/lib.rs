//! The five actors of a node, as plain state machines: an [`Input`] and the time in, [`Effect`]s
//! out. The live host and the simulator drive the same ones.
//!
//! # What a runtime owes them
//!
//! 1. **Store, then act.** Actors write through [`Store`]. No [`Effect::Send`], [`Effect::Timer`] or
//!    [`Event::Final`] takes effect until every write made before it on that host is durable.
//!    A timer counts from that moment, so "Δd after the echo left" holds. Effects keep their order.
//! 2. **Read, then sign.** A step is [`Machine::handle`] for every input that is waiting, then one
//!    [`Machine::settle`]. Messages that have arrived are handed over before timers that are due.
//! 3. **Senders are authentic.** `from` is a node of the host that sent the message, and so is
//!    everybody in [`Message::speaks_for`](spchain_proto::Message::speaks_for).
//! 4. **Messages may be lost, late or repeated.** One for a group also goes to the sender, if that
//!    is in the group. [`Role::of`] names the actor that gets it.
//! 5. **A restart starts afresh.** A failed actor is replaced through [`start`], and its old timers
//!    are dropped. [`Host::recover`] comes before any other step. After a host's crash,
//!    [`Host`] is made anew from the store.

mod beacon_committee;
mod context;
mod cross_shard_router;
mod event;
mod host;
mod leader;
mod machine;
mod memory_store;
mod shard_member;
mod store;
mod trust;
mod vote_collector;

pub use event::Event;
pub use host::{Admission, Host, Node};
pub use machine::{Effect, Input, Machine, Note, Role, Timer, To, start};
pub use memory_store::MemoryStore;
pub use store::{Amnesia, Record, RecordKey, Store, VoteRecord, Write};
