//! Any one of a node's actors: by value for the simulator, and by address under actix.

use std::any::Any;
use std::pin::Pin;
use std::time::Duration;

use actix::{Actor, Context, Handler, WeakAddr};

use super::stand_in::{StandIn, Starter};
use crate::actor::{Failpoint, Life, NodeActor, Step, Stepped};
use crate::beacon_committee::BeaconCommittee;
use crate::cross_shard_router::CrossShardRouter;
use crate::host::Node;
use crate::leader::Leader;
use crate::messages::{Addressed, Delivery, Mail};
use crate::role::Role;
use crate::shard_member::ShardMember;
use crate::vote_collector::VoteCollector;

pub enum Child {
    ShardMember(ShardMember),
    Leader(Box<Leader>),
    VoteCollector(VoteCollector),
    CrossShardRouter(CrossShardRouter),
    BeaconCommittee(Box<BeaconCommittee>),
    StandIn(StandIn),
}

/// It does not keep its actor alive: only the supervisor does.
pub enum Address {
    ShardMember(WeakAddr<ShardMember>),
    Leader(WeakAddr<Leader>),
    VoteCollector(WeakAddr<VoteCollector>),
    CrossShardRouter(WeakAddr<CrossShardRouter>),
    BeaconCommittee(WeakAddr<BeaconCommittee>),
    StandIn(WeakAddr<StandIn>),
}

/// A child's strong address.
pub(super) type Running = Box<dyn Any>;

type Answer = Pin<Box<dyn Future<Output = Stepped>>>;

impl Child {
    pub(super) fn new(role: Role, node: &Node, starter: Option<&Starter>) -> Self {
        let life = Life::of(node);
        match (starter, role) {
            (Some(starter), _) => Self::StandIn(StandIn::new(role, node, starter)),
            (_, Role::ShardMember) => Self::ShardMember(ShardMember::new(life)),
            (_, Role::Leader) => Self::Leader(Leader::new(life).into()),
            (_, Role::VoteCollector) => Self::VoteCollector(VoteCollector::new(life)),
            (_, Role::CrossShardRouter) => Self::CrossShardRouter(CrossShardRouter::new(life)),
            (_, Role::BeaconCommittee) => Self::BeaconCommittee(BeaconCommittee::new(life).into()),
        }
    }

    /// Calls the actor's handlers without actix. `mail` lends each delivery that has waited.
    pub fn step(
        &mut self,
        when: (Duration, Option<Failpoint>),
        mail: impl FnOnce(&mut dyn FnMut(&Delivery<Mail>)),
    ) -> Stepped {
        fn step<A: NodeActor>(
            actor: &mut A,
            when: (Duration, Option<Failpoint>),
            mail: impl FnOnce(&mut dyn FnMut(&Delivery<Mail>)),
        ) -> Stepped {
            actor.step(when, |actor, context| {
                mail(&mut |delivery| match delivery {
                    // Nearly all are these, and a whole delivery is several times their size.
                    Delivery::Peer { from, message } => actor.hear(*from, message.clone(), context),
                    other => other
                        .clone()
                        .narrow()
                        .into_iter()
                        .for_each(|one| actor.deliver(one, context)),
                });
            })
        }
        match self {
            Self::ShardMember(actor) => step(actor, when, mail),
            Self::Leader(actor) => step(&mut **actor, when, mail),
            Self::VoteCollector(actor) => step(actor, when, mail),
            Self::CrossShardRouter(actor) => step(actor, when, mail),
            Self::BeaconCommittee(actor) => step(&mut **actor, when, mail),
            Self::StandIn(actor) => actor.step(when, mail),
        }
    }

    /// Starts it on this thread's actix arbiter.
    pub(super) fn start(self) -> (Running, Address) {
        fn start<A: Actor<Context = Context<A>>>(
            actor: A,
            address: fn(WeakAddr<A>) -> Address,
        ) -> (Running, Address) {
            let strong = actor.start();
            let weak = address(strong.downgrade());
            (Box::new(strong), weak)
        }
        match self {
            Self::ShardMember(actor) => start(actor, Address::ShardMember),
            Self::Leader(actor) => start(*actor, Address::Leader),
            Self::VoteCollector(actor) => start(actor, Address::VoteCollector),
            Self::CrossShardRouter(actor) => start(actor, Address::CrossShardRouter),
            Self::BeaconCommittee(actor) => start(*actor, Address::BeaconCommittee),
            Self::StandIn(actor) => start(actor, Address::StandIn),
        }
    }
}

impl Address {
    /// Sends at once, as the actor's own message type.
    pub fn send(&self, step: Step<Mail>) -> impl Future<Output = Stepped> + use<> {
        fn typed<M: Addressed>(Step { mail, failpoint, clock }: Step<Mail>) -> Step<M> {
            Step { mail: mail.into_iter().filter_map(Delivery::narrow).collect(), failpoint, clock }
        }
        fn send<A, M: Send + 'static>(address: &WeakAddr<A>, step: Step<M>) -> Answer
        where
            A: Actor<Context = Context<A>> + Handler<Step<M>>,
        {
            let request = address.upgrade().map(|actor| actor.send(step));
            Box::pin(async {
                let Some(request) = request else { return Stepped::stopped() };
                request.await.unwrap_or_else(|_| Stepped::stopped())
            })
        }
        match self {
            Self::ShardMember(actor) => send(actor, typed(step)),
            Self::Leader(actor) => send(actor, typed(step)),
            Self::VoteCollector(actor) => send(actor, typed(step)),
            Self::CrossShardRouter(actor) => send(actor, typed(step)),
            Self::BeaconCommittee(actor) => send(actor, typed(step)),
            Self::StandIn(actor) => send(actor, step),
        }
    }
}
