//! What the five actors have in common: how one takes a step, and what becomes of a panic in it.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use actix::dev::{MessageResponse, OneshotSender};
use actix::{Actor, ActorContext};
use spchain_proto::internal::Message;
use spchain_proto::{NodeId, ShardId};

use crate::context::Context;
use crate::host::Node;
use crate::messages::{Addressed, Delivery, Effect, Mail, RouterMessage};
use crate::role::Role;

use crate::weakened;

const INJECTED: &str = "injected panic";

/// The actix message of the actor whose message type is `M`: all that has waited for it.
///
/// A member must read all that has arrived before it signs, and actix does not bound its mailboxes.
/// So the host keeps the queues, and has at most one of these under way for each actor.
pub struct Step<M> {
    pub mail: Vec<Delivery<M>>,
    pub failpoint: Option<Failpoint>,
    pub clock: Arc<dyn Clock>,
}

impl<M> actix::Message for Step<M> {
    type Result = Stepped;
}

/// A live host's clock. It learns which actor is at work, so that it can name one that hangs.
pub trait Clock: Send + Sync {
    /// Returns the time, which never goes back.
    fn begin(&self, actor: (NodeId, Role)) -> Duration;

    fn end(&self);
}

/// An injected panic. It strikes once the actor has passed so many sends, timers and uses of the store.
#[derive(Clone, Copy)]
pub struct Failpoint {
    pub points: u32,
    /// It strikes at the end of this step at the latest.
    pub is_due: bool,
    /// It passes the panic hook by, which would print it.
    pub is_quiet: bool,
}

impl Failpoint {
    fn strike(self) -> fn() -> ! {
        if self.is_quiet { || resume_unwind(Box::new(INJECTED)) } else { || panic!("{INJECTED}") }
    }
}

#[derive(Default)]
pub struct Stepped {
    pub effects: Vec<Effect>,
    /// After it, the actor must take no other step.
    pub failure: Option<Failure>,
    /// Of a failpoint that has not struck.
    pub points_left: Option<u32>,
}

impl Stepped {
    /// For an actor that has gone without a panic.
    pub fn stopped() -> Self {
        let failure = Failure { reason: "it stopped".into(), ..Failure::default() };
        Self { failure: Some(failure), ..Self::default() }
    }
}

impl<A: Actor, M> MessageResponse<A, Step<M>> for Stepped {
    fn handle(self, _: &mut A::Context, host: Option<OneshotSender<Self>>) {
        if let Some(host) = host {
            _ = host.send(self);
        }
    }
}

#[derive(Debug, Default)]
pub struct Failure {
    pub reason: String,
    /// The shards in which the step had half changed a service.
    pub rebuilt: Vec<ShardId>,
    /// Rebuilding that panicked too, so no node of the host may go on.
    pub is_fatal: bool,
}

impl Failure {
    pub fn is_injected(&self) -> bool {
        self.reason == INJECTED && !self.is_fatal
    }
}

pub fn panic_text(payload: &(dyn Any + Send)) -> Option<&str> {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or(payload.downcast_ref::<&str>().copied())
}

/// One life of an actor, from a start to a stop.
pub(crate) struct Life {
    pub node: Node,
    has_begun: bool,
}

impl Life {
    pub fn of(node: &Node) -> Self {
        Self { node: node.clone(), has_begun: false }
    }
}

