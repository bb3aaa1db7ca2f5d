//! The block that an honest Leader would send, and the means to send others in its place.

use std::sync::Arc;

use bytes::Bytes;
use spchain_actors::{To, Write};
use spchain_proto::{
    AccountKey, Block, Body, Chunk, Chunks, Coding, Committee, Digest, Hash, Header, Message,
    NodeId, Position, Round, Rules, State, Transfer,
};

use super::agent::Agent;

/// No more than a member keeps of one sender for a round that it has not entered.
const BODY_MESSAGES: usize = 8;

pub(super) struct Proposal {
    pub digest: Arc<Digest>,
    pub block: Arc<Block>,
    pub parent: Arc<State>,
    pub committee: Arc<Committee>,
}

/// A signed digest with its chunks.
pub(super) struct Offer {
    pub digest: Arc<Digest>,
    chunks: Vec<Arc<Chunk>>,
    needed: usize,
}

impl Proposal {
    pub fn at(&self) -> Position {
        self.digest.at
    }

    /// The state after the honest block.
    pub fn child(&self, agent: &Agent) -> Option<Arc<State>> {
        let rules = Rules { verifier: agent.verifier(), tables: &agent.host().tables() };
        let executed = agent.verifier().uncounted(|| rules.execute(&self.parent, &self.block));
        Some(executed.ok()?.state().clone())
    }

    /// Who leads the next two heights if the honest block wins.
    pub fn next_leaders(&self, agent: &Agent) -> Option<[NodeId; 2]> {
        let (child, params) = (self.child(agent)?, agent.verifier().params());
        let committee = agent.committee(child.position(Round(0)))?;
        Some([
            child.leader(params, &committee, Round(0)),
            child.likely_successor(params, &committee, Round(0)),
        ])
    }

    /// A valid block of this round with another body.
    pub fn reseal(&self, body: Body, agent: &Agent) -> Option<Arc<Block>> {
        let (at, verifier) = (self.at(), agent.verifier());
        let slot = self.parent.slot(at.round);
        let seed = verifier.sign_seed(agent.node.key(), at.shard, at.epoch, slot);
        let rules = Rules { verifier, tables: &agent.host().tables() };
        Some(rules.seal(&self.parent, (slot, agent.node.id(), seed), body).ok()?.block().clone())
    }

    /// A valid block of this round that is not the honest one.
    pub fn rival(&self, agent: &Agent) -> Option<Arc<Block>> {
        let mut body = self.block.body().clone();
        if self.digest.justification.is_none() && body.transfers.pop().is_none() {
            body.transfers.push(self.own_transfer(0, agent));
        }
        self.reseal(body, agent)
    }

    /// The honest header over a body that need not be valid.
    pub fn with_body(&self, change: impl FnOnce(&mut Body)) -> Arc<Block> {
        let mut body = self.block.body().clone();
        change(&mut body);
        let header = Header { body_hash: body.hash(), ..self.block.header().clone() };
        Arc::new(Block::with_sections(header, body, self.block.sections().to_vec()))
    }

    pub fn with_header(&self, change: impl FnOnce(&mut Header)) -> Arc<Block> {
        let mut header = self.block.header().clone();
        change(&mut header);
        Arc::new(Block::with_sections(
            header,
            self.block.body().clone(),
            self.block.sections().to_vec(),
        ))
    }

    /// A transfer that a new, empty account of this shard makes to itself.
    pub fn own_transfer(&self, amount: u128, agent: &Agent) -> Transfer {
        let (at, verifier) = (self.at(), agent.verifier());
        let mut seed = Hash::of("byzantine/account", &at);
        let key = loop {
            let key = AccountKey::from_seed(verifier.scheme(), &seed.0);
            if key.address().shard(verifier.shards()) == at.shard {
                break key;
            }
            seed = Hash::of("byzantine/account", &seed);
        };
        Transfer::sign(&key, verifier.chain(), key.address(), amount, 0, Bytes::new())
    }

    /// Signs a digest for the block, and has the coalition stand behind it.
    pub fn offer(&self, block: &Arc<Block>, agent: &Agent) -> Offer {
        self.offer_as(block, block.hash(), agent)
    }

    /// Like [`Self::offer`], with a digest that names `named`.
    pub fn offer_as(&self, block: &Arc<Block>, named: Hash, agent: &Agent) -> Offer {
        let (at, verifier, members) = (self.at(), agent.verifier(), self.committee.size());
        let (root, outline_bytes, chunks) = verifier.disperse(&block.compact_block(), members);
        let justification =
            self.digest.justification.clone().filter(|_| named == self.digest.block);
        let digest = Digest { block: named, root, outline_bytes, justification, ..*self.digest };
        if agent.round(at).block(block.hash()).is_none() {
            agent.round(at).plotted.push(block.clone());
            // From there the honest member serves the transfers that others lack.
            agent.host().store().write(Write::Block(block.clone()));
        }
        Offer {
            digest: Arc::new(verifier.sign_digest(agent.node.key(), digest)),
            needed: Coding::new(outline_bytes as usize, members).needed(),
            chunks,
        }
    }

    /// Sends another block, in the way of an honest leader.
    pub fn replace(&self, offer: &Offer, agent: &mut Agent) {
        agent.broadcast(&self.committee, offer.announcement());
        if offer.chunks.len() == 1 {
            return agent.broadcast(&self.committee, offer.message(&offer.chunks));
        }
        for (member, chunk) in self.committee.ids().iter().zip(&offer.chunks) {
            agent.send(&To::Node(*member), offer.message(std::slice::from_ref(chunk)));
        }
    }

    /// Just enough outsiders to make a quorum with the coalition, and at least one.
    pub fn fewest_voters(&self, agent: &Agent) -> Vec<NodeId> {
        let lacking = self.committee.quorum().saturating_sub(agent.allies(&self.committee).len());
        agent.outsiders(&self.committee).into_iter().take(lacking.max(1)).collect()
    }

    /// Announces a block to all, and hands its body to `holders` only.
    pub fn confine(&self, offer: &Offer, holders: &[NodeId], agent: &mut Agent) {
        agent.broadcast(&self.committee, offer.announcement());
        offer.hand_to(holders, agent);
    }
}

impl Offer {
    pub fn announcement(&self) -> Message {
        Message::Digest(self.digest.clone())
    }

    /// Enough chunks to rebuild the block without anybody's help. They go in a few messages, between
    /// which a link can carry others, as it would between packets.
    pub fn hand_to(&self, holders: &[NodeId], agent: &mut Agent) {
        for some in self.chunks[..self.needed].chunks(self.needed.div_ceil(BODY_MESSAGES)) {
            agent.show(holders, self.message(some));
        }
    }

    fn message(&self, chunks: &[Arc<Chunk>]) -> Message {
        Message::Chunks(Arc::new(Chunks { at: self.digest.at, chunks: chunks.to_vec() }))
    }
}
