//! Watches a run from outside, and keeps its own model of the accounts.
//!
//! It uses the protocol's data types and none of its rules. For it a block is *decided* as soon as
//! the commit votes that honest members have sent, with all Byzantine members' keys, make a
//! majority: whether or not anybody has put that certificate together.

mod draws;
mod election;
mod model;
mod rivals;
mod violation;
mod votes;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use draws::Draws;
use model::{Model, Totals};
use rivals::Rivals;
use rustc_hash::FxHashSet;
use spchain_actors::Event;
use spchain_proto::internal::Message;
use spchain_proto::{
    Block, Committee, Decision, Epoch, Final, Genesis, Hash, Height, Invalid, Kind, NodeId,
    Position, ShardId, State, Statement, Table,
};
pub use violation::{Breach, Violation};
use votes::Signatures;
pub(crate) use work::{Holdings, excess};

use crate::summary::Majority;

/// One broken rule tends to be found over and over.
const KEPT_OF_EACH_KIND: u64 = 8;

/// A shard after one of its blocks.
struct Applied {
    hash: Hash,
    next_epoch: Epoch,
    totals: Totals,
}

struct Chain {
    decided: BTreeMap<Height, BTreeSet<Hash>>,
    /// Blocks that somebody has stored, above those applied.
    candidates: BTreeMap<Hash, Arc<Block>>,
    /// By height, from the genesis.
    applied: Vec<Applied>,
    /// Nodes share a block's final form, so most reports of it need no second look.
    last_checked: Option<Arc<Final>>,
}

pub(crate) struct Checker {
    byzantine: BTreeSet<NodeId>,
    tables: Vec<Arc<Table>>,
    signatures: Signatures,
    chains: Vec<Chain>,
    model: Model,
    draws: Draws,
    counts: BTreeMap<Breach, u64>,
    violations: Vec<Violation>,
    rivals: Rivals,
    /// As they were at the first violation.
    majorities: Option<BTreeMap<ShardId, Majority>>,
    /// The time that violations are stamped with.
    pub now: Duration,
}

impl Checker {
    /// `roots` are the hashes of the shards' genesis headers.
    pub fn new(genesis: &Genesis, table: Arc<Table>, roots: impl Iterator<Item = Hash>) -> Self {
        let model = Model::new(genesis);
        let chain = |(shard, hash)| Chain {
            decided: BTreeMap::new(),
            candidates: BTreeMap::new(),
            applied: vec![Applied { hash, next_epoch: Epoch(0), totals: model.totals(shard) }],
            last_checked: None,
        };
        Self {
            byzantine: BTreeSet::new(),
            tables: vec![table],
            signatures: Signatures::default(),
            chains: ShardId::all(genesis.shard_count()).zip(roots).map(chain).collect(),
            model,
            draws: Draws::new(genesis),
            counts: BTreeMap::new(),
            violations: Vec::new(),
            rivals: Rivals::default(),
            majorities: None,
            now: Duration::ZERO,
        }
    }

    pub fn corrupt(&mut self, node: NodeId) {
        self.byzantine.insert(node);
    }

    pub fn forgot(&mut self, node: NodeId) {
        self.signatures.forgetful.insert(node);
    }

    pub fn byzantine(&self) -> &BTreeSet<NodeId> {
        &self.byzantine
    }

    pub fn violations(&self) -> &[Violation] {
        &self.violations
    }

    pub fn count(&self, kind: Breach) -> u64 {
        self.counts.get(&kind).copied().unwrap_or(0)
    }

    /// The member tables so far, by epoch.
    pub fn tables(&self) -> &[Arc<Table>] {
        &self.tables
    }

    /// The committee of the shard's next undecided block.
    pub fn committee(&self, shard: ShardId) -> &Arc<Committee> {
        let epoch = self.chains[shard.index()].applied.last().map_or(0, |last| last.next_epoch.0);
        &self.tables[(epoch as usize).min(self.tables.len() - 1)].committees()[shard.index()]
    }

