//! What an actor has at hand during one step.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Committee, Invalid, Message, NodeId, ShardId, Statement, Verifier, Votes, wire,
};

use crate::host::Service;
use crate::machine::Alarm;
use crate::{Effect, Event, Host, Input, Node, Note, Role, Timer, To};

pub(crate) trait Actor {
    fn start(context: &mut Context) -> Self;

    fn handle(&mut self, input: Input, context: &mut Context);

    fn settle(&mut self, _: &mut Context) {}
}

pub(crate) struct Context<'a> {
    pub node: &'a Node,
    pub now: Duration,
    pub effects: &'a mut Vec<Effect>,
}

impl<'a> Context<'a> {
    pub fn me(&self) -> NodeId {
        self.node.id()
    }

    pub fn host(&self) -> &'a Host {
        self.node.host()
    }

    pub fn verifier(&self) -> &'a Verifier {
        self.host().verifier()
    }

    fn emit(&mut self, effect: Effect) {
        self.host().pass_point();
        self.effects.push(effect);
    }

    pub fn send(&mut self, node: NodeId, message: Message) {
        self.emit(Effect::Send { to: To::Node(node), message });
    }

    pub fn send_all(&mut self, nodes: Arc<[NodeId]>, message: Message) {
        if !nodes.is_empty() {
            self.emit(Effect::Send { to: To::Group(nodes), message });
        }
    }

    pub fn broadcast(&mut self, committee: &Committee, message: Message) {
        self.send_all(committee.ids().clone(), message);
    }

    /// Sends an answer, and charges it to the asker's allowance.
    pub fn answer(&mut self, asker: NodeId, service: (Service, ShardId), answer: Message) {
        self.host().charge(asker, service, wire::encoded_len(&answer), self.now);
        self.send(asker, answer);
    }

    pub fn sign(&self, statement: Statement) -> Message {
        let signature = self.verifier().sign_vote(self.node.key(), &statement);
        Message::Votes(Arc::new(Votes { statement, signatures: vec![(self.me(), signature)] }))
    }

    pub fn tell(&mut self, role: Role, note: Note) {
        self.emit(Effect::Tell(role, note));
    }

    pub fn after(&mut self, after: Duration, alarm: Alarm) {
        self.emit(Effect::Timer { after, timer: Timer(alarm) });
    }

    pub fn event(&mut self, event: Event) {
        self.effects.push(Effect::Event(event));
    }

    pub fn refuse(&mut self, what: &'static str, from: NodeId, reason: Invalid) {
        if matches!(reason, Invalid::Signature | Invalid::Possession) {
            self.host().find_faulty(from, what);
        }
        self.event(Event::Refused { what, from, reason });
    }
}
