//! A host's copy of one shard.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use spchain_proto::{
    Block, Certificate, CertifiedHeader, Checked, Committee, Epoch, Executed, Final, FinalBlock,
    Hash, Height, Invalid, Ledger, NodeId, Position, Round, Rules, ShardId, Snapshot, State,
};

use super::bodies::Bodies;
use super::presence::{Lists, Presence};
use super::{Host, Inbox, Pool};
use crate::context::Context;
use crate::shard_member::CatchUp;
use crate::{Effect, Event, Write, trust};

/// Late copies of final transfers are harmless and few, and a sweep reads the whole pool.
const SWEEP_INTERVAL: Duration = Duration::from_secs(20);
const FULL_POOL_SWEEP_INTERVAL: Duration = Duration::from_secs(5);

pub(crate) struct Replica {
    /// The store has it first.
    ledger: Arc<Ledger>,
    pub pool: Pool,
    pub inbox: Inbox,
    pub bodies: Bodies,
    pub catch_up: CatchUp,
    pub presence: Presence,
    pub(super) users: BTreeSet<NodeId>,
    /// The block that this host applied last.
    pub last: Option<Arc<Final>>,
    /// The furthest place of which a node here has verified a certificate that came early.
    pub certified: (Epoch, Height),
    /// The highest round of the next height that a node here is in.
    pub round: Round,
    /// The last round that a node here has seen skipped.
    pub skipped: Option<Position>,
    /// For nodes that vote on an operator's word: the height for whose first round they may have
    /// proposed early before they forgot.
    pub forgotten_turns: BTreeMap<NodeId, Height>,
    /// Those whom a node here last gave a recap.
    pub recap_askers: Arc<[NodeId]>,
    stored: BTreeSet<Hash>,
    forked: Option<Height>,
    swept: Duration,
}

impl Replica {
    pub(super) fn load(host: &Host, shard: ShardId) -> Self {
        let stored = host.store.ledger(shard);
        let mut ledger = stored.unwrap_or_else(|| host.verifier.genesis_ledger(shard));
        while let Some(next) = host.store.final_block(shard, ledger.state().height().next()) {
            // What does not verify is fetched from peers like any missing block.
            let Ok((executed, certificate)) = check_final(host, ledger.state(), &next) else {
                break;
            };
            let done = ledger.finalize(&executed, &certificate);
            if done.decision.as_ref().is_some_and(|decision| host.adopt(decision).is_err()) {
                break;
            }
            ledger = done.ledger.clone();
            host.store.write(Write::Final(done));
        }
        Self::at(host, ledger)
    }

    fn at(host: &Host, ledger: Arc<Ledger>) -> Self {
        let capacity = host.verifier.params().pool_transfers as usize;
        let mut inbox = Inbox::default();
        inbox.prune(ledger.state());
        Self {
            ledger,
            pool: Pool::new(capacity, host.random.borrow_mut().r#gen::<u32>() as usize),
            inbox,
            bodies: Bodies::default(),
            catch_up: CatchUp::default(),
            users: BTreeSet::new(),
            last: None,
            certified: Default::default(),
            round: Round(0),
            skipped: None,
            presence: Presence::default(),
            forgotten_turns: BTreeMap::new(),
            recap_askers: Arc::default(),
            stored: BTreeSet::new(),
            forked: None,
            swept: Duration::ZERO,
        }
    }

    /// After a panic during a change. Only what cannot be half changed is carried over.
    pub(super) fn rebuild(&mut self, host: &Host) {
        let stored = host.store.ledger(self.state().shard());
        let later = stored.filter(|stored| stored.state().height() > self.state().height());
        let fresh = Self::at(host, later.unwrap_or_else(|| self.ledger.clone()));
        let torn = std::mem::replace(self, fresh);
        (self.users, self.forgotten_turns) = (torn.users, torn.forgotten_turns);
        self.catch_up.newest_voucher = torn.catch_up.newest_voucher;
        self.pool.salvage(torn.pool, self.ledger.state());
    }

    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger
    }

    /// The host's nodes that have a seat in this shard.
    pub fn users(&self) -> &BTreeSet<NodeId> {
        &self.users
    }

    pub fn state(&self) -> &Arc<State> {
        self.ledger.state()
    }

    /// The committee of the next block, if its table is known.
    pub fn committee(&self, host: &Host) -> Option<Arc<Committee>> {
        host.tables().committee(self.state().metadata().epoch, self.state().shard()).ok()
    }

    /// Whom to send this shard's transfers and chunks. A ledger that lags by epochs is no guide.
    pub fn present(&mut self, host: &Host) -> Option<&Lists> {
        let (tables, state) = (host.tables(), self.ledger.state());
        let latest = tables.latest().epoch;
        let epoch = state.metadata().epoch.clamp(Epoch(latest.0.saturating_sub(1)), latest);
        Some(self.presence.lists(state.height(), &*tables.committee(epoch, state.shard()).ok()?))
    }

    pub fn wake(&self, context: &mut Context) {
        context.effects.push(Effect::Wake(self.users.iter().copied().collect()));
    }

    /// A valid child of the head, from memory or from the store.
    pub fn find(&mut self, host: &Host, block: Hash) -> Option<Arc<Executed>> {
        if let Some(executed) = self.bodies.valid(block) {
            return (executed.block().header().parent == self.state().hash())
                .then(|| executed.clone());
        }
        self.accept(host, &host.store.block(self.state().shard(), block)?).ok()
    }

