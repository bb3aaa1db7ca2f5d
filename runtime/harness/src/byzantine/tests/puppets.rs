//! A simulation whose Byzantine members do nothing but what a test posts in their names.
//!
//! Links to and from them take a millisecond, and links between honest members just under Δ.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Block, Body, Certificate, Chunks, Committee, Digest, Hash, Kind, Message, NodeId, Params,
    Round, Rules, ShardId, Signature, State, Statement, Tables, Transfer, VoteSignature, Votes,
};
use spchain_runtime_core::sim::{Costs, Links, Route};
use spchain_runtime_core::units::Latency;

use crate::byzantine::{Behaviour, install_on};
use crate::load::Rate;
use crate::simulation::{Settings, Simulation};

pub(super) const SHARD: ShardId = ShardId(0);
pub(super) const SEED: u64 = 1;
const HONEST_LINK: Duration = Duration::from_millis(99);
const BYZANTINE_LINK: Duration = Duration::from_millis(1);

type Overheard = BTreeMap<Statement, BTreeMap<NodeId, VoteSignature>>;

/// It plays at the first height of [`SHARD`], until it is told to build on a block.
pub(super) struct Puppets {
    pub simulation: Simulation,
    pub byzantine: Vec<NodeId>,
    pub honest: Vec<NodeId>,
    committee: Arc<Committee>,
    pub parent: Arc<State>,
    overheard: Rc<RefCell<Overheard>>,
}

/// Δd and Δv are 100 ms, and Δb is 300 ms.
pub(super) fn settings(nodes: u32, shards: u32) -> Settings {
    Settings {
        params: Params { delta_body_ms: 300, epoch_blocks: 0, ..Params::default() },
        links: Links { latency: Latency::fixed(HONEST_LINK / 2), ..Links::PAPER },
        costs: Costs::FREE,
        rate: Rate::PerSecond(0),
        duration: Duration::from_secs(3),
        ..Settings::new(nodes, shards, SEED)
    }
}

impl Puppets {
    /// Just under half of the shard is Byzantine, the leaders of the first `rounds` among them.
    pub fn new(settings: &Settings, rounds: u32) -> Self {
        let mut simulation = Simulation::new(settings).unwrap();
        let committee = simulation.committee(SHARD).clone();
        let parent = simulation.verifier().genesis_ledger(SHARD).state().clone();
        let leader = |round| parent.leader(&settings.params, &committee, Round(round));
        let mut honest = committee.ids().to_vec();
        honest.sort_by_key(|node| (0..rounds).any(|round| leader(round) == *node));
        let byzantine = honest.split_off(committee.quorum());
        install_on(&mut simulation, &byzantine, Behaviour::Silent, SEED);

        let overheard: Rc<RefCell<Overheard>> = Rc::default();
        let (ears, puppets) = (overheard.clone(), byzantine.clone());
        simulation.script(move |passage| {
            if let (Message::Votes(votes), true) =
                (passage.message, puppets.contains(&passage.recipient))
            {
                ears.borrow_mut()
                    .entry(votes.statement)
                    .or_default()
                    .extend(votes.signatures.clone());
            }
            let near = puppets.contains(&passage.sender) || puppets.contains(&passage.recipient);
            Route::After(if near { BYZANTINE_LINK } else { HONEST_LINK })
        });
        Self { simulation, byzantine, honest, committee, parent, overheard }
    }

    pub fn until_ms(&mut self, millis: u64) {
        self.simulation.run_until(Duration::from_millis(millis));
    }

    /// From now on it plays at the height after this block. Returns the state that it leaves.
    pub fn build_on(&mut self, block: &Arc<Block>) -> Arc<State> {
        let verifier = self.simulation.verifier();
        let rules = Rules { verifier, tables: &Tables::new(verifier) };
        let child = rules.execute(&self.parent, block).unwrap().state().clone();
        std::mem::replace(&mut self.parent, child)
    }

    fn leader(&self, round: u32) -> NodeId {
        self.parent.leader(self.simulation.verifier().params(), &self.committee, Round(round))
    }

    pub fn block(&self, round: u32, transfers: Vec<Transfer>) -> Arc<Block> {
        let (verifier, leader) = (self.simulation.verifier(), self.leader(round));
        let slot = self.parent.slot(Round(round));
        let seed =
            verifier.sign_seed(self.simulation.key(leader), SHARD, self.committee.epoch, slot);
        let rules = Rules { verifier, tables: &Tables::new(verifier) };
        let body = Body { transfers, ..Body::default() };
        rules.seal(&self.parent, (slot, leader, seed), body).unwrap().block().clone()
    }

    /// The round's leader sends the digest to `told`, and the body to `holders`.
    pub fn propose(&mut self, round: u32, block: &Block, told: &[NodeId], holders: &[NodeId]) {
        let (verifier, leader) = (self.simulation.verifier().clone(), self.leader(round));
        let at = self.parent.position(Round(round));
        let (root, outline_bytes, chunks) =
            verifier.disperse(&block.compact_block(), self.committee.size());
        let (justification, signature) = (None, Signature::ZERO);
        let digest =
            Digest { at, block: block.hash(), root, outline_bytes, justification, signature };
        let digest = verifier.sign_digest(self.simulation.key(leader), digest);
        self.post(told, Message::Digest(Arc::new(digest)));
        self.post(holders, Message::Chunks(Arc::new(Chunks { at, chunks })));
    }

    /// Lets those who hold a block's compact block have its transfers, and keeps them out of the pools.
    pub fn fill(&mut self, block: &Block, holders: &[NodeId]) {
        self.post(
            holders,
            Message::Fill { shard: SHARD, transfers: block.body().transfers[..].into() },
        );
    }

    /// From the honest votes so far and the Byzantine keys, if those are a quorum.
    pub fn certificate(&self, round: u32, kind: Kind) -> Option<Arc<Certificate>> {
        let statement = Statement { at: self.parent.position(Round(round)), kind };
        let verifier = self.simulation.verifier();
        let mut votes = self.overheard.borrow().get(&statement).cloned().unwrap_or_default();
        let sign =
            |node: &NodeId| (*node, verifier.sign_vote(self.simulation.key(*node), &statement));
        votes.extend(self.byzantine.iter().map(sign));
        let place = |node: &NodeId| self.committee.place(*node).unwrap();
        let votes: Vec<_> = votes.iter().map(|(node, vote)| (place(node), vote)).collect();
        Some(verifier.certify(&self.committee, statement, &votes).ok()?.shared())
    }

    /// Returns whether there was such a certificate to show.
    pub fn show(&mut self, round: u32, kind: Kind, to: &[NodeId]) -> bool {
        let certificate = self.certificate(round, kind);
        certificate.map(|one| self.post(to, Message::Certificate(one))).is_some()
    }

    /// Each Byzantine member votes for no real block, so that nobody takes it for silent.
    pub fn show_life(&mut self) {
        let statement =
            Statement { at: self.parent.position(Round(0)), kind: Kind::Yes(Hash::ZERO) };
        for from in self.byzantine.clone() {
            let vote = self.simulation.verifier().sign_vote(self.simulation.key(from), &statement);
            let votes = Arc::new(Votes { statement, signatures: vec![(from, vote)] });
            for to in &self.honest {
                self.simulation.post(from, *to, Message::Votes(votes.clone()));
            }
        }
    }

    pub fn post(&mut self, to: &[NodeId], message: Message) {
        for node in to {
            self.simulation.post(self.byzantine[0], *node, message.clone());
        }
    }
}
