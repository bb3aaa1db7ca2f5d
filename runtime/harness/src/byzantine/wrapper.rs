//! An honest actor, with a behaviour between it and the world.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spchain_actors::{Effect, Input, Machine, Node, Note, Role, To};
use spchain_proto::{Digest, Message, Position, State};

use super::agent::{Agent, Postponed};
use super::proposal::Proposal;
use super::{Behaviour, Coalition, mixed};

/// What becomes of the honest input or message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    Pass,
    Drop,
}

/// A behaviour's hooks. What it must remember is in the coalition's secrets.
pub(super) trait Tactic {
    /// Sees each input before the honest actor does.
    fn hear(&self, input: &Input, agent: &mut Agent) -> Fate {
        agent.back_plots(input);
        Fate::Pass
    }

    /// Sees each message of the honest actor, but for a leader's proposal.
    fn say(&self, _: &To, _: &Message, _: &mut Agent) -> Fate {
        Fate::Pass
    }

    /// Decides on a leader's digest and chunks together.
    fn propose(&self, _: &Proposal, _: &mut Agent) -> Fate {
        Fate::Pass
    }
}

/// For the behaviours that act through the network and not through their nodes.
struct Honest;

impl Tactic for Honest {}

fn tactic(behaviour: Behaviour) -> &'static dyn Tactic {
    use super::*;
    match behaviour {
        Behaviour::Silent => &silent::Silent,
        Behaviour::Equivocate => &equivocate::Equivocate,
        Behaviour::DoubleVote => &double_vote::DoubleVote,
        Behaviour::InvalidBlock => &invalid_block::InvalidBlock,
        Behaviour::Withhold => &withhold::Withhold,
        Behaviour::Censor => &censor::Censor,
        Behaviour::ForgeBatch => &forge_batch::ForgeBatch,
        Behaviour::ReplayBatch => &replay_batch::ReplayBatch,
        Behaviour::BadSignature => &bad_signature::BadSignature,
        Behaviour::LateCertificate => &late_certificate::LateCertificate,
        Behaviour::FalseSync => &false_sync::FalseSync,
        Behaviour::Mixed | Behaviour::Twins | Behaviour::TargetLeader => &Honest,
    }
}

pub(super) struct Wrapper {
    honest: Box<dyn Machine>,
    node: Node,
    role: Role,
    behaviour: Behaviour,
    coalition: Rc<Coalition>,
    postponed: Postponed,
    has_honest_housemates: bool,
    /// For the Leader: the state after a block that is not final yet, on which it may build.
    early_parent: Option<Arc<State>>,
}

impl Wrapper {
    pub fn start(
        coalition: Rc<Coalition>,
        behaviour: Behaviour,
        role: Role,
        node: &Node,
        now: Duration,
        effects: &mut Vec<Effect>,
    ) -> Self {
        let mut made = Vec::new();
        let honest = spchain_actors::start(role, node, now, &mut made);
        let (node, postponed) = (node.clone(), Postponed::default());
        let table = node.host().tables().latest().clone();
        let mut all = table.members().chain(table.retired());
        let home = all.find(|one| one.id == node.id()).map(|one| one.host);
        let has_honest_housemates =
            table.members().any(|one| Some(one.host) == home && !coalition.is_enlisted(one.id));
        let mut wrapper = Self {
            honest,
            node,
            role,
            behaviour,
            coalition,
            postponed,
            has_honest_housemates,
            early_parent: None,
        };
        wrapper.rewrite(made, effects);
        wrapper
    }

    fn agent<'a>(&'a mut self, effects: &'a mut Vec<Effect>) -> Agent<'a> {
        let Self { node, coalition, postponed, .. } = self;
        Agent { node, coalition, effects, postponed }
    }