    /// The highest height at which an honest node has voted in a shard.
    pub fn last_vote(&self, node: NodeId, shard: ShardId) -> Height {
        self.signatures.last_height(node, shard)
    }

    pub fn honest_majority(&self) -> bool {
        let mut committees = self.tables.iter().flat_map(|table| table.committees());
        committees.all(|committee| 2 * self.byzantine_in(committee) < committee.size())
    }

    /// For each shard, the first of its committees so far that had no honest majority. After a
    /// violation, only those that came before it.
    pub fn majorities(&self) -> BTreeMap<ShardId, Majority> {
        let first = |shard: ShardId| {
            let mut tables = self.tables.iter().take(self.committee(shard).epoch.0 as usize + 1);
            tables.find_map(|table| {
                let committee = table.committee(shard)?;
                Majority::of(table.epoch, self.byzantine_in(committee), committee.size())
            })
        };
        let shards = ShardId::all(self.chains.len() as u32);
        let now = || shards.filter_map(|shard| Some((shard, first(shard)?))).collect();
        self.majorities.clone().unwrap_or_else(now)
    }

    /// The hosts of the shard's honest members.
    pub fn honest_hosts(&self, shard: ShardId) -> usize {
        let members = self.committee(shard).members().iter();
        let honest = members.filter(|member| !self.byzantine.contains(&member.id));
        honest.map(|member| member.host).collect::<FxHashSet<_>>().len()
    }

    fn byzantine_in(&self, committee: &Committee) -> usize {
        committee.ids().iter().filter(|node| self.byzantine.contains(node)).count()
    }

    fn report(&mut self, kind: Breach, detail: String) {
        if self.majorities.is_none() {
            self.majorities = Some(self.majorities());
        }
        let count = self.counts.entry(kind).or_default();
        *count += 1;
        if *count <= KEPT_OF_EACH_KIND {
            self.violations.push(Violation { kind, at_ms: self.now.as_millis() as u64, detail });
        }
    }

    /// Somebody has taken in a decision, and made this table of it.
    pub fn saw_table(&mut self, decision: &Decision, table: Arc<Table>) {
        let epoch = table.epoch;
        if let Some(known) = self.tables.get(epoch.0 as usize) {
            if known.hash() != table.hash() {
                self.report(Breach::Fork, format!("epoch {epoch} has two member tables"));
            }
            return;
        }
        if let Err(what) = self.draws.check(&self.tables[self.tables.len() - 1], decision, &table) {
            self.report(
                Breach::BadCertificate,
                format!("the table of epoch {epoch} is wrong: {what}"),
            );
        }
        self.tables.push(table);
    }

    /// Somebody has stored a block.
    pub fn saw_block(&mut self, block: &Arc<Block>) {
        let header = block.header();
        let Some(chain) = self.chains.get_mut(header.shard.index()) else { return };
        self.rivals.stored(block);
        if header.height.0 >= chain.applied.len() as u64 {
            chain.candidates.entry(block.hash()).or_insert_with(|| block.clone());
            self.apply(header.shard);
        }
    }

    /// A message has left a node, for anybody.
    pub fn saw_send(&mut self, sender: NodeId, message: &Message) {
        let statement = match message {
            Message::Votes(votes) => votes.statement,
            Message::Certificate(certificate) => {
                self.rivals.certified(certificate, false);
                certificate.statement
            }
            _ => return,
        };
        let own_vote = message.speaks_for().any(|voter| voter == sender);
        if own_vote
            && !matches!(statement.kind, Kind::Delay(_))
            && !self.byzantine.contains(&sender)
            && let Err(what) = self.signatures.vote(sender, statement)
        {
            self.report_twice(sender, statement.at, &what);
        }
        let Kind::Commit(block) = statement.kind else { return };
        let byzantine = message.speaks_for().filter(|voter| self.byzantine.contains(voter));
        self.rivals.voted(self.now, (statement.at, block), byzantine);
        if !self.is_decided(statement.at, block) && self.could_be_certified(&statement) {
            self.decide(statement.at.shard, statement.at.height, block);
        }
    }

