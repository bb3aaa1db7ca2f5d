//! What a behaviour can do in one step of one actor.

use std::cell::RefMut;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use spchain_actors::{Effect, Host, Input, Node, Timer, To};
use spchain_proto::{
    Block, Certificate, Committee, Hash, Kind, Message, NodeId, Position, Statement, Timing,
    Verifier, VoteSignature, Votes,
};

use super::Coalition;
use super::secrets::RoundSecrets;

/// Sends that wait for a timer, by its token.
#[derive(Default)]
pub(super) struct Postponed {
    pub sends: BTreeMap<u64, Effect>,
    tokens: u64,
}

/// A Byzantine node in one step of one of its actors.
pub struct Agent<'a> {
    pub(super) node: &'a Node,
    pub(super) coalition: &'a Coalition,
    pub(super) effects: &'a mut Vec<Effect>,
    pub(super) postponed: &'a mut Postponed,
}

/// One of `choices`, the same for the same `subject` on every host and in every replay.
pub(super) fn draw<T: Copy>(subject: &impl serde::Serialize, choices: &[T]) -> T {
    let hash = Hash::of("byzantine/draw", subject);
    choices[usize::from(u16::from_be_bytes([hash.0[0], hash.0[1]])) % choices.len()]
}

/// The hash of no block.
pub(super) fn made_up(real: Hash) -> Hash {
    Hash::of("byzantine/made-up", &real)
}

impl<'a> Agent<'a> {
    /// The node in whose name it acts.
    pub fn id(&self) -> NodeId {
        self.node.id()
    }

