//! What the nodes of one host share: only what is the same for all of them.

mod admission;
mod allowance;
mod bodies;
mod inbox;
mod joint_votes;
mod pool;
mod presence;
mod recovery;
mod replica;

use std::cell::{Cell, Ref, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;
use rustc_hash::FxHashMap;
use spchain_proto::{
    Block, CertifiedDecision, Epoch, Evidence, Invalid, Ledger, NodeId, NodeKey, ShardId, ShortId,
    Table, Tables, Timing, Verifier,
};

pub use admission::Admission;
use allowance::Allowances;
pub(crate) use allowance::Service;
pub(crate) use bodies::Progress;
use inbox::Inbox;
pub(crate) use inbox::Waiting;
use pool::Pool;
use recovery::Failpoint;
pub(crate) use recovery::Shared;
pub(crate) use replica::Replica;

use crate::context::Context;
use crate::{Effect, Event, Store, Write};

/// A node's identity on its host.
#[derive(Clone)]
pub struct Node(Rc<(NodeId, NodeKey, Rc<Host>)>);

impl Node {
    /// The node need not be in a member table yet.
    pub fn new(host: &Rc<Host>, id: NodeId, key: NodeKey) -> Self {
        host.nodes.borrow_mut().insert(id);
        Self(Rc::new((id, key, host.clone())))
    }

    pub fn id(&self) -> NodeId {
        self.0.0
    }

    pub fn key(&self) -> &NodeKey {
        &self.0.1
    }

    pub fn host(&self) -> &Host {
        &self.0.2
    }
}

pub struct Host {
    verifier: Rc<Verifier>,
    store: Rc<dyn Store>,
    tables: RefCell<Tables>,
    nodes: RefCell<BTreeSet<NodeId>>,
    /// Of the nodes whose votes it signs together.
    signing_keys: RefCell<FxHashMap<NodeId, NodeKey>>,
    replicas: RefCell<BTreeMap<ShardId, Shared>>,
    /// The nodes that have missed no message, until their ShardMember has started.
    punctual: RefCell<BTreeSet<NodeId>>,
    failpoint: Cell<Option<Failpoint>>,
    /// For each culprit, the last epoch of which evidence was kept. One proof an epoch is enough.
    blamed: RefCell<BTreeMap<NodeId, Epoch>>,
    /// Who has sent a wrong signature since the newest member table came, and on what.
    faulty: RefCell<BTreeSet<(NodeId, &'static str)>>,
    allowances: RefCell<Allowances>,
    /// The most members that a shard has had.
    largest_shard: Cell<usize>,
    vouched_for: Cell<bool>,
    random: RefCell<ChaCha8Rng>,
}

impl Host {
    /// `seed` drives the choice of peers to ask. Fails if a stored decision does not verify.
    pub fn new(
        verifier: Rc<Verifier>,
        store: Rc<dyn Store>,
        seed: u64,
    ) -> Result<Rc<Self>, Invalid> {
        let mut tables = Tables::new(&verifier);
        let mut largest = largest_shard(tables.latest());
        for decision in store.decisions() {
            tables.adopt(&verifier, &decision)?;
            largest = largest.max(largest_shard(tables.latest()));
        }
        let timing = verifier.params().timing(verifier.params().delta_ms());
        Ok(Rc::new(Self {
            faulty: RefCell::default(),
            allowances: Allowances::new(timing.request_timeout()).into(),
            largest_shard: largest.into(),
            vouched_for: false.into(),
            verifier,
            store,
            tables: tables.into(),
            nodes: RefCell::default(),
            signing_keys: RefCell::default(),
            replicas: RefCell::default(),
            punctual: RefCell::default(),
            failpoint: Cell::default(),
            blamed: RefCell::default(),
            random: ChaCha8Rng::seed_from_u64(seed).into(),
        }))
    }

    pub fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    pub fn store(&self) -> &dyn Store {
        self.pass_point();
        &*self.store
    }

    /// Do not hold this across an actor's step.
    pub fn tables(&self) -> Ref<'_, Tables> {
        self.tables.borrow()
    }

    /// The shards that one of its nodes is in, moves to or has just left.
    pub fn shards(&self) -> Vec<ShardId> {
        self.replicas.borrow().keys().copied().collect()
    }

    /// The ledger of one of [`Self::shards`]. Its last block may not be durable yet.
    pub fn ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        self.replica(shard).map(|replica| replica.read().ledger().clone())
    }

    /// The ledger lacks at least so many final blocks.
    pub fn lag(&self, shard: ShardId) -> u64 {
        let Some(replica) = self.replica(shard) else { return 0 };
        let replica = replica.read();
        let ((epoch, height), state) = (replica.certified, replica.state());
        // A committee that has handed over can sign any height.
        if epoch < state.metadata().epoch {
            0
        } else {
            height.0.saturating_sub(state.height().next().0)
        }
    }

    pub fn pool_size(&self, shard: ShardId) -> usize {
        self.replica(shard).map_or(0, |replica| replica.read().pool.len())
    }

    pub fn is_pooled(&self, transfer: &ShortId) -> bool {
        self.replicas.borrow().values().any(|replica| replica.read().pool.get(transfer).is_some())
    }

    /// The block that each shard applied last. It may not be durable yet.
    pub fn last_blocks(&self) -> Vec<Arc<Block>> {
        let replicas = self.replicas.borrow();
        replicas.values().filter_map(|one| Some(one.read().last.as_ref()?.block.clone())).collect()
    }

    /// Takes in the decision on the next epoch, and returns its table if it was new. A newcomer's
    /// runtime may call this before it starts the actors, with decisions from anywhere.
    pub fn adopt(&self, decision: &Arc<CertifiedDecision>) -> Result<Option<Arc<Table>>, Invalid> {
        let new = self.tables.borrow_mut().adopt(&self.verifier, decision)?;
        Ok(new.then(|| {
            self.store.write(Write::Decision(decision.clone()));
            let table = self.tables().latest().clone();
            self.largest_shard.update(|largest| largest.max(largest_shard(&table)));
            self.faulty.borrow_mut().clear();
            table
        }))
    }

    /// An operator's word that the members which do not answer hold no block that the others lack.
    /// On it, nodes that have lost their record of votes sign again where their shard stands still
    /// without them. If it is false, the shard can fork.
    pub fn vouch(&self) {
        self.vouched_for.set(true);
    }

    pub(crate) fn is_vouched_for(&self) -> bool {
        self.vouched_for.get()
    }

    pub(crate) fn largest_shard(&self) -> usize {
        self.largest_shard.get()
    }

    pub(crate) fn is_faulty(&self, node: NodeId, what: &'static str) -> bool {
        self.faulty.borrow().contains(&(node, what))
    }

    /// Only known nodes can send, which bounds the set.
    pub(crate) fn find_faulty(&self, node: NodeId, what: &'static str) {
        self.faulty.borrow_mut().insert((node, what));
    }

    fn account(&self, peer: NodeId, (service, shard): (Service, ShardId)) -> allowance::Account {
        (self.tables().latest().member(peer).map(|member| member.host), service, shard)
    }

    /// Charges a question, if its sender's allowance has room.
    pub(crate) fn may_answer(&self, peer: NodeId, of: (Service, ShardId), now: Duration) -> bool {
        let (account, mut allowances) = (self.account(peer, of), self.allowances.borrow_mut());
        let room = allowances.has_room(account, now);
        if room {
            allowances.charge(account, allowance::QUESTION_BYTES, now);
        }
        room
    }

    pub(crate) fn charge(&self, peer: NodeId, of: (Service, ShardId), bytes: usize, now: Duration) {
        self.allowances.borrow_mut().charge(self.account(peer, of), bytes, now);
    }

    pub(crate) fn replica(&self, shard: ShardId) -> Option<Shared> {
        self.replicas.borrow().get(&shard).cloned()
    }

    /// The shard's replica, loaded from the store if `node` is its first user.
    pub(crate) fn occupy(&self, shard: ShardId, node: NodeId) -> Shared {
        let replica = self.replica(shard).unwrap_or_else(|| {
            let replica = Shared::new(Replica::load(self, shard));
            self.replicas.borrow_mut().insert(shard, replica.clone());
            replica
        });
        replica.change().users.insert(node);
        replica
    }

    /// The store keeps the shard, and serves it, after its last user has gone.
    pub(crate) fn vacate(&self, shard: ShardId, node: NodeId) {
        let Some(replica) = self.replica(shard) else { return };
        replica.change().users.remove(&node);
        if replica.read().users.is_empty() {
            self.replicas.borrow_mut().remove(&shard);
        }
    }

    pub(crate) fn has_blamed(&self, node: NodeId, epoch: Epoch) -> bool {
        self.blamed.borrow().get(&node) >= Some(&epoch)
    }

    /// A runtime's word, after [`Node::new`] and before the first step, that the chain begins now:
    /// no member has sent anything yet. Without it a member that starts asks what it has missed,
    /// since even an empty store does not show that the others have waited.
    pub fn begins_the_chain(&self) {
        self.punctual.replace(self.nodes.borrow().clone());
    }

    /// True at most once for a node.
    pub(crate) fn take_punctual(&self, node: NodeId) -> bool {
        self.punctual.borrow_mut().remove(&node)
    }

    pub(crate) fn runs(&self, node: NodeId) -> bool {
        self.nodes.borrow().contains(&node)
    }

    pub(crate) fn pick(&self, nodes: &[NodeId]) -> Option<NodeId> {
        nodes.choose(&mut *self.random.borrow_mut()).copied()
    }

    /// Up to `count` of them, in order of node id.
    pub(crate) fn sample(&self, nodes: &[NodeId], count: usize) -> Arc<[NodeId]> {
        let random = &mut *self.random.borrow_mut();
        let mut sample: Vec<_> = nodes.choose_multiple(random, count).copied().collect();
        sample.sort_unstable();
        sample.into()
    }

    pub(crate) fn token(&self) -> u64 {
        rand::Rng::r#gen(&mut *self.random.borrow_mut())
    }

    pub(crate) fn chance(&self, numerator: u32, denominator: u32) -> bool {
        rand::Rng::gen_ratio(&mut *self.random.borrow_mut(), numerator, denominator)
    }

    pub(crate) fn genesis_timing(&self) -> Timing {
        let params = self.verifier.params();
        params.timing(params.delta_ms())
    }
}

fn largest_shard(table: &Table) -> usize {
    table.committees().iter().map(|committee| committee.size()).max().unwrap_or(0)
}

impl Context<'_> {
    /// Takes in a decision, and lets every node of the host look at the new table.
    pub fn adopt(&mut self, decision: &Arc<CertifiedDecision>) -> Result<bool, Invalid> {
        let before = self.host().tables().latest().clone();
        let Some(table) = self.host().adopt(decision)? else { return Ok(false) };
        let moved = table.arrivals(&before).len() - decision.decision.joins.len();
        self.event(Event::TableAdopted { table, moved });
        self.effects.push(Effect::Wake(self.host().nodes.borrow().iter().copied().collect()));
        Ok(true)
    }

    pub fn keep_evidence(&mut self, evidence: Evidence) {
        let (culprit, epoch) = (evidence.culprit(), evidence.at().epoch);
        if !self.host().has_blamed(culprit, epoch) {
            self.host().blamed.borrow_mut().insert(culprit, epoch);
            let evidence = Arc::new(evidence);
            self.host().store.write(Write::Evidence(evidence.clone()));
            self.event(Event::Evidence(evidence));
        }
    }
}
