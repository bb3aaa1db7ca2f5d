//! Making a message of any kind that fits what one victim is at.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::Rng;
use rand::seq::{IteratorRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;
use spchain_proto::internal::Message as Current;
use spchain_proto::{
    Block, CrossShardMessage, Epoch, FinalBlock, Hash, Height, Kind, Leave, Message, NodeId,
    Position, Pull, Request, Round, ShardId, Snapshot, State, Statement, Tables, Verifier,
};

use super::memory::Memory;
use super::mutate::Mutator;
use super::rival::Rivals;
use super::sort::Sort;
use crate::simulation::Simulation;

/// All that the adversary has at hand for one move.
pub(super) struct Hand<'a> {
    pub simulation: &'a Simulation,
    /// Its own, so that nothing that it seals is in the memo that honest nodes share.
    pub verifier: &'a Verifier,
    pub tables: &'a Tables,
    pub byzantine: &'a BTreeSet<NodeId>,
    pub memory: &'a Memory,
    pub rivals: &'a mut Rivals,
    pub mutator: &'a mut Mutator,
    pub random: &'a mut ChaCha8Rng,
    pub sender: NodeId,
    pub victim: NodeId,
    /// One in which the victim is a member.
    pub shard: ShardId,
    /// What the victim has just sent, if the move is a reply.
    pub prompt: Option<&'a Message>,
    /// Whether the move is just what the victim waits for, with no field changed.
    pub plain: bool,
    /// Whether it may send a wrong signature, and whether this move has one.
    pub reckless: bool,
    pub wrong: bool,
    /// For a proposal that is a height ahead of the victim: the state after its parent.
    pub ahead: Option<Arc<State>>,
    /// The retired committees whose keys this move has used.
    pub retired: BTreeSet<(ShardId, Epoch)>,
}