    /// Its id and its key.
    #[doc(hidden)]
    pub fn node(&self) -> &'a Node {
        self.node
    }

    /// The node's ledgers, member tables and store.
    #[doc(hidden)]
    pub fn host(&self) -> &'a Host {
        self.node.host()
    }

    pub(super) fn verifier(&self) -> &'a Verifier {
        self.host().verifier()
    }

    /// Adds to the summary's `byzantine_acts`.
    pub fn count(&self, act: &'static str) {
        self.coalition.count(act);
    }

    /// Do not hold this across another call.
    pub(super) fn round(&self, at: Position) -> RefMut<'a, RoundSecrets> {
        RefMut::map(self.coalition.secrets.borrow_mut(), |secrets| secrets.round(at))
    }

    pub fn committee(&self, at: Position) -> Option<Arc<Committee>> {
        self.host().tables().committee(at.epoch, at.shard).ok()
    }

    pub(super) fn timing(&self, at: Position) -> Timing {
        let (params, ledger) = (self.verifier().params(), self.host().ledger(at.shard));
        params.timing(ledger.map_or(params.delta_ms(), |ledger| ledger.state().metadata().delta_ms))
    }

    pub(super) fn block(&self, at: Position, hash: Hash) -> Option<Arc<Block>> {
        let plotted = self.round(at).block(hash);
        plotted.or_else(|| self.host().store().block(at.shard, hash))
    }

    pub(super) fn allies(&self, committee: &Committee) -> Vec<NodeId> {
        committee.ids().iter().copied().filter(|node| self.coalition.is_enlisted(*node)).collect()
    }

    /// The members outside the coalition, host by host, since a host's nodes share what they get.
    pub(super) fn outsiders(&self, committee: &Committee) -> Vec<NodeId> {
        let mut members: Vec<_> = committee.members().iter().collect();
        members.retain(|member| !self.coalition.is_enlisted(member.id));
        members.sort_by_key(|member| member.host);
        members.iter().map(|member| member.id).collect()
    }

    pub fn send(&mut self, to: &To, message: Message) {
        self.effects.push(Effect::Send { to: to.clone(), message });
    }

    pub(super) fn broadcast(&mut self, committee: &Committee, message: Message) {
        self.send(&To::Group(committee.ids().clone()), message);
    }

    pub(super) fn show(&mut self, nodes: &[NodeId], message: Message) {
        self.show_after(Duration::ZERO, nodes, message);
    }

    /// Sends a message to these nodes, after a while.
    pub fn show_after(&mut self, after: Duration, nodes: &[NodeId], message: Message) {
        let mut nodes = nodes.to_vec();
        nodes.sort_unstable();
        if nodes.is_empty() {
            return;
        }
        let send = Effect::Send { to: To::Group(nodes.into()), message };
        if after.is_zero() {
            return self.effects.push(send);
        }
        self.postponed.tokens += 1;
        self.postponed.sends.insert(self.postponed.tokens, send);
        self.effects.push(Effect::Timer { after, timer: Timer::outside(self.postponed.tokens) });
    }

    pub(super) fn sign(&self, statement: Statement) -> VoteSignature {
        self.verifier().sign_vote(self.node.key(), &statement)
    }

    pub(super) fn vote_with(&self, statement: Statement, signature: VoteSignature) -> Message {
        Message::Votes(Arc::new(Votes { statement, signatures: vec![(self.node.id(), signature)] }))
    }

    /// A vote with this node's signature.
    pub fn vote(&self, at: Position, kind: Kind) -> Message {
        let statement = Statement { at, kind };
        self.vote_with(statement, self.sign(statement))
    }

    /// Signs yes and commit for each of the blocks, unless this node has done so in this round.
    pub(super) fn back(&mut self, at: Position, blocks: &[Hash]) -> bool {
        let first = self.round(at).voted.insert(self.node.id());
        let Some(committee) = self.committee(at).filter(|_| first) else { return false };
        for kind in blocks.iter().flat_map(|block| [Kind::Yes(*block), Kind::Commit(*block)]) {
            self.broadcast(&committee, self.vote(at, kind));
        }
        true
    }

    /// Backs a block of the coalition's own making on its digest alone.
    pub(super) fn back_plots(&mut self, input: &Input) {
        if let Input::Message { message: Message::Digest(digest), .. } = input
            && self.round(digest.at).block(digest.block).is_some()
            && self.back(digest.at, &[digest.block])
        {
            self.count("backed a block unchecked");
        }
    }

    /// Notes outsiders' votes, for [`Self::complete`].
    pub(super) fn overhear(&self, votes: &Votes) {
        let Statement { at, kind } = votes.statement;
        let Some(committee) = self.committee(at) else { return };
        let mut round = self.round(at);
        let Some(overheard) = round.overheard(kind) else { return };
        let outsiders = votes.signatures.iter().filter(|one| !self.coalition.is_enlisted(one.0));
        overheard
            .extend(outsiders.filter_map(|(voter, one)| Some((committee.place(*voter)?, *one))));
    }

    /// The certificate that the overheard votes and all the coalition's keys make, if they are a
    /// quorum. Only one member of the coalition gets it, once.
    pub(super) fn complete(&self, statement: Statement) -> Option<Arc<Certificate>> {
        let committee = self.committee(statement.at)?;
        let mut round = self.round(statement.at);
        if round.completed.iter().any(|certificate| certificate.statement == statement) {
            return None;
        }
        let overheard = round.overheard(statement.kind)?;
        let voters = overheard.iter().filter_map(|(place, vote)| committee.voters(*place, vote));
        if voters.map(|some| some.count()).sum::<usize>() + self.allies(&committee).len()
            < committee.quorum()
        {
            return None;
        }
        match self.aggregate(&committee, statement, overheard.clone()) {
            Ok(certificate) => {
                round.completed.push(certificate.clone());
                Some(certificate)
            }
            Err(wrong) => {
                overheard.retain(|place, _| !wrong.contains(place));
                None
            }
        }
    }

    /// What the coalition's keys add up to, quorum or not.
    pub(super) fn sign_together(&self, statement: Statement) -> Option<Arc<Certificate>> {
        self.aggregate(&*self.committee(statement.at)?, statement, BTreeMap::new()).ok()
    }

    pub(super) fn aggregate(
        &self,
        committee: &Committee,
        statement: Statement,
        mut votes: BTreeMap<usize, VoteSignature>,
    ) -> Result<Arc<Certificate>, Vec<usize>> {
        for (place, member) in committee.ids().iter().enumerate() {
            if let Some(key) = self.coalition.key(*member) {
                votes.insert(place, self.verifier().sign_vote(&key, &statement));
            }
        }
        let votes: Vec<_> = votes.iter().map(|(place, signature)| (*place, signature)).collect();
        self.verifier().combine(committee, statement, &votes)
    }

    /// The coalition's aggregate, claiming that every member signed.
    pub(super) fn sign_for_all(&self, statement: Statement) -> Option<Arc<Certificate>> {
        let signers = (0..self.committee(statement.at)?.size()).collect();
        Some(Arc::new(Certificate {
            signers,
            ..Certificate::clone(&*self.sign_together(statement)?)
        }))
    }
}
