//! A node's supervision tree: a `NodeSupervisor` over the actix actors `ShardMember`, `Leader`,
//! `VoteCollector`, `CrossShardRouter` and `BeaconCommittee`.
//!
//! Each actor has its own message type, and no I/O and no clock: messages and the time go in, and
//! effects come out. So the simulator calls the very handlers that actix calls on a live host.
//!
//! # What a runtime owes them
//!
//! 1. **Store, then act.** Actors write through [`Store`]. No send, timer or [`Event::Final`] takes
//!    effect until every write made before it on that host is durable. A timer counts from that
//!    moment, so "Δd after the echo left" holds. Effects keep their order.
//! 2. **Read, then sign.** One step holds all that waits for the actor, and it signs only at the
//!    step's end. Messages that have arrived come before timers that are due.
//! 3. **Senders are authentic.** `from` is a node of the host that sent the message, and so is
//!    everybody in [`Message::speaks_for`](spchain_proto::Message::speaks_for).
//! 4. **Messages may be lost, late or repeated.** One for a group also goes to the sender, if that
//!    is in the group. [`Role::of`] names the actor that gets it.
//! 5. **A restart starts afresh.** A failed actor is replaced, and its old timers are dropped. After
//!    a host's crash, [`Host`] is made anew from the store.

// Without that feature only `compat` leads to the actors, and nothing to their supervisor.
#![cfg_attr(not(feature = "internal"), allow(dead_code, unused_imports))]

mod actor;
mod beacon_committee;
mod compat;
mod context;
mod cross_shard_router;
mod event;
#[cfg(test)]
mod fixture;
mod host;
mod leader;
mod memory_store;
mod messages;
mod node_supervisor;
mod role;
mod services;
mod shard_member;
mod store;
mod trust;
mod vote_collector;
mod voter;
mod weakened;

#[doc(hidden)]
pub use compat::{Effect, Input, Machine, Note, start};
pub use event::Event;
pub use host::{Admission, Host, Node};
pub use memory_store::MemoryStore;
pub use messages::{Timer, To};
pub use role::Role;
pub use store::{Amnesia, Record, RecordKey, Store, VoteRecord, Write};

/// What this project's runtime needs of the actors. It may change in any release.
///
/// Each actor takes its own messages:
///
/// ```
/// # use spchain_actors::internal::*;
/// fn send(leader: actix::Addr<Leader>, step: Step<LeaderMessage>) {
///     leader.do_send(step);
/// }
/// ```
///
/// And no other's:
///
/// ```compile_fail
/// # use spchain_actors::internal::*;
/// fn send(leader: actix::Addr<Leader>, step: Step<CollectorMessage>) {
///     leader.do_send(step);
/// }
/// ```
#[cfg(feature = "internal")]
#[doc(hidden)]
pub mod internal {
    pub use crate::actor::{Clock, Failpoint, Failure, Step, Stepped, panic_text};
    pub use crate::beacon_committee::BeaconCommittee;
    pub use crate::cross_shard_router::CrossShardRouter;
    pub use crate::host::Linked;
    pub use crate::leader::Leader;
    pub use crate::messages::{
        BeaconMessage, CollectorMessage, Delivery, Effect, LeaderMessage, Mail, MemberMessage,
        RouterMessage,
    };
    pub use crate::node_supervisor::{
        Address, Child, ChildFailed, Directive, FIRST_NODE_PAUSE, Kill, NodeSupervisor, StartChild,
        Starter,
    };
    pub use crate::shard_member::ShardMember;
    pub use crate::vote_collector::VoteCollector;

    /// The consensus rules as a plain value.
    pub mod voter {
        pub use crate::voter::{Action, Input, Permit, Voter, Wait, echoes_to_repeat, step};
    }
}
