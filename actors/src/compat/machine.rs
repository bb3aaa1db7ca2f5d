//! A typed actor behind the one interface.

use std::time::Duration;

use spchain_proto::ShardId;

use super::types::{Effect, Input};
use crate::actor::{Life, NodeActor};
use crate::beacon_committee::BeaconCommittee;
use crate::context::Context;
use crate::cross_shard_router::CrossShardRouter;
use crate::host::{Host, Node};
use crate::leader::Leader;
use crate::messages::{Addressed, Mail};
use crate::role::Role;
use crate::shard_member::ShardMember;
use crate::vote_collector::VoteCollector;

/// One running actor. `now` is any clock that does not go back.
pub trait Machine {
    fn handle(&mut self, now: Duration, input: Input, effects: &mut Vec<Effect>);

    /// Acts on everything handled since the last call.
    fn settle(&mut self, now: Duration, effects: &mut Vec<Effect>);
}

/// Starts one actor of a node from the host's durable state.
pub fn start(
    role: Role,
    node: &Node,
    now: Duration,
    effects: &mut Vec<Effect>,
) -> Box<dyn Machine> {
    fn run<A: NodeActor>(
        node: &Node,
        now: Duration,
        effects: &mut Vec<Effect>,
    ) -> Box<dyn Machine> {
        let mut running = Running(A::new(Life::of(node)));
        running.with(now, effects, A::begin);
        Box::new(running)
    }
    match role {
        Role::ShardMember => run::<ShardMember>(node, now, effects),
        Role::Leader => run::<Leader>(node, now, effects),
        Role::VoteCollector => run::<VoteCollector>(node, now, effects),
        Role::CrossShardRouter => run::<CrossShardRouter>(node, now, effects),
        Role::BeaconCommittee => run::<BeaconCommittee>(node, now, effects),
    }
}

struct Running<A>(A);

impl<A: NodeActor> Running<A> {
    fn with(
        &mut self,
        now: Duration,
        effects: &mut Vec<Effect>,
        call: impl FnOnce(&mut A, &mut Context<A::Message>),
    ) {
        let (node, mut untold) = (self.0.life().node.clone(), Vec::new());
        let mut typed = Converting::to(|effect| match Effect::of(effect) {
            Ok(effect) => effects.push(effect),
            Err(mail) => untold.push(*mail),
        });
        call(&mut self.0, &mut Context::new(&node, now, &mut typed.made));
        drop(typed);
        // No note tells the router that the ledger has moved on. It keeps no state, so any will do.
        for mail in untold {
            if let Mail::CrossShardRouter(message) = mail {
                let (mut router, mut made) = (CrossShardRouter::new(Life::of(&node)), Vec::new());
                router.receive(message, &mut Context::new(&node, now, &mut made));
                effects.extend(made.into_iter().flat_map(Effect::of));
            }
        }
    }
}

impl<A: NodeActor> Machine for Running<A> {
    fn handle(&mut self, now: Duration, input: Input, effects: &mut Vec<Effect>) {
        if let Some(delivery) = input.into_delivery(A::Message::ROLE).narrow() {
            self.with(now, effects, |actor, context| actor.deliver(delivery, context));
        }
    }

    fn settle(&mut self, now: Duration, effects: &mut Vec<Effect>) {
        self.with(now, effects, A::settle);
    }
}

/// Collects effects, and hands them on when it is dropped: after a panic too, since the events of a
/// broken step have happened.
pub(crate) struct Converting<T, F: FnMut(T)> {
    pub made: Vec<T>,
    sink: F,
}

impl<T, F: FnMut(T)> Converting<T, F> {
    pub fn to(sink: F) -> Self {
        Self { made: Vec::new(), sink }
    }
}

impl<T, F: FnMut(T)> Drop for Converting<T, F> {
    fn drop(&mut self) {
        self.made.drain(..).for_each(&mut self.sink);
    }
}

#[doc(hidden)]
impl Host {
    /// Call it after a step has panicked, before any other runs. Each service that the step was
    /// changing is made anew. Returns their shards.
    pub fn recover(&self, effects: &mut Vec<Effect>) -> Vec<ShardId> {
        effects.push(Effect::Wake(self.node_ids()));
        self.repair_services()
    }

    /// For injecting panics. `blow` is called once the actors have passed so many points: sends,
    /// timers, notes and uses of the store. Returns how many were left before.
    pub fn set_fuse(&self, fuse: Option<(u32, fn() -> !)>) -> Option<u32> {
        self.set_failpoint(fuse)
    }
}
