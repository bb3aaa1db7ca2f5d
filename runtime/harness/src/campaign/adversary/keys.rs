//! What the adversary can sign. It holds its own nodes' keys, and a whole committee's towards a
//! victim that has seen that committee hand over.

use std::sync::Arc;

use rand::Rng;
use rand::seq::IteratorRandom;
use spchain_proto::merkle::{self, Tree};
use spchain_proto::{
    Batch, Block, Certificate, CertifiedDecision, CertifiedHeader, Committee, CrossShardMessage,
    Digest, Epoch, FinalBlock, Hash, Header, Kind, Manifest, Member, Message, NodeId, NodeKey,
    Part, Position, ShardId, Signature, Statement, Votes,
};

use super::craft::Hand;
use super::sort::Sort;
use crate::simulation::Simulation;

/// Whether promise 4 makes a committee's keys harmless to a node, in what concerns its `ledger`.
pub(crate) fn has_seen_retire(
    simulation: &Simulation,
    (node, ledger): (NodeId, Option<ShardId>),
    (shard, epoch): (ShardId, Epoch),
) -> bool {
    let Some(host) = simulation.host(node) else { return false };
    let by_tables = host.tables().latest().epoch > epoch.next();
    let Some(ledger) = ledger.and_then(|shard| host.ledger(shard)) else { return by_tables };
    let metadata = ledger.state().metadata();
    match ledger.state().shard() == shard {
        true => by_tables || metadata.epoch > epoch,
        false => {
            metadata.known_epoch() > epoch.next()
                || metadata.links.get(shard.index()).is_some_and(|link| link.open_epoch > epoch)
        }
    }
}

