//! NodeSupervisor: starts a node's five actors, holds their addresses, and decides what a failure
//! leads to. It is not on the way of their messages.
//!
//! Actix's own `Supervisor` restarts an actor that stops, but not one that panics, and never escalates.

mod child;
mod policy;
mod stand_in;

use std::time::Duration;

use actix::{Actor, Context, Handler, Message, MessageResult};
use child::Running;
pub use child::{Address, Child};
use policy::Policy;
pub use policy::{Directive, FIRST_NODE_PAUSE};
pub use stand_in::Starter;

use crate::host::Node;
use crate::role::Role;

pub struct NodeSupervisor {
    node: Node,
    /// On a Byzantine node, what starts in place of each honest actor.
    starter: Option<Starter>,
    /// The only strong addresses, so an actor ends when its own is dropped. The simulator holds its
    /// children by value, and leaves these empty.
    children: [Option<Running>; Role::ALL.len()],
    policy: Policy,
}

impl NodeSupervisor {
    pub fn new(node: Node, starter: Option<Starter>) -> Self {
        Self { node, starter, children: Default::default(), policy: Policy::default() }
    }

    /// A new life of one actor, which begins from the store.
    pub fn child(&self, role: Role) -> Child {
        Child::new(role, &self.node, self.starter.as_ref())
    }

    pub fn on_failure(&mut self, ChildFailed { role, is_fatal, at }: ChildFailed) -> Directive {
        let directive = self.policy.judge(role, is_fatal, at);
        match directive {
            Directive::RestartActor { .. } => self.children[role as usize] = None,
            Directive::RestartNode { .. } | Directive::EndHost { .. } => self.on_kill(),
        }
        directive
    }

    pub fn on_kill(&mut self) {
        self.children = Default::default();
        self.policy.forget_actors();
    }
}

impl Actor for NodeSupervisor {
    type Context = Context<Self>;
}

/// Starts an actor, in place of any earlier life of it.
pub struct StartChild(pub Role);

impl Message for StartChild {
    type Result = Address;
}

impl Handler<StartChild> for NodeSupervisor {
    type Result = MessageResult<StartChild>;

    fn handle(&mut self, StartChild(role): StartChild, _: &mut Context<Self>) -> Self::Result {
        let (running, address) = self.child(role).start();
        self.children[role as usize] = Some(running);
        MessageResult(address)
    }
}

/// An actor has panicked or stopped.
pub struct ChildFailed {
    pub role: Role,
    pub is_fatal: bool,
    pub at: Duration,
}

impl Message for ChildFailed {
    type Result = Directive;
}

impl Handler<ChildFailed> for NodeSupervisor {
    type Result = MessageResult<ChildFailed>;

    fn handle(&mut self, failed: ChildFailed, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.on_failure(failed))
    }
}

/// An injected fault stops all five actors. It does not count towards an escalation.
pub struct Kill;

impl Message for Kill {
    type Result = ();
}

impl Handler<Kill> for NodeSupervisor {
    type Result = ();

    fn handle(&mut self, _: Kill, _: &mut Context<Self>) {
        self.on_kill();
    }
}
