//! One shard: its real ledger, and what it has published.

use std::hash::Hash as StdHash;
use std::sync::{Arc, Mutex};

use spchain_proto::*;

use crate::keys;

pub const FUNDS: u128 = 100;

thread_local!(pub static VERIFIER: Verifier = Verifier::new(genesis()));

/// The shortest epochs: a seed, a decision and a state block.
fn genesis() -> Arc<Genesis> {
    let params = Params {
        epoch_blocks: 1,
        handover_blocks: 1,
        checkpoint_blocks: u64::MAX,
        ..Params::default()
    };
    let funded = |shard| GenesisAccount { address: account(shard).address(), balance: FUNDS };
    keys::genesis(&[1, 1], params, ShardId::all(2).map(funded).collect())
}

fn account(shard: ShardId) -> AccountKey {
    (0..).map(keys::account).find(|key| key.address().shard(2) == shard).expect("one in two")
}

#[derive(Clone)]
pub struct Shard {
    /// The ledger at each height, from the genesis on.
    pub past: Vec<Arc<Ledger>>,
    pub batches: Vec<Arc<Batch>>,
    /// No more than its ledger has taken in, which is the least that a member may hold.
    tables: Arc<Mutex<Tables>>,
    pub decisions: Vec<Arc<CertifiedDecision>>,
    /// By what its blocks hold, the other shard's committees before this epoch have handed over.
    /// The model keeps this count itself, so that it does not rest on the rules that it checks.
    pub has_seen: Epoch,
}

impl Shard {
    pub fn new(id: ShardId) -> Self {
        VERIFIER.with(|verifier| Self {
            past: vec![verifier.genesis_ledger(id)],
            batches: Vec::new(),
            tables: Arc::new(Mutex::new(Tables::new(verifier))),
            decisions: Vec::new(),
            has_seen: Epoch(0),
        })
    }

    pub fn ledger(&self) -> &Ledger {
        self.past.last().expect("the genesis")
    }

    pub fn state(&self) -> &State {
        self.ledger().state()
    }

    pub fn other(&self) -> ShardId {
        ShardId(1 - self.state().shard().0)
    }

    pub fn link(&self) -> Link {
        self.state().metadata().links[self.other().index()]
    }

    pub fn head_at(&self, height: u8) -> Arc<CertifiedHeader> {
        self.past[usize::from(height)].head().expect("not the genesis").clone()
    }

    pub fn balance(&self) -> u128 {
        self.state().accounts().map(|(_, account)| account.balance).sum()
    }

    /// Its next transfer to the other shard.
    pub fn payment(&self, amount: u128) -> Transfer {
        let (sender, chain) = (account(self.state().shard()), self.state().head().chain);
        let (recipient, nonce) = (account(self.other()).address(), self.link().sent);
        Transfer::sign(&sender, chain, recipient, amount, nonce, Default::default())
    }

    fn with_rules<T>(&self, call: impl FnOnce(Rules) -> T) -> T {
        let tables = &*self.tables.lock().expect("no panic under the lock");
        VERIFIER.with(|verifier| call(Rules { verifier, tables }))
    }

    /// By this shard's committee of that epoch.
    pub fn certify(&self, epoch: Epoch, statement: Statement) -> Checked<Certificate> {
        self.with_rules(|Rules { verifier, tables }| {
            let committee = tables.committee(epoch, self.state().shard()).expect("of the past");
            let vote = verifier.sign_vote(&keys::node(committee.ids()[0].0), &statement);
            verifier.certify(&committee, statement, &[(0, &vote)]).expect("a quorum of one")
        })
    }

    pub fn seal(&self, parent: &State, body: Body) -> Result<Arc<Executed>, Invalid> {
        self.with_rules(|rules| {
            let (at, slot) = (parent.position(Round(0)), parent.slot(Round(0)));
            let leader = rules.tables.committee(at.epoch, at.shard)?.ids()[0];
            let seed = rules.verifier.sign_seed(&keys::node(leader.0), at.shard, at.epoch, slot);
            rules.seal(parent, (slot, leader, seed), body)
        })
    }

    /// The shard after a block with this body, if that is valid.
    pub fn with(&self, body: Body) -> Result<Self, Invalid> {
        let (executed, at) = (self.seal(self.state(), body)?, self.state().position(Round(0)));
        let commit = Statement { at, kind: Kind::Commit(executed.block().hash()) };
        let done = self.ledger().finalize(&executed, &self.certify(at.epoch, commit));
        let mut next = self.clone();
        next.past.push(done.ledger.clone());
        next.batches.extend(done.batches.iter().cloned());
        let Extras { headers, batches, .. } = &done.block.body().extras;
        for CertifiedHeader { header, .. } in
            headers.iter().chain(batches.iter().map(|one| &one.source)).map(Arc::as_ref)
        {
            next.has_seen = next.has_seen.max(header.epoch.plus(header.epoch_end.is_some().into()));
        }
        if let Some(certified) = &done.decision {
            next.has_seen = next.has_seen.max(Epoch(certified.decision.epoch.0 - 1));
            next.decisions.push(certified.clone());
            next.tables = VERIFIER.with(|verifier| {
                let mut tables = Tables::new(verifier);
                next.decisions.iter().try_for_each(|one| tables.adopt(verifier, one).map(drop))?;
                Ok::<_, Invalid>(Arc::new(Mutex::new(tables)))
            })?;
        }
        Ok(next)
    }

    /// All of its ledger that the rules read, but for hashes and for heights beyond their order.
    pub fn gist(&self) -> impl StdHash + use<> {
        let (state, link) = (self.state(), self.link());
        let metadata = state.metadata();
        let age = (state.height().next().0 - metadata.epoch_start.0).min(2);
        let numbers = [link.sent, link.sent_before_epoch, link.acknowledged, link.credited];
        let epochs = [metadata.epoch, metadata.known_epoch(), link.open_epoch, self.has_seen];
        (age, numbers, link.closed_at, epochs, state.ends_epoch(), self.balance())
    }

    /// The same for the header at a height.
    pub fn gist_of(&self, height: u8) -> impl StdHash + Ord + use<> {
        let (state, other) = (self.past[usize::from(height)].state(), self.other().index());
        let header = state.head();
        let pinned = self.batches.iter().map(|batch| state.pinned(batch).is_some());
        let pinned = pinned.rev().fold(0, |all, one| 2 * all + u64::from(one));
        let numbers = [header.sent[other], header.sent_before_epoch[other], header.credited[other]];
        let is_closing = header.height == header.epoch_start && header.shard != ShardId::BEACON;
        (header.epoch, header.epoch_end.is_some(), is_closing, numbers, pinned)
    }
}