impl Hand<'_> {
    pub fn committee(&self, at: &Position) -> Option<Arc<Committee>> {
        self.tables.committee(at.epoch, at.shard).ok()
    }

    /// Whether it may use all keys of a committee on this victim. If so, the move goes to nobody
    /// else who has not seen that committee hand over.
    pub fn holds(&mut self, shard: ShardId, epoch: Epoch) -> bool {
        let seen =
            has_seen_retire(self.simulation, (self.victim, Some(self.shard)), (shard, epoch));
        self.retired.extend(seen.then_some((shard, epoch)));
        seen
    }

    /// One of a shard's committees whose keys it holds, mostly the newest.
    pub fn retired_epoch(&mut self, shard: ShardId) -> Option<Epoch> {
        let victim = (self.victim, Some(self.shard));
        let seen = |epoch: &Epoch| has_seen_retire(self.simulation, victim, (shard, *epoch));
        let mut epochs = (0..self.tables.latest().epoch.0).map(Epoch).filter(seen);
        let epoch =
            if self.random.gen_bool(0.6) { epochs.next_back() } else { epochs.choose(self.random) };
        epoch.filter(|epoch| self.holds(shard, *epoch))
    }

    /// A node's key if it may use it there, and else its own.
    pub fn key(&mut self, node: NodeId, at: &Position) -> NodeKey {
        let held = self.byzantine.contains(&node) || self.holds(at.shard, at.epoch);
        self.wrong |= !held;
        self.simulation.key(if held { node } else { self.sender }).clone()
    }

    /// The overheard votes and all that it can add, quorum or not.
    pub fn certify(&mut self, statement: Statement) -> Option<Arc<Certificate>> {
        let committee = self.committee(&statement.at)?;
        let all = self.holds(statement.at.shard, statement.at.epoch);
        let overheard = self.memory.votes.get(&statement);
        let vote = |(place, node): (usize, &NodeId)| {
            let own = || {
                let held = all || self.byzantine.contains(node);
                held.then(|| self.verifier.sign_vote(self.simulation.key(*node), &statement))
            };
            Some((place, overheard.and_then(|votes| votes.get(node).copied()).or_else(own)?))
        };
        let votes: Vec<_> =
            committee.ids().iter().enumerate().filter_map(vote).take(committee.quorum()).collect();
        let honest =
            votes.len() == committee.quorum() || !self.reckless || self.random.gen_bool(0.3);
        if !honest {
            let signers = (0..committee.size()).collect();
            return Some(Arc::new(Certificate { statement, signers, signature: Signature::ZERO }));
        }
        let votes: Vec<_> = votes.iter().map(|(place, vote)| (*place, vote)).collect();
        self.verifier.combine(&committee, statement, &votes).ok()
    }

    /// Often as of an epoch whose keys it holds.
    fn seal_header(&mut self, mut header: Header, old: &Arc<Certificate>) -> Arc<CertifiedHeader> {
        let real = self.memory.chain(header.shard).iter().any(|done| done.head.header == header);
        if self.random.gen_bool(if real { 0.2 } else { 0.9 })
            && !self.holds(header.shard, header.epoch)
        {
            header.epoch = self.retired_epoch(header.shard).unwrap_or(header.epoch);
        }
        let Header { shard, epoch, height, parent, .. } = header;
        let at = Position { shard, epoch, height, round: old.round(), parent };
        let statement = Statement { at, kind: Kind::Commit(header.hash()) };
        let new = self.certify(statement);
        Arc::new(CertifiedHeader { header, certificate: new.unwrap_or(old.clone()) })
    }

    fn seal_headers(&mut self, headers: &[Arc<CertifiedHeader>]) -> Vec<Arc<CertifiedHeader>> {
        some_of(headers, |one| self.seal_header(one.header.clone(), &one.certificate))
    }

    pub fn seal_batches(&mut self, batches: &[Arc<Batch>]) -> Vec<Arc<Batch>> {
        some_of(batches, |batch| {
            let leaves = batch.receipts.iter().map(|one| {
                merkle::leaf(&[&one.transfer.0, &one.recipient.0, &one.amount.to_be_bytes()])
            });
            let mut roots = batch.subtree_roots.to_vec();
            if let Some(root) = roots.get_mut(batch.destination.index()) {
                *root = Tree::new(leaves.collect()).root();
            }
            let leaves = roots[..batch.roots().len()].iter().map(|root| merkle::leaf(&[&root.0]));
            let receipts_root = Tree::new(leaves.collect()).root();
            let header = Header { receipts_root, ..batch.source.header.clone() };
            let source = self.seal_header(header, &batch.source.certificate);
            Arc::new(Batch { source, subtree_roots: roots.into(), ..Batch::clone(batch) })
        })
    }

    pub fn seal_decision(&mut self, one: &CertifiedDecision) -> Arc<CertifiedDecision> {
        let header = Header { decision: Some(one.decision.hash()), ..one.proof.header.clone() };
        let proof = self.seal_header(header, &one.proof.certificate);
        Arc::new(CertifiedDecision { decision: one.decision.clone(), proof })
    }

    /// Makes the hashes and signatures of a changed message fit again, as far as its keys go.
    pub fn reseal(&mut self, message: Message) -> Option<Message> {
        use Message::*;
        Some(match message {
            // Of these only compact blocks have certificates, and it signs none of them again.
            _ if Sort::of(&message) == Sort::CompactBlocks => return None,
            Digest(digest) => Digest(self.sign_digest(self::Digest::clone(&digest))),
            Votes(votes) => Votes(self.own_votes(votes.statement, votes.signatures.len())),
            Certificate(one) => Certificate(self.certify(one.statement)?),
            Block(block) => Block(with_body_hash(&block)),
            Blocks { shard, blocks } => {
                let blocks = some_of(&blocks, |FinalBlock { block, certificate }| {
                    let head =
                        self.seal_header(with_body_hash(block).header().clone(), certificate);
                    let block = Arc::new(self::Block::with_sections(
                        head.header.clone(),
                        block.body().clone(),
                        block.sections().to_vec(),
                    ));
                    FinalBlock { block, certificate: head.certificate.clone() }
                });
                Blocks { shard, blocks: blocks.into() }
            }
            Manifest(one) => {
                let state_root = Some(Hash::of("state", &(&one.book, &one.account_parts)));
                let header = Header { state_root, ..one.head.header.clone() };
                let head = self.seal_header(header, &one.head.certificate);
                Manifest(Arc::new(self::Manifest { head, ..self::Manifest::clone(&one) }))
            }
            Part { shard, height, index, part: Some(part) } => {
                let part = Some(Arc::new(match &*part {
                    self::Part::Batches(all) => self::Part::Batches(self.seal_batches(all)),
                    self::Part::Headers(all) => self::Part::Headers(self.seal_headers(all)),
                    accounts => accounts.clone(),
                }));
                Part { shard, height, index, part }
            }
            Head { shard, head } => Head { shard, head: self.seal_headers(head.as_slice()).pop() },
            // Its keys go by what the victim's ledger of this shard has seen.
            Parcel(one) if one.destination == self.shard => {
                let (headers, batches) =
                    (self.seal_headers(&one.headers), self.seal_batches(&one.batches));
                Parcel(Arc::new(self::CrossShardMessage { headers, batches, ..*one }))
            }
            Decisions(all) => Decisions(some_of(&all, |one| self.seal_decision(one)).into()),
            unsigned @ (Chunks(_)
            | Part { .. }
            | Parcel(_)
            | Pull(_)
            | Ping { .. }
            | Pong { .. }) => unsigned,
            question @ (GetTransfers { .. } | GetBlock { .. } | GetBlocks { .. }) => question,
            question @ (GetPart { .. } | GetHead { .. } | GetDecisions { .. }) => question,
            // It has no client's key, and no newcomer's.
            others @ (Fill { .. } | Forward { .. } | Spread { .. } | Request(_)) => others,
        })
    }

    /// With the key of the round's leader, if the victim's ledger tells who that is.
    pub fn sign_digest(&mut self, digest: Digest) -> Arc<Digest> {
        let leader = self.committee(&digest.at).zip(self.state()).map(|(committee, state)| {
            state.leader(self.verifier.params(), &committee, digest.at.round)
        });
        let key = self.key(leader.unwrap_or(self.sender), &digest.at);
        Arc::new(self.verifier.sign_digest(&key, digest))
    }

    /// Now and then, where the sender has housemates: one vote for some of them, honest ones too.
    pub fn joint_votes(&mut self, statement: Statement) -> Option<Arc<Votes>> {
        let committee = self.committee(&statement.at)?;
        let (sender, reckless) = (committee.member(self.sender)?, self.reckless);
        let is_named = |one: &&Arc<Member>| {
            one.host == sender.host && (reckless || self.byzantine.contains(&one.id))
        };
        let mut named =
            Vec::from_iter(committee.members().iter().filter(is_named).map(|one| one.id));
        if named.len() < 2 || self.random.gen_bool(0.5) {
            return None;
        }
        named.retain(|node| *node == self.sender || self.random.gen_bool(0.7));
        let keys = Vec::from_iter(named.iter().map(|node| self.key(*node, &statement.at)));
        let signers =
            Vec::from_iter(named.iter().filter_map(|node| committee.place(*node)).zip(&keys));
        let signature = self.verifier.sign_jointly(&signers, &statement)?;
        Some(Arc::new(Votes { statement, signatures: vec![(self.sender, signature)] }))
    }

    pub fn own_votes(&self, statement: Statement, copies: usize) -> Arc<Votes> {
        let signature = self.verifier.sign_vote(self.simulation.key(self.sender), &statement);
        Arc::new(Votes { statement, signatures: vec![(self.sender, signature); copies] })
    }
}

pub(super) fn with_body_hash(block: &Block) -> Arc<Block> {
    let header = Header { body_hash: block.body().hash(), ..block.header().clone() };
    Arc::new(Block::with_sections(header, block.body().clone(), block.sections().to_vec()))
}

/// Signs the first few again. A list that is longer has been filled with copies.
fn some_of<T: Clone>(all: &[T], seal: impl FnMut(&T) -> T) -> Vec<T> {
    let (first, rest) = all.split_at(all.len().min(3));
    first.iter().map(seal).chain(rest.iter().cloned()).collect()
}