impl Hand<'_> {
    /// The messages of one move. The first is of the kind asked for.
    pub fn make(&mut self, sort: Sort) -> Vec<Message> {
        if self.plain {
            let messages = self.fresh(sort).filter(|_| self.reckless || !self.wrong);
            return messages.unwrap_or_default();
        }
        let recorded = self.random.gen_bool(0.2).then(|| self.memory.recall(sort, self.random));
        let made = recorded.flatten().map(|message| vec![message]).or_else(|| self.fresh(sort));
        let mut messages = made.unwrap_or_default();
        if let Some(first) = messages.first_mut() {
            *first = self.tamper(first.clone());
        }
        messages.retain(|_| self.reckless || !self.wrong);
        messages
    }

    /// Leaves a message as it is, or changes some fields, and then mostly signs it again.
    pub fn tamper(&mut self, mut message: Message) -> Message {
        if self.reckless && self.random.gen_bool(0.3) {
            self.wrong = true;
            return self.mutator.flood(message, &mut self.retired, self.random);
        }
        if self.random.gen_bool(0.55) {
            return message;
        }
        for _ in 0..self.random.gen_range(1..=2_u32) {
            message = self.mutator.mutate(message, &mut self.retired, self.random);
        }
        let sealed =
            (!self.reckless || self.random.gen_bool(0.4)).then(|| self.reseal(message.clone()));
        self.wrong |= !matches!(sealed, Some(Some(_)));
        sealed.flatten().unwrap_or(message)
    }

    fn fresh(&mut self, sort: Sort) -> Option<Vec<Message>> {
        let (shard, next) = (self.shard, self.state()?.height().next());
        let transfers: Arc<[_]> = self.memory.transfers.iter().rev().take(3).cloned().collect();
        let after = Epoch(self.random.gen_range(0..=self.tables.latest().epoch.0));
        let from = Height(self.random.gen_range(0..=next.0));
        let token = next.0;
        Some(vec![match sort {
            Sort::Digest => return Some(self.proposal()?.into()),
            Sort::Chunks => self.proposal()?[1].clone(),
            Sort::Votes => {
                let statement = self.statement()?;
                let joint = self.joint_votes(statement);
                Message::Votes(joint.unwrap_or_else(|| self.own_votes(statement, 1)))
            }
            Sort::Certificate => {
                let statement = self.statement()?;
                Message::Certificate(self.certify(statement)?)
            }
            Sort::GetTransfers => Message::GetTransfers {
                shard,
                block: self.some_block()?.hash(),
                places: [0, 1].into(),
            },
            Sort::Fill => {
                Message::Fill { shard, transfers: self.some_block()?.body().transfers[..].into() }
            }
            Sort::GetBlock => Message::GetBlock { shard, block: self.some_block()?.hash() },
            Sort::Block => Message::Block(self.some_block()?),
            Sort::GetBlocks => {
                Message::GetBlocks { shard, from, prefer_snapshot: self.random.r#gen() }
            }
            Sort::Blocks => Message::Blocks { shard, blocks: self.wanted_blocks(next)?.into() },
            Sort::Manifest => {
                let snapshot = self.snapshot(None)?;
                let parts = (0..snapshot.parts.len() as u32).map(|index| part(&snapshot, index));
                let unasked = parts.filter(|_| self.random.gen_bool(0.8));
                return Some(
                    [Message::Manifest(snapshot.manifest.clone())]
                        .into_iter()
                        .chain(unasked)
                        .collect(),
                );
            }
            Sort::GetPart => {
                Message::GetPart { shard, height: self.snapshot(None)?.manifest.height(), index: 0 }
            }
            Sort::Part => {
                let (snapshot, index) = self.wanted_part()?;
                part(&snapshot, index)
            }
            Sort::Resync => Message::GetHead { shard },
            Sort::Status
            | Sort::GetCompactBlock
            | Sort::CompactBlock
            | Sort::GetCompactBlocks
            | Sort::CompactBlocks
            | Sort::GetManifest
            | Sort::GetMissing
            | Sort::GetPages
            | Sort::Pages
            | Sort::Slice
            | Sort::GetSlice => self.for_recovery(sort)?.into(),
            Sort::Forward => Message::Forward { shard, transfers },
            Sort::Spread => Message::Spread { shard, transfers },
            Sort::Parcel => self.cross_shard()?,
            Sort::Pull => {
                let destination = ShardId(self.random.gen_range(0..self.verifier.shards()));
                let pull = Pull {
                    source: shard,
                    destination,
                    after_batch: 0,
                    after_header: from,
                    after_epoch: after,
                };
                Message::Pull(pull)
            }
            Sort::GetDecisions => Message::GetDecisions { after },
            Sort::Decisions => Message::Decisions(self.tables.decisions_after(after).into()),
            Sort::Request => Message::Request(self.request()?),
            Sort::Ping => Message::Ping { token },
            Sort::Pong => Message::Pong { token },
        }])
    }

    pub fn state(&self) -> Option<Arc<State>> {
        let ledger = self.simulation.host(self.victim)?.ledger(self.shard)?;
        Some(self.ahead.as_ref().unwrap_or(ledger.state()).clone())
    }

    /// The victim's round, or now and then the next, or one of a later height.
    pub fn position(&mut self) -> Option<Position> {
        let first = self.state()?.position(Round(0));
        let entered = self.memory.rounds.get(&(self.victim, self.shard));
        let round = entered.filter(|at| at.height == first.height).map_or(Round(0), |at| at.round);
        let height = first.height.plus(*[0, 0, 0, 0, 0, 0, 0, 1, 3, 3].choose(self.random)?);
        let other =
            Position { height, round: round.plus(self.random.gen_bool(0.15).into()), ..first };
        Some(if self.plain { Position { round, ..first } } else { other })
    }

    /// All that anybody has signed at the victim's height.
    pub fn statements(&mut self) -> Vec<Statement> {
        let Some(at) = self.state().map(|state| state.position(Round(0))) else {
            return Vec::new();
        };
        let from = Statement { at, kind: Kind::Yes(Hash::ZERO) };
        let signed = self.memory.votes.range(from..).map(|(statement, _)| *statement);
        signed.take_while(|one| (one.at.shard, one.at.height) == (at.shard, at.height)).collect()
    }

    fn statement(&mut self) -> Option<Statement> {
        let at = self.position()?;
        if let (Some(Message::Votes(votes)), true) =
            (self.prompt, self.plain || self.random.gen_bool(0.8))
        {
            return Some(votes.statement);
        }
        let kind = match self.random.gen_range(0..8_u32) {
            0..=2 => return self.statements().choose(self.random).copied(),
            3 => Kind::Skip,
            4 => Kind::Yes(self.some_block()?.hash()),
            5 => Kind::Commit(self.some_block()?.hash()),
            6 => Kind::Yes(Hash(self.random.r#gen())),
            _ => {
                let delay_ms = self.random.gen_range(0..=2 * self.verifier.params().delta_ms());
                return Some(Statement::delay(at.shard, at.epoch, delay_ms));
            }
        };
        Some(Statement { at, kind })
    }

    pub fn find_block(&self, hash: Hash) -> Option<Arc<Block>> {
        let real = self.memory.chain(self.shard).iter().map(|done| &done.block);
        let known =
            real.chain(self.rivals.blocks.values().flatten()).find(|one| one.hash() == hash);
        let stored = |node: &NodeId| self.simulation.host(*node)?.store().block(self.shard, hash);
        known.cloned().or_else(|| self.byzantine.iter().chain([&self.victim]).find_map(stored))
    }

    /// The one that the victim has asked for, or one of its height.
    pub fn some_block(&mut self) -> Option<Arc<Block>> {
        if let Some(
            Current::GetBlock { block, .. }
            | Current::GetTransfers { block, .. }
            | Current::GetCompactBlock { block, .. }
            | Current::GetMissing { block, .. },
        ) = self.prompt.map(Message::current)
        {
            return self.find_block(block);
        }
        let at = self.position()?;
        let real = self.memory.chain(self.shard).get(at.height.0 as usize - 1);
        let real = real.map(|done| done.block.clone()).filter(|_| self.random.gen_bool(0.5));
        // A wrong seed in a block does not cost its sender a hearing.
        let (wrong, block) = (self.wrong, real.or_else(|| self.block(at)));
        self.wrong = wrong;
        block
    }

    /// Some from the height that the victim has asked for, or else from its next.
    pub fn wanted_blocks(&mut self, next: Height) -> Option<Vec<FinalBlock>> {
        let first = match self.prompt.map(Message::current) {
            Some(Current::GetBlocks { from, .. } | Current::GetCompactBlocks { from, .. }) => from,
            _ => next,
        };
        let (chain, count) = (self.chain(self.shard), *[0, 1, 1, 2, 8].choose(self.random)?);
        let run = chain.iter().skip(first.0.saturating_sub(1) as usize).take(count);
        Some(run.map(|done| done.final_block()).collect())
    }

    /// The one that the victim has asked for, or else any.
    pub fn wanted_part(&mut self) -> Option<(Arc<Snapshot>, u32)> {
        Some(match self.prompt.map(Message::current) {
            Some(
                Current::GetPart { height, index, .. } | Current::GetPages { height, index, .. },
            ) => (self.snapshot(Some(height))?, index),
            _ => (self.snapshot(None)?, self.random.gen_range(0..3)),
        })
    }

    /// Of that height, or else mostly the newest.
    fn snapshot(&mut self, height: Option<Height>) -> Option<Arc<Snapshot>> {
        let chain = self.chain(self.shard);
        let mut all = chain.iter().filter_map(|done| done.snapshot.clone());
        match height {
            Some(height) => all.find(|snapshot| snapshot.manifest.height() == height),
            None if self.random.gen_bool(0.7) => all.next_back(),
            None => all.choose(self.random),
        }
    }

    /// What some other shard has for the victim's, from about where that has got to.
    pub fn cross_shard(&mut self) -> Option<Message> {
        let (destination, state) = (self.shard, self.state()?);
        let others = ShardId::all(self.verifier.shards()).filter(|shard| *shard != destination);
        let source = others.choose(self.random)?;
        let (chain, metadata) = (self.chain(source), state.metadata());
        let batches = chain.iter().flat_map(|done| &done.batches);
        let batches = batches.filter(|batch| {
            batch.destination == destination
                && batch.number() > metadata.links[source.index()].credited
        });
        let mut batches: Vec<_> =
            batches.take(self.random.gen_range(0..3_u32) as usize).cloned().collect();
        let recorded =
            metadata.beacon.as_ref().map(|beacon| beacon.recorded[source.index()].0 as usize);
        let first = recorded.unwrap_or(chain.len().saturating_sub(1));
        let run = chain.iter().skip(first).take(self.random.gen_range(0..4_u32) as usize);
        let mut headers: Vec<_> = run.map(|done| done.head.clone()).collect();
        let real = self.memory.chain(source).last()?;
        for batch in &mut batches {
            if let Some(pinned) = real.ledger.state().pinned(batch) {
                *batch = pinned;
                headers.push(real.head.clone());
            }
        }
        headers.dedup();
        let relay = self.random.gen_bool(0.3);
        Some(Message::Parcel(Arc::new(CrossShardMessage { destination, relay, headers, batches })))
    }

    /// A leave of its own. Where members are not meant to move, one that it has seen or cannot sign.
    pub fn request(&mut self) -> Option<Arc<Request>> {
        if let Some(Message::Request(seen)) = self.memory.recall(Sort::Request, self.random) {
            return Some(seen);
        }
        let own = self.verifier.params().rejoin_permille > 0 && self.random.gen_bool(0.05);
        if !own && self.victim == self.sender {
            return None;
        }
        self.wrong |= !own;
        let node = if own { self.sender } else { self.victim };
        let leave = Leave::sign(self.verifier.chain(), node, self.simulation.key(self.sender));
        Some(Arc::new(Request::Leave(leave)))
    }
}

fn part(Snapshot { manifest, parts }: &Snapshot, index: u32) -> Message {
    let part = parts.get(index as usize).cloned();
    Message::Part { shard: manifest.shard(), height: manifest.height(), index, part }
}