/// The handlers of one of the five. Actix and the simulator both reach them through [`Self::step`].
pub(crate) trait NodeActor: Sized + 'static {
    type Message: Addressed;

    fn new(life: Life) -> Self;

    fn life(&mut self) -> &mut Life;

    /// Reads the store. It is part of the first step, so that a panic here is caught like any other.
    fn restore(&mut self, _: &mut Context<Self::Message>) {}

    fn receive(&mut self, message: Self::Message, context: &mut Context<Self::Message>);

    /// Acts on everything received in this step.
    fn settle(&mut self, _: &mut Context<Self::Message>) {}

    fn begin(&mut self, context: &mut Context<Self::Message>) {
        self.restore(context);
        self.settle(context);
    }

    /// A peer's message gets to the handler only through the rules of trust.
    #[inline]
    fn hear(&mut self, from: NodeId, message: Message, context: &mut Context<Self::Message>) {
        weakened::screen(from, message, context, |message, context| {
            if let Some(message) = Mail::of_peer(from, message).and_then(Addressed::from_mail) {
                self.receive(message, context);
            }
        });
    }

    fn deliver(&mut self, delivery: Delivery<Self::Message>, context: &mut Context<Self::Message>) {
        match delivery {
            Delivery::Peer { from, message } => self.hear(from, message, context),
            Delivery::Local(message) => self.receive(message, context),
            Delivery::Timer(timer) => {
                if let Some(message) = Mail::of_timer(timer).and_then(Addressed::from_mail) {
                    self.receive(message, context);
                }
            }
        }
    }

    /// `mail` delivers all that has waited.
    fn step(
        &mut self,
        (now, failpoint): (Duration, Option<Failpoint>),
        mail: impl FnOnce(&mut Self, &mut Context<Self::Message>),
    ) -> Stepped {
        let node = self.life().node.clone();
        contain(&node, failpoint, |effects| {
            let context = &mut Context::new(&node, now, effects);
            if !std::mem::replace(&mut self.life().has_begun, true) {
                self.begin(context);
            }
            mail(self, context);
            self.settle(context);
        })
    }

    /// For [`actix::Handler`].
    fn run(&mut self, step: Step<Self::Message>, actix: &mut impl ActorContext) -> Stepped {
        let name = (self.life().node.id(), Self::Message::ROLE);
        step.timed(name, actix, |when, mail| {
            self.step(when, |actor, context| {
                mail.into_iter().for_each(|one| actor.deliver(one, context))
            })
        })
    }
}

impl<M> Step<M> {
    /// Runs the step at the clock's time, and stops an actor that has failed.
    pub(crate) fn timed(
        self,
        actor: (NodeId, Role),
        actix: &mut impl ActorContext,
        run: impl FnOnce((Duration, Option<Failpoint>), Vec<Delivery<M>>) -> Stepped,
    ) -> Stepped {
        let stepped = run((self.clock.begin(actor), self.failpoint), self.mail);
        self.clock.end();
        if stepped.failure.is_some() {
            actix.stop();
        }
        stepped
    }
}

/// Catches a step's panic. Actix would let it close the mailbox for good, and tell nobody.
pub(crate) fn contain(
    node: &Node,
    failpoint: Option<Failpoint>,
    step: impl FnOnce(&mut Vec<Effect>),
) -> Stepped {
    let (host, mut effects) = (node.host(), Vec::new());
    host.set_failpoint(failpoint.map(|one| (one.points, one.strike())));
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        step(&mut effects);
        if let Some(due) = failpoint.filter(|one| one.is_due) {
            due.strike()();
        }
    }));
    let points_left = host.set_failpoint(None);
    let failure = outcome.err().map(|panic| {
        // A vote of a broken step may lack its record. What it did to the host's services has
        // happened, though, and the other actors and the clients must hear of it.
        effects.retain(|effect| match effect {
            Effect::Tell(Mail::CrossShardRouter(RouterMessage::Advanced { .. })) => true,
            other => matches!(other, Effect::Event(_) | Effect::Wake(_)),
        });
        effects.push(Effect::Wake(host.node_ids()));
        let rebuilt = catch_unwind(AssertUnwindSafe(|| host.repair_services())).ok();
        Failure {
            reason: panic_text(&*panic).unwrap_or("a panic").to_owned(),
            is_fatal: rebuilt.is_none(),
            rebuilt: rebuilt.unwrap_or_default(),
        }
    });
    Stepped { effects, failure, points_left }
}
