//! What the nodes of one host share: only what is the same for all of them.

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
    Block, CertifiedDecision, Epoch, Invalid, Ledger, NodeId, NodeKey, ShardId, ShortId, State,
    Table, Tables, Timing, Verifier,
};

use crate::services::{Account, Allowances, Link, QUESTION_BYTES, Replica, Suspects, Topic};
use crate::store::{Store, Write};

/// How many more points a step may pass, and what happens then.
type Countdown = (u32, fn() -> !);

pub struct Host {
    pub(super) verifier: Rc<Verifier>,
    pub(super) store: Rc<dyn Store>,
    tables: RefCell<Tables>,
    pub(super) nodes: RefCell<BTreeSet<NodeId>>,
    /// Of the nodes whose votes it signs together.
    pub(super) signing_keys: RefCell<FxHashMap<NodeId, NodeKey>>,
    pub(super) replicas: RefCell<BTreeMap<ShardId, Rc<Replica>>>,
    /// The nodes that have missed no message, until their ShardMember has started.
    punctual: RefCell<BTreeSet<NodeId>>,
    failpoint: Cell<Option<Countdown>>,
    suspects: Suspects,
    allowances: RefCell<Allowances>,
    /// The most members that a shard has had.
    largest_shard: Cell<usize>,
    vouched_for: Cell<bool>,
    pub(crate) link: Link,
    pub(super) random: RefCell<ChaCha8Rng>,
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
            suspects: Suspects::default(),
            allowances: Allowances::new(timing.request_timeout()).into(),
            largest_shard: largest.into(),
            vouched_for: false.into(),
            link: Link::default(),
            verifier,
            store,
            tables: tables.into(),
            nodes: RefCell::default(),
            signing_keys: RefCell::default(),
            replicas: RefCell::default(),
            punctual: RefCell::default(),
            failpoint: Cell::default(),
            random: ChaCha8Rng::seed_from_u64(seed).into(),
        }))
    }

    #[inline]
    pub fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    pub fn store(&self) -> &dyn Store {
        self.pass_failpoint();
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
        self.replica(shard).map(|replica| replica.ledger())
    }

    /// The ledger lacks at least so many final blocks.
    pub fn lag(&self, shard: ShardId) -> u64 {
        let Some(replica) = self.replica(shard) else { return 0 };
        let ((epoch, height), state) = (replica.chain.read().certified, replica.state());
        // A committee that has handed over can sign any height.
        if epoch < state.metadata().epoch {
            0
        } else {
            height.0.saturating_sub(state.height().next().0)
        }
    }

    pub fn pool_size(&self, shard: ShardId) -> usize {
        self.replica(shard).map_or(0, |replica| replica.mempool.read().len())
    }

    pub fn is_pooled(&self, transfer: &ShortId) -> bool {
        self.replicas
            .borrow()
            .values()
            .any(|replica| replica.mempool.read().get(transfer).is_some())
    }

    /// The block that each shard applied last. It may not be durable yet.
    pub fn last_blocks(&self) -> Vec<Arc<Block>> {
        let replicas = self.replicas.borrow();
        replicas
            .values()
            .filter_map(|one| Some(one.chain.read().last.as_ref()?.block.clone()))
            .collect()
    }

    /// Takes in the decision on the next epoch, and returns its table if it was new. A newcomer's
    /// runtime may call this before it starts the actors, with decisions from anywhere.
    pub fn adopt(&self, decision: &Arc<CertifiedDecision>) -> Result<Option<Arc<Table>>, Invalid> {
        let new = self.tables.borrow_mut().adopt(&self.verifier, decision)?;
        Ok(new.then(|| {
            self.store.write(Write::Decision(decision.clone()));
            let table = self.tables().latest().clone();
            self.largest_shard.update(|largest| largest.max(largest_shard(&table)));
            self.suspects.forgive_all();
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

    pub(crate) fn suspects(&self) -> &Suspects {
        &self.suspects
    }

    /// The beacon decides an epoch only when every shard has reached the one before. So all committees
    /// before this one have handed over.
    pub(crate) fn oldest_epoch(&self) -> Epoch {
        Epoch(self.tables().latest().epoch.0.saturating_sub(1))
    }

    /// The oldest committee of a ledger's own shard that may still move it on.
    pub(crate) fn oldest_committee(&self, state: &State) -> Epoch {
        self.oldest_epoch().max(state.metadata().epoch)
    }

    /// Whether the committee of a ledger's next block has handed over. Only a snapshot moves it on then.
    pub(crate) fn is_stranded(&self, state: &State) -> bool {
        state.metadata().epoch < self.oldest_epoch()
    }

    /// Whether one of the last two tables has the node in this shard.
    pub(crate) fn is_recent_member(&self, node: NodeId, shard: ShardId) -> bool {
        let tables = self.tables();
        let has = |epoch| tables.committee(epoch, shard).is_ok_and(|one| one.place(node).is_some());
        has(tables.latest().epoch) || has(self.oldest_epoch())
    }

    fn account(&self, peer: NodeId, (topic, shard): (Topic, ShardId)) -> Account {
        (self.tables().latest().member(peer).map(|member| member.host), topic, shard)
    }

    /// Charges a question, if its sender's allowance has room.
    pub(crate) fn may_answer(&self, peer: NodeId, of: (Topic, ShardId), now: Duration) -> bool {
        let (account, mut allowances) = (self.account(peer, of), self.allowances.borrow_mut());
        let room = allowances.has_room(account, now);
        if room {
            allowances.charge(account, QUESTION_BYTES, now);
        }
        room
    }

    pub(crate) fn charge(&self, peer: NodeId, of: (Topic, ShardId), bytes: usize, now: Duration) {
        self.allowances.borrow_mut().charge(self.account(peer, of), bytes, now);
    }

    pub(crate) fn replica(&self, shard: ShardId) -> Option<Rc<Replica>> {
        self.replicas.borrow().get(&shard).cloned()
    }

    pub(crate) fn node_ids(&self) -> Vec<NodeId> {
        self.nodes.borrow().iter().copied().collect()
    }

    /// For a write that belongs to a change already under way: no failpoint lies before it.
    pub(crate) fn write(&self, write: Write) {
        self.store.write(write);
    }

    /// Returns how many points were left of the one before.
    pub(crate) fn set_failpoint(&self, countdown: Option<Countdown>) -> Option<u32> {
        self.failpoint.replace(countdown).map(|(points, _)| points)
    }

    pub(crate) fn pass_failpoint(&self) {
        match self.failpoint.get() {
            Some((0, strike)) => {
                self.failpoint.set(None);
                strike()
            }
            Some((points, strike)) => self.failpoint.set(Some((points - 1, strike))),
            None => {}
        }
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
