//! What a coalition knows and has done in recent rounds.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use spchain_proto::{
    Batch, Block, Certificate, Hash, Kind, NodeId, Position, ShardId, VoteSignature,
};

const ROUNDS_PER_SHARD: usize = 16;
/// Two blocks, each with yes and commit, and a skip; the rest is room for made-up votes.
const STATEMENTS_PER_ROUND: usize = 16;
const BATCHES: usize = 32;

#[derive(Default)]
pub(super) struct Secrets {
    pub seeds: super::grind_beacon::Seeds,
    rounds: BTreeMap<ShardId, BTreeMap<Position, RoundSecrets>>,
    /// Genuine batches that passed through, oldest first.
    batches: VecDeque<Arc<Batch>>,
}

#[derive(Default)]
pub(super) struct RoundSecrets {
    /// The blocks that the coalition's leader made up.
    pub plotted: Vec<Arc<Block>>,
    /// The blocks of the round's first two digests.
    pub announced: Vec<Hash>,
    /// The certificates that the coalition has put together.
    pub completed: Vec<Arc<Certificate>>,
    /// The members that have cast the coalition's votes.
    pub voted: BTreeSet<NodeId>,
    overheard: BTreeMap<Kind, BTreeMap<usize, VoteSignature>>,
}

impl Secrets {
    pub fn round(&mut self, at: Position) -> &mut RoundSecrets {
        let rounds = self.rounds.entry(at.shard).or_default();
        if rounds.len() >= ROUNDS_PER_SHARD && !rounds.contains_key(&at) {
            rounds.pop_first();
        }
        rounds.entry(at).or_default()
    }

    /// Returns the oldest batch that it remembers for the same destination.
    pub fn remember(&mut self, batch: &Arc<Batch>) -> Option<Arc<Batch>> {
        let oldest = self.batches.iter().find(|old| old.destination == batch.destination).cloned();
        if !self.batches.iter().any(|old| Arc::ptr_eq(old, batch)) {
            if self.batches.len() == BATCHES {
                self.batches.pop_front();
            }
            self.batches.push_back(batch.clone());
        }
        oldest
    }
}

impl RoundSecrets {
    /// Outsiders' votes for a statement, by place in the committee.
    pub fn overheard(&mut self, kind: Kind) -> Option<&mut BTreeMap<usize, VoteSignature>> {
        (self.overheard.len() < STATEMENTS_PER_ROUND || self.overheard.contains_key(&kind))
            .then(|| self.overheard.entry(kind).or_default())
    }

    pub fn block(&self, hash: Hash) -> Option<Arc<Block>> {
        self.plotted.iter().find(|block| block.hash() == hash).cloned()
    }
}
