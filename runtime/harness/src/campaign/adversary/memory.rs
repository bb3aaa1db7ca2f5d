//! All that the adversary has seen of the run.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;
use spchain_actors::Event;
use spchain_proto::{
    Final, Height, Message, NodeId, Position, ShardId, Statement, Transfer, VoteSignature, Votes,
};

use super::sort::Sort;

/// Of each kind: the newest messages, and as many from the whole run.
const RECORDED: usize = 24;
const TRANSFERS: usize = 64;

#[derive(Default)]
struct Shelf {
    newest: VecDeque<Message>,
    any: Vec<Message>,
    seen: usize,
}

#[derive(Default)]
pub(super) struct Memory {
    shelves: BTreeMap<Sort, Shelf>,
    pub votes: BTreeMap<Statement, BTreeMap<NodeId, VoteSignature>>,
    pub transfers: VecDeque<Transfer>,
    /// Each shard's final blocks, from height 1.
    pub chains: BTreeMap<ShardId, Vec<Arc<Final>>>,
    pub rounds: BTreeMap<(NodeId, ShardId), Position>,
    pub downloading: BTreeSet<NodeId>,
    pub seated: BTreeMap<NodeId, Duration>,
    /// Since the adversary last looked: who has sent its nodes what, and who has entered a round
    /// with which leader.
    pub heard: Vec<(NodeId, NodeId, Message)>,
    pub entered: Vec<(NodeId, NodeId)>,
}

impl Memory {
    pub fn overhear(&mut self, votes: &Votes) {
        self.votes.entry(votes.statement).or_default().extend(votes.signatures.iter().copied());
    }

    pub fn record(&mut self, message: &Message, chance: u32) {
        for transfer in message.transfers().iter().take(TRANSFERS) {
            if self.transfers.back() != Some(transfer) {
                self.transfers.push_back(transfer.clone());
            }
        }
        self.transfers.drain(..self.transfers.len().saturating_sub(TRANSFERS));
        let shelf = self.shelves.entry(Sort::of(message)).or_default();
        shelf.newest.truncate(RECORDED - 1);
        shelf.newest.push_front(message.clone());
        shelf.seen += 1;
        match shelf.any.get_mut(chance as usize % shelf.seen) {
            _ if shelf.seen <= RECORDED => shelf.any.push(message.clone()),
            Some(old) => *old = message.clone(),
            None => {}
        }
    }

    pub fn recall(&self, sort: Sort, random: &mut ChaCha8Rng) -> Option<Message> {
        let shelf = self.shelves.get(&sort)?;
        shelf.newest.iter().chain(&shelf.any).choose(random).cloned()
    }

    pub fn watch(&mut self, now: Duration, node: NodeId, event: &Event) {
        match event {
            Event::Final(done) => {
                let chain = self.chains.entry(done.head.header.shard).or_default();
                if done.head.header.height.0 == chain.len() as u64 + 1 {
                    chain.push(done.clone());
                }
            }
            Event::RoundEntered { at, leader, .. } => {
                self.rounds.insert((node, at.shard), *at);
                self.entered.push((node, *leader));
            }
            Event::SnapshotStarted { .. } => _ = self.downloading.insert(node),
            Event::SnapshotInstalled { .. } => _ = self.downloading.remove(&node),
            Event::Unseated { shard } => _ = self.rounds.remove(&(node, *shard)),
            Event::Seated { .. } => _ = self.seated.insert(node, now),
            _ => {}
        }
    }

    /// Whether a node has entered a round at a height that others have left behind.
    pub fn is_behind(&self, node: NodeId) -> bool {
        let mut rounds = self.rounds.range((node, ShardId(0))..=(node, ShardId(u32::MAX)));
        rounds.any(|(_, at)| self.height(at.shard) > at.height.next())
    }

    pub fn chain(&self, shard: ShardId) -> &[Arc<Final>] {
        self.chains.get(&shard).map_or(&[], Vec::as_slice)
    }

    pub fn height(&self, shard: ShardId) -> Height {
        Height(self.chain(shard).len() as u64)
    }
}
