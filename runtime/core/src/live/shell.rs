//! The actix actor around one life of one state machine.

use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, ActorContext, Context, Handler, Message, MessageResult};
use spchain_actors::Role;
use spchain_proto::NodeId;

use super::watchdog::Pulse;
use crate::host::{Runner, Step, Stepped};

pub(super) struct Shell {
    pub runner: Runner,
    pub name: (NodeId, Role),
    pub pulse: Arc<Pulse>,
}

/// A shell has at most one under way, since actix does not bound its mailboxes.
pub(super) struct Turn {
    pub step: Step,
    /// The zero of the actors' time.
    pub clock: Instant,
}

impl Message for Turn {
    type Result = Stepped;
}

impl Actor for Shell {
    type Context = Context<Self>;
}

impl Handler<Turn> for Shell {
    type Result = MessageResult<Turn>;

    /// The runner catches a panic. Actix would let it close the mailbox for good, and tell nobody.
    fn handle(&mut self, Turn { step, clock }: Turn, context: &mut Context<Self>) -> Self::Result {
        let stepped =
            self.pulse.during(self.name, || self.runner.step(step, clock.elapsed(), |_| {}));
        if stepped.failure.is_some() {
            context.stop();
        }
        MessageResult(stepped)
    }
}