    fn tactic<'a>(&self, coalition: &'a Coalition, message: Option<&Message>) -> &'a dyn Tactic {
        match self.behaviour {
            _ if let Some((_, custom)) = &coalition.custom => &*custom.0,
            _ if let Some(leading) = &coalition.leading => leading,
            Behaviour::Mixed => tactic(mixed::choose(&self.node, message.and_then(position_of))),
            behaviour => tactic(behaviour),
        }
    }

    /// One node fetches blocks for its whole host. That is the process's business, and a process
    /// that runs honest nodes is not the adversary's. A behaviour may still give false answers.
    fn fetches_for_host(&self, message: &Message) -> bool {
        use spchain_proto::internal::Message::*;
        let is_question = || {
            matches!(
                message.current(),
                GetBlock { .. }
                    | GetBlocks { .. }
                    | GetPart { .. }
                    | GetTransfers { .. }
                    | GetCompactBlock { .. }
                    | GetCompactBlocks { .. }
                    | GetMissing { .. }
                    | GetManifest { .. }
                    | GetPages { .. }
            )
        };
        self.has_honest_housemates && is_question()
    }

    /// Only sends change: the host's other nodes rely on this one's events and wake-ups.
    fn rewrite(&mut self, made: Vec<Effect>, effects: &mut Vec<Effect>) {
        let (coalition, mut proposal_fate) = (self.coalition.clone(), Fate::Pass);
        for effect in made {
            if let Effect::Send { to, message } = &effect {
                let tactic = self.tactic(&coalition, Some(message));
                let fate = match (self.role, message) {
                    _ if self.fetches_for_host(message) => Fate::Pass,
                    _ if coalition.custom.is_some() && message.wrapped().is_some() => Fate::Pass,
                    _ if coalition.custom.is_some() => {
                        tactic.say(to, message, &mut self.agent(effects))
                    }
                    (Role::Leader, Message::Digest(digest)) => {
                        proposal_fate = self.proposal(digest).map_or(Fate::Pass, |proposal| {
                            tactic.propose(&proposal, &mut self.agent(effects))
                        });
                        proposal_fate
                    }
                    (Role::Leader, _) => proposal_fate,
                    _ => tactic.say(to, message, &mut self.agent(effects)),
                };
                if fate == Fate::Drop {
                    continue;
                }
            }
            effects.push(effect);
        }
    }

    fn proposal(&self, digest: &Arc<Digest>) -> Option<Proposal> {
        let (host, at) = (self.node.host(), digest.at);
        let head = host.ledger(at.shard).map(|ledger| ledger.state().clone());
        let mut states = head.into_iter().chain(self.early_parent.clone());
        Some(Proposal {
            digest: digest.clone(),
            block: host.store().block(at.shard, digest.block)?,
            parent: states.find(|state| state.hash() == at.parent)?,
            committee: host.tables().committee(at.epoch, at.shard).ok()?,
        })
    }
}

impl Machine for Wrapper {
    fn handle(&mut self, now: Duration, input: Input, effects: &mut Vec<Effect>) {
        let mut heard = None;
        match &input {
            Input::Timer(timer) => {
                if let Some(token) = timer.as_outside() {
                    return effects.extend(self.postponed.sends.remove(&token));
                }
            }
            Input::Note(Note::Propose { parent: Some(parent), .. }) => {
                self.early_parent = Some(parent.state().clone());
            }
            Input::Message { message, .. } => heard = Some(message),
            _ => {}
        }
        let coalition = self.coalition.clone();
        let is_hidden =
            coalition.custom.is_some() && heard.is_some_and(|one| one.wrapped().is_some());
        if is_hidden
            || self.tactic(&coalition, heard).hear(&input, &mut self.agent(effects)) == Fate::Pass
        {
            let mut made = Vec::new();
            self.honest.handle(now, input, &mut made);
            self.rewrite(made, effects);
        }
    }

    fn settle(&mut self, now: Duration, effects: &mut Vec<Effect>) {
        let mut made = Vec::new();
        self.honest.settle(now, &mut made);
        self.rewrite(made, effects);
    }
}

/// The round that a message of the consensus belongs to.
pub(super) fn position_of(message: &Message) -> Option<Position> {
    match message {
        Message::Digest(digest) => Some(digest.at),
        Message::Chunks(chunks) if message.wrapped().is_none() => Some(chunks.at),
        Message::Votes(votes) => Some(votes.statement.at),
        Message::Certificate(certificate) => Some(certificate.statement.at),
        _ => None,
    }
}