    /// An honest node has reported something.
    pub fn saw_event(&mut self, node: NodeId, event: &Event) {
        match event {
            Event::Proposed { digest, .. } => {
                if let Err(what) = self.signatures.proposal(node, digest) {
                    self.report_twice(node, digest.at, &what);
                }
            }
            Event::Voted(Statement { at, kind: Kind::Skip }) => self.signatures.reach(node, *at),
            Event::Fork { shard, height, theirs, .. } => self.decide(*shard, *height, *theirs),
            Event::Evidence(evidence) if !self.byzantine.contains(&evidence.culprit()) => {
                let detail = format!("node {node} blames the honest node {}", evidence.culprit());
                self.report(Breach::FalseEvidence, detail);
            }
            Event::Refused {
                from: peer,
                reason: reason @ (Invalid::Signature | Invalid::Possession),
                what,
            } if *what != "transfer" && !self.byzantine.contains(peer) => {
                let detail =
                    format!("node {node} refuses a {what} of the honest node {peer}: {reason}");
                self.report(Breach::FalseEvidence, detail);
            }
            Event::PeerDropped { peer, reason, .. } if !self.byzantine.contains(peer) => {
                let detail = format!("node {node} drops the honest node {peer}: {reason}");
                self.report(Breach::FalseEvidence, detail);
            }
            _ => {}
        }
    }

    fn report_twice(&mut self, node: NodeId, at: Position, what: &str) {
        let place = format!("shard {}, height {}, round {}", at.shard, at.height, at.round);
        self.report(Breach::SignedTwice, format!("in {place}, the honest node {node} {what}"));
    }

    fn committee_at(&self, at: Position) -> Option<&Arc<Committee>> {
        self.tables.get(usize::try_from(at.epoch.0).ok()?)?.committee(at.shard)
    }

    fn could_be_certified(&self, statement: &Statement) -> bool {
        let Some(committee) = self.committee_at(statement.at) else { return false };
        let voters = self.signatures.voters(statement);
        let available = |node: &&NodeId| {
            self.byzantine.contains(node) || voters.is_some_and(|voters| voters.contains(node))
        };
        2 * committee.ids().iter().filter(available).count() > committee.size()
    }

    fn is_decided(&self, at: Position, block: Hash) -> bool {
        let chain = self.chains.get(at.shard.index());
        chain
            .and_then(|chain| chain.decided.get(&at.height))
            .is_some_and(|all| all.contains(&block))
    }

    fn decide(&mut self, shard: ShardId, height: Height, block: Hash) {
        let decided = self.chains[shard.index()].decided.entry(height).or_default();
        let other = decided.first().copied();
        if let (true, Some(other)) = (decided.insert(block), other) {
            let detail = format!("shard {shard} forked at height {height}: {other} and {block}");
            if decided.len() == 2 && self.rivals.forks.len() < KEPT_OF_EACH_KIND as usize {
                self.rivals.forks.push((shard, height, self.now));
            }
            self.report(Breach::Fork, detail);
        }
        self.apply(shard);
    }

