//! The actor that takes an honest one's place on a Byzantine node.

use std::rc::Rc;
use std::time::Duration;

use actix::{Actor, Context, Handler};

use crate::actor::{self, Failpoint, Step, Stepped};
use crate::compat::{Converting, Effect, Input, Machine};
use crate::host::Node;
use crate::messages::{Delivery, Mail};
use crate::role::Role;

/// Stands in for [`start`](crate::start) on a Byzantine node.
pub type Starter = Rc<dyn Fn(Role, &Node, Duration, &mut Vec<Effect>) -> Box<dyn Machine>>;

pub struct StandIn {
    role: Role,
    node: Node,
    starter: Starter,
    /// Made in the first step, so that a panic while it starts is caught like any other.
    machine: Option<Box<dyn Machine>>,
}

impl StandIn {
    pub(super) fn new(role: Role, node: &Node, starter: &Starter) -> Self {
        Self { role, node: node.clone(), starter: starter.clone(), machine: None }
    }

    pub(super) fn step(
        &mut self,
        (now, failpoint): (Duration, Option<Failpoint>),
        mail: impl FnOnce(&mut dyn FnMut(&Delivery<Mail>)),
    ) -> Stepped {
        let Self { role, node, starter, machine } = self;
        actor::contain(node, failpoint, |typed| {
            let mut effects = Converting::to(|effect: Effect| typed.push(effect.into_typed()));
            let made = &mut effects.made;
            let machine = machine.get_or_insert_with(|| starter(*role, node, now, made));
            mail(&mut |delivery| {
                Input::of(delivery.clone())
                    .into_iter()
                    .for_each(|input| machine.handle(now, input, made));
            });
            machine.settle(now, made);
        })
    }
}

impl Actor for StandIn {
    type Context = Context<Self>;
}

impl Handler<Step<Mail>> for StandIn {
    type Result = Stepped;

    fn handle(&mut self, step: Step<Mail>, actix: &mut Context<Self>) -> Stepped {
        let name = (self.node.id(), self.role);
        step.timed(name, actix, |when, mail| self.step(when, |read| mail.iter().for_each(read)))
    }
}
