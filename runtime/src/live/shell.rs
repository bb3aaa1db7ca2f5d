//! The actix actor around one state machine.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Instant;

use actix::{Actor, ActorContext, Context, Handler, Message, MessageResult};
use spchain_actors::{Effect, Machine, Node, Role};

use super::mailbox::Mailbox;
use crate::byzantine::Coalition;

pub(super) struct Shell {
    role: Role,
    node: Node,
    /// Starts an honest actor, unless the node is one of its own.
    coalition: Rc<Coalition>,
    /// Made in the first step, so that a panic while it starts is caught like any other.
    machine: Option<Box<dyn Machine>>,
}

/// Everything that waited for the actor. It has at most one step under way.
pub(super) struct Step {
    pub mail: Mailbox,
    /// The zero of the actors' time.
    pub clock: Instant,
}

#[derive(Default)]
pub(super) struct Stepped {
    pub effects: Vec<Effect>,
    /// The message of a panic, after which the shell has stopped.
    pub failure: Option<String>,
}

impl Message for Step {
    type Result = Stepped;
}

impl Shell {
    pub fn new(role: Role, node: Node, coalition: Rc<Coalition>) -> Self {
        Self { role, node, coalition, machine: None }
    }

    fn step(&mut self, Step { mail, clock }: Step, effects: &mut Vec<Effect>) {
        let now = clock.elapsed();
        let machine = self
            .machine
            .get_or_insert_with(|| self.coalition.start(self.role, &self.node, now, effects));
        assert!(!mail.poisoned, "injected panic");
        mail.into_inputs().for_each(|input| machine.handle(now, input, effects));
        machine.settle(now, effects);
    }
}

impl Actor for Shell {
    type Context = Context<Self>;
}

impl Handler<Step> for Shell {
    type Result = MessageResult<Step>;

    /// Actix would let a panic close the mailbox for good, and tell nobody.
    fn handle(&mut self, step: Step, context: &mut Context<Self>) -> Self::Result {
        let mut effects = Vec::new();
        let outcome = catch_unwind(AssertUnwindSafe(|| self.step(step, &mut effects)));
        let failure = outcome.err().map(|panic| {
            context.stop();
            // A vote of a broken step may lack its record. What it did to the host's shared state
            // has happened, though, and the other nodes and the clients must hear of it.
            effects.retain(|effect| matches!(effect, Effect::Event(_) | Effect::Wake(_)));
            let text = panic.downcast_ref::<String>().map(String::as_str);
            text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic").to_owned()
        });
        MessageResult(Stepped { effects, failure })
    }
}