    /// Checks a whole block as a child of the head, and keeps it.
    pub fn accept(&mut self, host: &Host, block: &Arc<Block>) -> Result<Arc<Executed>, Invalid> {
        let rules = Rules { verifier: &host.verifier, tables: &host.tables() };
        let executed = rules.execute(self.state(), block)?;
        self.bodies.add_valid(executed.clone());
        Ok(executed)
    }

    /// Writes a block once for all nodes of the host. Returns whether this was that once.
    pub fn store(&mut self, host: &Host, block: &Arc<Block>) -> bool {
        let new = self.stored.insert(block.hash());
        if new {
            host.store().write(Write::Block(block.clone()));
        }
        new
    }

    /// Wakes the members if a body that lacked transfers has them all now.
    pub fn wake_if_filled(&mut self, context: &mut Context) {
        if self.bodies.recheck(&self.pool) {
            self.wake(context);
        }
    }

    /// Applies a child of the head.
    pub fn finalize(
        &mut self,
        child: &Executed,
        certificate: &Checked<Certificate>,
        context: &mut Context,
    ) {
        let done = self.ledger.finalize(child, certificate);
        if let Some(Err(reason)) = done.decision.as_ref().map(|decision| context.adopt(decision)) {
            context.refuse("decision", done.head.header.leader, reason);
        }
        context.host().store.write(Write::Final(done.clone()));
        context.event(Event::Final(done.clone()));
        context.host().pass_point();
        let transfers = &done.block.body().transfers;
        self.pool.remove(transfers);
        if transfers.len() < context.verifier().params().block_transfers as usize {
            self.pool.unclog(done.ledger.state(), context.now);
        }
        self.advance(done.ledger.clone(), context);
        self.last = Some(done);
    }

    /// Applies a block that a peer says is the next final one.
    pub fn apply(&mut self, next: &FinalBlock, context: &mut Context) -> Result<(), Invalid> {
        let (executed, certificate) = check_final(context.host(), self.state(), next)?;
        self.finalize(&executed, &certificate, context);
        Ok(())
    }

    /// Jumps to a later checkpoint whose parts are all verified.
    pub fn install(&mut self, snapshot: Snapshot, context: &mut Context) {
        let ledger = Arc::new(snapshot.paged_ledger(context.verifier().pager()));
        context.host().store.write(Write::Install(Arc::new(snapshot), ledger.clone()));
        context.host().pass_point();
        self.pool.sweep(ledger.state(), context.now);
        self.advance(ledger, context);
    }

    fn advance(&mut self, ledger: Arc<Ledger>, context: &mut Context) {
        let state = ledger.state();
        self.bodies.advance(state.hash());
        self.inbox.prune(state);
        self.stored.retain(|block| self.bodies.valid(*block).is_some());
        self.round = Round(0);
        let crowded = self.pool.len() >= context.verifier().params().pool_transfers as usize / 2;
        if context.now
            >= self.swept + if crowded { FULL_POOL_SWEEP_INTERVAL } else { SWEEP_INTERVAL }
        {
            self.swept = context.now;
            self.pool.sweep(state, context.now);
        }
        self.ledger = ledger;
        self.wake(context);
    }

    /// Records a fork if a commit certificate for a final height is valid and for another block.
    pub fn compare(&mut self, from: NodeId, certificate: &Arc<Certificate>, context: &mut Context) {
        let (at, state) = (certificate.statement.at, self.state());
        let ours = match state.height().0.checked_sub(at.height.0) {
            Some(0) => state.hash(),
            Some(1) => state.head().parent,
            _ => return,
        };
        let Some(theirs) = certificate.commits().filter(|theirs| *theirs != ours) else { return };
        // Only the sitting committee counts: a retired one can sign anything.
        let sitting = at.epoch == trust::oldest_committee(context.host(), state)
            && at.height >= state.metadata().epoch_start;
        if self.forked == Some(at.height) || at.shard != state.shard() || !sitting {
            return;
        }
        let committee = context.host().tables().committee(at.epoch, at.shard);
        if let Err(reason) =
            committee.and_then(|one| context.verifier().certificate(&one, certificate))
        {
            return context.refuse("certificate", from, reason);
        }
        self.forked = Some(at.height);
        context.host().store.write(Write::Fork(certificate.clone()));
        context.event(Event::Fork { shard: at.shard, height: at.height, ours, theirs });
    }
}

fn check_final(
    host: &Host,
    parent: &State,
    FinalBlock { block, certificate }: &FinalBlock,
) -> Result<(Arc<Executed>, Checked<Certificate>), Invalid> {
    let (verifier, tables) = (host.verifier(), &*host.tables());
    let header = block.header().clone();
    if (header.shard, header.epoch) != (parent.shard(), parent.metadata().epoch) {
        return Err(Invalid::Header("it is of another committee"));
    }
    verifier
        .header(tables, &Arc::new(CertifiedHeader { header, certificate: certificate.clone() }))?;
    tables.get(parent.metadata().known_epoch())?;
    let committee = tables.committee(parent.metadata().epoch, parent.shard())?;
    let certificate = verifier.certificate(&committee, certificate)?;
    Ok((Rules { verifier, tables }.execute(parent, block)?, certificate))
}
