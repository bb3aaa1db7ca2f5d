//! The adversary's own blocks: single ones where it leads, and whole chains with retired keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::Rng;
use rand::seq::{IteratorRandom, SliceRandom};
use spchain_proto::{
    Block, Body, Certificate, Chunks, Digest, Epoch, Executed, Extras, Final, Kind, Message,
    Position, Request, Round, Rules, ShardId, Signature, State, Statement, Transfer,
};

use super::craft::Hand;
use super::keys::with_body_hash;

/// How far a rival chain gets past the real one, and how many blocks one move adds to it.
const LEAD: u64 = 6;
const GROWTH: usize = 8;

#[derive(Default)]
pub(super) struct Rivals {
    /// For each retired committee, a chain that leaves the real one within its epoch.
    chains: BTreeMap<(ShardId, Epoch), Vec<Arc<Final>>>,
    /// What it has proposed, by round.
    pub blocks: BTreeMap<Position, Vec<Arc<Block>>>,
}

impl Hand<'_> {
    /// A shard's chain from height 1: the real one, or one that a retired committee has gone on with.
    pub fn chain(&mut self, shard: ShardId) -> Vec<Arc<Final>> {
        let rival = self.random.gen_bool(0.6).then(|| self.retired_epoch(shard)).flatten();
        let Some(epoch) = rival else { return self.memory.chain(shard).to_vec() };
        let mut chain = self.rivals.chains.remove(&(shard, epoch)).unwrap_or_else(|| {
            let real = self.memory.chain(shard);
            let within = |done: &&Arc<Final>| done.head.header.epoch == epoch;
            let first_own = real.iter().filter(within).choose(self.random);
            real[..first_own.map_or(0, |done| done.head.header.height.0 as usize - 1)].to_vec()
        });
        for _ in 0..GROWTH {
            let ledger = chain.last().map(|last| last.ledger.clone());
            let ledger = ledger.unwrap_or_else(|| self.verifier.genesis_ledger(shard));
            let (state, at) = (ledger.state(), ledger.state().position(Round(0)));
            if at.epoch != epoch || at.height > self.memory.height(shard).plus(LEAD) {
                break;
            }
            let body = Body { transfers: self.spendable(state), ..Body::default() };
            chain.extend(self.seal(state, Round(0), body).and_then(|executed| {
                let kind = Kind::Commit(executed.block().hash());
                let certificate = self.certify(Statement { at, kind })?;
                let checked = self.verifier.certificate(&*self.committee(&at)?, &certificate);
                Some(ledger.finalize(&executed, &checked.ok()?))
            }));
        }
        self.rivals.chains.insert((shard, epoch), chain.clone());
        chain
    }

    /// Some clients' transfers that apply to a state: of those that wait, and of the real next blocks.
    fn spendable(&mut self, state: &State) -> Vec<Transfer> {
        let later = self.memory.chain(state.shard()).iter().skip(state.height().0 as usize).take(3);
        let later = later.flat_map(|done| &done.block.body().transfers);
        let mut by_sender = BTreeMap::new();
        for transfer in later.take(64).chain(&self.memory.transfers) {
            let (sender, account) = (transfer.sender(), state.account(&transfer.sender()));
            let applies = sender.shard(self.verifier.shards()) == state.shard()
                && (transfer.nonce, true) == (account.nonce, transfer.amount <= account.balance);
            if applies && self.random.gen_bool(0.6) {
                by_sender.insert(sender, transfer.clone());
            }
        }
        by_sender.into_values().take(self.verifier.params().block_transfers as usize).collect()
    }

    /// As the round's leader would, with its key if the adversary has it.
    fn seal(&mut self, parent: &State, round: Round, body: Body) -> Option<Arc<Executed>> {
        let (at, slot) = (parent.position(round), parent.slot(round));
        let leader = parent.leader(self.verifier.params(), &*self.committee(&at)?, round);
        let key = self.key(leader, &at);
        let seed = self.verifier.sign_seed(&key, at.shard, at.epoch, slot);
        let rules = Rules { verifier: self.verifier, tables: self.tables };
        rules.seal(parent, (slot, leader, seed), body).ok()
    }

    /// Whatever a body can hold besides transfers, true or not.
    fn extras(&mut self, parent: &State) -> Extras {
        let mut extras = Extras::default();
        for _ in 0..self.random.gen_range(0..3_u32) {
            let cross_shard = self.cross_shard().map(|cross_shard| self.tamper(cross_shard));
            if let Some(Message::Parcel(cross_shard)) = cross_shard {
                extras.headers.extend(cross_shard.headers.iter().cloned());
                extras.batches.extend(cross_shard.batches.iter().cloned());
            }
        }
        let next = self.tables.decisions_after(parent.metadata().epoch).first().cloned();
        extras.decision = next.filter(|_| self.random.gen_bool(0.3)).map(|real| {
            let changed = self.mutator.mutate(real.clone(), &mut self.retired, self.random);
            if self.random.gen_bool(0.5) { real } else { self.seal_decision(&changed) }
        });
        let request = self.random.gen_bool(0.1).then(|| self.request()).flatten();
        extras.requests.extend::<Option<Arc<Request>>>(request);
        if parent.ends_epoch() && self.random.gen_bool(0.5) {
            let (shard, epoch) = (parent.shard(), parent.metadata().epoch);
            let reports =
                Statement::delay(shard, epoch, 0)..=Statement::delay(shard, epoch, u32::MAX);
            let report = self.memory.votes.range(reports).choose(self.random).map(|one| *one.0);
            extras.reports.extend(report.and_then(|statement| self.certify(statement)));
        }
        if self.random.gen_bool(0.5) {
            extras.reports.extend(self.votes_for_the_active_set(parent));
        }
        extras
    }

    /// A block for a round on top of the victim's ledger: valid if it can be, and now and then not.
    pub fn block(&mut self, at: Position) -> Option<Arc<Block>> {
        let earlier = self.rivals.blocks.get(&at).and_then(|all| all.choose(self.random)).cloned();
        if earlier.is_some() && self.random.gen_bool(0.8) {
            return earlier;
        }
        let parent = self.state()?;
        let (transfers, extras) = (self.spendable(&parent), self.extras(&parent));
        let body = Body { transfers: transfers.clone(), extras };
        let block = match self.seal(&parent, at.round, body.clone()) {
            Some(executed) => executed.block().clone(),
            None => {
                let plain = self.seal(&parent, at.round, Body { transfers, ..Body::default() })?;
                match self.random.gen_bool(0.7) {
                    true => plain.block().clone(),
                    false => with_body_hash(&Block::new(plain.block().header().clone(), body)),
                }
            }
        };
        let block = match self.random.gen_bool(0.1) {
            true => with_body_hash(&self.mutator.mutate::<Arc<Block>>(
                block,
                &mut self.retired,
                self.random,
            )),
            false => block,
        };
        self.rivals.blocks.entry(at).or_default().push(block.clone());
        Some(block)
    }

    /// A valid block that it has not proposed in this round yet, if it can find one.
    pub fn new_block(&mut self, at: Position) -> Option<Arc<Block>> {
        let parent = self.state()?;
        let block = (0..GROWTH).find_map(|_| {
            let reports = Vec::from_iter(self.votes_for_the_active_set(&parent));
            let extras = Extras { reports, ..Extras::default() };
            let extras = if self.random.gen_bool(0.5) { extras } else { Extras::default() };
            let body = Body { transfers: self.spendable(&parent), extras };
            let block = self.seal(&parent, at.round, body)?.block().clone();
            let mut old = self.rivals.blocks.get(&at).into_iter().flatten();
            old.all(|one| one.hash() != block.hash()).then_some(block)
        })?;
        self.rivals.blocks.entry(at).or_default().push(block.clone());
        Some(block)
    }

    /// The state after the block that the victim has just voted for, if the adversary leads there.
    fn voted_on(&self) -> Option<Arc<State>> {
        let Some(Message::Votes(votes)) = self.prompt else { return None };
        let Kind::Yes(block) = votes.statement.kind else { return None };
        let rules = Rules { verifier: self.verifier, tables: self.tables };
        let state = rules.execute(&*self.state()?, &self.find_block(block)?).ok()?.state().clone();
        let committee = self.committee(&state.position(Round(0)))?;
        let leader = state.leader(self.verifier.params(), &committee, Round(0));
        self.byzantine.contains(&leader).then_some(state)
    }

    /// Votes of a recent height, with as few honest ones as a quorum takes.
    fn votes_for_the_active_set(&mut self, parent: &State) -> Option<Arc<Certificate>> {
        let recent = self.memory.votes.keys().filter(|one| {
            one.at.shard == parent.shard() && matches!(one.kind, Kind::Yes(_) | Kind::Commit(_))
        });
        let statement = *recent.rev().take(8).choose(self.random)?;
        self.certify(statement)
    }

    /// A digest, its chunks and its transfers. It may propose any block of that height again, or
    /// one for the height after it.
    pub fn proposal(&mut self) -> Option<[Message; 3]> {
        self.ahead = self.voted_on().filter(|_| self.random.gen_bool(0.8));
        let at = self.position()?;
        // Only at its own height can a victim tell a leader's signature from any other.
        let wrong = (at.height > self.state()?.height().next()).then_some(self.wrong);
        let again = self.statements().into_iter().filter(|one| matches!(one.kind, Kind::Yes(_)));
        let again =
            again.choose(self.random).filter(|_| at.round.0 > 0 && self.random.gen_bool(0.5));
        let justification = again.and_then(|yes| self.certify(yes));
        let approved = justification.as_ref().and_then(|one| self.find_block(one.approves()?));
        let block = approved.or_else(|| self.block(at))?;
        let messages = self.offer(at, &block, justification);
        self.wrong = wrong.unwrap_or(self.wrong);
        messages
    }

    pub fn offer(
        &mut self,
        at: Position,
        block: &Block,
        justification: Option<Arc<Certificate>>,
    ) -> Option<[Message; 3]> {
        let (root, outline_bytes, chunks) =
            self.verifier.disperse(&block.compact_block(), self.committee(&at)?.size());
        let signature = Signature::ZERO;
        let digest =
            Digest { at, block: block.hash(), root, outline_bytes, justification, signature };
        let digest = self.sign_digest(digest);
        Some([
            Message::Digest(digest),
            Message::Chunks(Arc::new(Chunks { at, chunks })),
            Message::Spread { shard: at.shard, transfers: block.body().transfers[..].into() },
        ])
    }
}
