//! What an actor has at hand during one step.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::Message;
use spchain_proto::{
    CertifiedDecision, Committee, Epoch, Evidence, Invalid, NodeId, ShardId, Statement, Verifier,
    Votes, wire,
};

use crate::event::Event;
use crate::host::{Host, Node};
use crate::messages::{
    Addressed, BeaconMessage, CollectorMessage, Effect, LeaderMessage, MemberMessage,
    RouterMessage, To,
};
use crate::services::{Topic, Writer};
use crate::store::Write;
use crate::trust::ANSWER_DECISIONS;

/// `M` is the actor's message type. It says which timers it may set, and which services it may write.
pub struct Context<'a, M> {
    pub node: &'a Node,
    pub now: Duration,
    pub(crate) effects: &'a mut Vec<Effect>,
    /// They come after all others, also if the step panics.
    last_effects: Vec<Effect>,
    actor: PhantomData<M>,
}

pub(crate) type MemberContext<'a> = Context<'a, MemberMessage>;
pub(crate) type LeaderContext<'a> = Context<'a, LeaderMessage>;
pub(crate) type CollectorContext<'a> = Context<'a, CollectorMessage>;
pub(crate) type RouterContext<'a> = Context<'a, RouterMessage>;
pub(crate) type BeaconContext<'a> = Context<'a, BeaconMessage>;

impl<M> Writer<M> for Context<'_, M> {}

impl<M> Drop for Context<'_, M> {
    fn drop(&mut self) {
        self.effects.append(&mut self.last_effects);
    }
}

impl<'a, M: Addressed> Context<'a, M> {
    pub fn new(node: &'a Node, now: Duration, effects: &'a mut Vec<Effect>) -> Self {
        Self { node, now, effects, last_effects: Vec::new(), actor: PhantomData }
    }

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
        self.host().pass_failpoint();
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
    pub(crate) fn answer(&mut self, asker: NodeId, topic: (Topic, ShardId), answer: Message) {
        self.host().charge(asker, topic, wire::encoded_len(&answer), self.now);
        self.send(asker, answer);
    }

    /// Sends nothing if there is nothing newer.
    pub fn send_decisions(&mut self, to: NodeId, after: Epoch) {
        let tables = self.host().tables();
        let newer = tables.decisions_after(after);
        if !newer.is_empty() {
            let answer = Message::Decisions(newer.iter().take(ANSWER_DECISIONS).cloned().collect());
            self.answer(to, (Topic::Decisions, ShardId::BEACON), answer);
        }
    }

    pub fn sign(&self, statement: Statement) -> Message {
        let signature = self.verifier().sign_vote(self.node.key(), &statement);
        Message::Votes(Arc::new(Votes { statement, signatures: vec![(self.me(), signature)] }))
    }

    /// Goes to that actor of the node whose type the message has.
    pub fn tell(&mut self, message: impl Addressed) {
        self.emit(Effect::Tell(message.into()));
    }

    pub fn after(&mut self, after: Duration, timer: M::Timer) {
        self.emit(Effect::Timer { after, timer: M::timer(timer) });
    }

    pub fn wake(&mut self, nodes: Vec<NodeId>) {
        self.effects.push(Effect::Wake(nodes));
    }

    pub fn event(&mut self, event: Event) {
        self.effects.push(Effect::Event(event));
    }

    pub fn refuse(&mut self, what: &'static str, from: NodeId, reason: Invalid) {
        if matches!(reason, Invalid::Signature | Invalid::Possession) {
            self.host().suspects().find_faulty(from, what);
        }
        self.event(Event::Refused { what, from, reason });
    }

    /// Takes in a decision, and lets every node of the host look at the new table.
    pub fn adopt(&mut self, decision: &Arc<CertifiedDecision>) -> Result<bool, Invalid> {
        let before = self.host().tables().latest().clone();
        let Some(table) = self.host().adopt(decision)? else { return Ok(false) };
        let moved = table.arrivals(&before).len() - decision.decision.joins.len();
        self.event(Event::TableAdopted { table, moved });
        self.wake(self.host().node_ids());
        Ok(true)
    }

    pub fn keep_evidence(&mut self, evidence: Evidence) {
        if self.host().suspects().blame(evidence.culprit(), evidence.at().epoch) {
            let evidence = Arc::new(evidence);
            self.host().write(Write::Evidence(evidence.clone()));
            self.event(Event::Evidence(evidence));
        }
    }
}

impl MemberContext<'_> {
    /// Tells the router of a change to the ledger. Its pruning can wait for all that the step sets off.
    pub fn announce(&mut self, advanced: RouterMessage) {
        self.last_effects.push(Effect::Tell(advanced.into()));
    }
}