    /// Enters the decided blocks that come next, as far as they are known.
    fn apply(&mut self, shard: ShardId) {
        loop {
            let chain = &mut self.chains[shard.index()];
            let (height, last) =
                (Height(chain.applied.len() as u64), &chain.applied[chain.applied.len() - 1]);
            let mut decided = chain.decided.get(&height).into_iter().flatten();
            let Some(block) = decided.find_map(|hash| chain.candidates.get(hash)).cloned() else {
                return;
            };
            let mut wrong = self.model.enter(&block);
            if block.header().parent != last.hash {
                wrong
                    .push((Breach::Fork, "does not follow the block decided before it".to_owned()));
            }
            let table = self.tables.get(last.next_epoch.0 as usize);
            let committee = table.and_then(|table| table.committee(shard)).map(|one| &**one);
            wrong.extend(
                self.draws.enter(&block, committee).err().map(|why| (Breach::BadBlock, why)),
            );
            let next_epoch = last.next_epoch.plus(block.header().epoch_end.is_some().into());
            chain.applied.push(Applied {
                hash: block.hash(),
                next_epoch,
                totals: self.model.totals(shard),
            });
            chain.candidates.retain(|_, candidate| candidate.header().height > height);
            for (kind, what) in wrong {
                self.report(kind, format!("block {height} of shard {shard} {what}"));
            }
        }
    }

    /// An honest node has stored a block as final.
    pub fn saw_final(&mut self, node: NodeId, done: &Arc<Final>) {
        let (shard, height) = (done.block.header().shard, done.block.header().height);
        self.rivals.certified(&done.head.certificate, true);
        let last = self.chains[shard.index()].last_checked.replace(done.clone());
        if last.is_some_and(|last| Arc::ptr_eq(&last, done)) {
            return;
        }
        if let Err(what) = self.check_certificate(done) {
            let detail =
                format!("node {node} took block {height} of shard {shard} as final on {what}");
            self.report(Breach::BadCertificate, detail);
        }
        self.saw_block(&done.block);
        self.decide(shard, height, done.block.hash());
    }

    fn check_certificate(&self, done: &Final) -> Result<(), String> {
        let (header, certificate) = (done.block.header(), &done.head.certificate);
        let (statement, at) = (&certificate.statement, certificate.statement.at);
        if statement.kind != Kind::Commit(done.block.hash())
            || (at.shard, at.height) != (header.shard, header.height)
        {
            return Err(format!("a {} certificate that does not commit it", statement.kind.name()));
        }
        let parent = self.chains[at.shard.index()].applied.get(at.height.0 as usize - 1);
        let current = parent.is_none_or(|parent| parent.next_epoch == at.epoch);
        let Some(committee) = self.committee_at(at).filter(|_| current) else {
            return Err(format!("the signatures of epoch {}, which is not its epoch", at.epoch));
        };
        let (signers, voters) =
            (committee.signers(&certificate.signers), self.signatures.voters(statement));
        let never_signed = |signer: &&NodeId| {
            !self.byzantine.contains(signer) && voters.is_none_or(|voters| !voters.contains(signer))
        };
        match signers.iter().find(never_signed) {
            Some(signer) => Err(format!("a vote that node {signer} never sent")),
            None if 2 * signers.len() <= committee.size() => {
                Err(format!("{} votes", signers.len()))
            }
            None => Ok(()),
        }
    }

    /// Compares an honest node's state with the model at its height. Returns its surplus of money.
    pub fn check_state(&mut self, node: NodeId, state: &State) -> i128 {
        let (shard, height) = (state.shard(), state.height());
        let place = format!("node {node}'s ledger of shard {shard} at height {height}");
        let applied = self.chains[shard.index()].applied.get(height.0 as usize);
        let Some(expected) =
            applied.filter(|applied| applied.hash == state.hash()).map(|one| one.totals)
        else {
            self.report(Breach::Fork, format!("{place} is not on the decided chain"));
            return 0;
        };
        let mut found = Totals::default();
        state
            .accounts()
            .for_each(|(address, account)| found.add(&address, account.balance, account.nonce));
        let surplus = found.balance.wrapping_sub(expected.balance) as i128;
        if found != expected {
            let detail =
                format!("{place} does not follow from its blocks; its sum is off by {surplus}");
            self.report(Breach::Supply, detail);
        }
        surplus
    }

    /// Money made or lost by the decided blocks, credits under way counted.
    pub fn supply_delta(&self) -> i128 {
        self.model.supply_delta()
    }
}
