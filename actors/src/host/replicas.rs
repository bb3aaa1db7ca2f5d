//! The shards that a host holds: loading them, finding their blocks, and repairing them after a panic.

use std::rc::Rc;
use std::sync::Arc;

use rand::Rng;
use spchain_proto::{
    Block, Certificate, CertifiedHeader, Checked, Committee, Epoch, Executed, FinalBlock, Hash,
    Invalid, NodeId, Rules, ShardId, State,
};

use super::shared::Host;
use crate::messages::MemberMessage;
use crate::services::{Audience, Mempool, Replica, Writer};
use crate::store::Write;

impl Host {
    /// The shard's replica, loaded from the store if `node` is its first member here.
    pub(crate) fn occupy(
        &self,
        shard: ShardId,
        node: NodeId,
        member: &impl Writer<MemberMessage>,
    ) -> Rc<Replica> {
        let replica = self.replica(shard).unwrap_or_else(|| {
            let replica = Rc::new(self.load(shard));
            self.replicas.borrow_mut().insert(shard, replica.clone());
            replica
        });
        replica.chain.write(member).members.insert(node);
        replica
    }

    /// The store keeps the shard, and serves it, after its last member has gone.
    pub(crate) fn vacate(&self, shard: ShardId, node: NodeId, member: &impl Writer<MemberMessage>) {
        let Some(replica) = self.replica(shard) else { return };
        replica.chain.write(member).members.remove(&node);
        replica.chain.write(member).fences.remove(&node);
        if replica.chain.read().members.is_empty() {
            self.replicas.borrow_mut().remove(&shard);
        }
    }

    fn load(&self, shard: ShardId) -> Replica {
        let stored = self.store.ledger(shard);
        let mut ledger = stored.unwrap_or_else(|| self.verifier.genesis_ledger(shard));
        while let Some(next) = self.store.final_block(shard, ledger.state().height().next()) {
            // What does not verify is fetched from peers like any missing block.
            let Ok((executed, certificate)) = self.check_final(ledger.state(), &next) else {
                break;
            };
            let done = ledger.finalize(&executed, &certificate);
            if done.decision.as_ref().is_some_and(|decision| self.adopt(decision).is_err()) {
                break;
            }
            ledger = done.ledger.clone();
            self.store.write(Write::Final(done));
        }
        let capacity = self.verifier.params().pool_transfers as usize;
        let seed = self.random.borrow_mut().r#gen::<u32>() as usize;
        let mempool = Mempool::new(capacity, seed, ledger.state().height());
        Replica::new(ledger, mempool)
    }

    /// For after a step has panicked, before any other runs. Returns the shards that needed it.
    pub(crate) fn repair_services(&self) -> Vec<ShardId> {
        let stored = Epoch(self.store.decisions().len() as u64);
        for decision in self.tables().decisions_after(stored) {
            self.store.write(Write::Decision(decision.clone()));
        }
        let replicas = self.replicas.borrow();
        let torn = replicas.values().filter(|one| one.repair(|| self.store.ledger(one.shard)));
        torn.map(|replica| replica.shard).collect()
    }

    pub(crate) fn check_final(
        &self,
        parent: &State,
        FinalBlock { block, certificate }: &FinalBlock,
    ) -> Result<(Arc<Executed>, Checked<Certificate>), Invalid> {
        let (verifier, tables) = (self.verifier(), &*self.tables());
        let (header, epoch) = (block.header().clone(), parent.metadata().epoch);
        if (header.shard, header.epoch) != (parent.shard(), epoch) {
            return Err(Invalid::Header("it is of another committee"));
        }
        let certified = CertifiedHeader { header, certificate: certificate.clone() };
        verifier.header(tables, &Arc::new(certified))?;
        tables.get(parent.metadata().known_epoch())?;
        let committee = tables.committee(epoch, parent.shard())?;
        let certificate = verifier.certificate(&committee, certificate)?;
        Ok((Rules { verifier, tables }.execute(parent, block)?, certificate))
    }

    /// The committee of the replica's next block, if its table is known.
    pub(crate) fn committee(&self, replica: &Replica) -> Option<Arc<Committee>> {
        self.tables().committee(replica.state().metadata().epoch, replica.shard).ok()
    }

    /// Whom to send a shard's chunks.
    pub(crate) fn present(&self, replica: &Replica) -> Option<Arc<[NodeId]>> {
        self.audience(replica).map(|audience| audience.of_chunks)
    }

    /// A ledger that lags by epochs is no guide.
    pub(crate) fn audience(&self, replica: &Replica) -> Option<Audience> {
        let (tables, state) = (self.tables(), replica.state());
        let latest = tables.latest().epoch;
        let epoch = state.metadata().epoch.clamp(Epoch(latest.0.saturating_sub(1)), latest);
        let committee = tables.committee(epoch, replica.shard).ok()?;
        Some(replica.presence.fill().audience(state.height(), &committee))
    }

    /// A valid child of the replica's head, from memory or from the store.
    pub(crate) fn find_child(&self, replica: &Replica, block: Hash) -> Option<Arc<Executed>> {
        if let Some(executed) = replica.blocks.read().get(block) {
            return (executed.block().header().parent == replica.state().hash())
                .then(|| executed.clone());
        }
        self.accept_child(replica, &self.store.block(replica.shard, block)?).ok()
    }

    /// Checks a whole block as a child of the replica's head, and keeps it.
    pub(crate) fn accept_child(
        &self,
        replica: &Replica,
        block: &Arc<Block>,
    ) -> Result<Arc<Executed>, Invalid> {
        let rules = Rules { verifier: &self.verifier, tables: &self.tables() };
        let executed = rules.execute(&replica.state(), block)?;
        replica.blocks.fill().add(executed.clone());
        Ok(executed)
    }

    /// Writes a block once for all nodes of the host. Returns whether this was that once.
    pub(crate) fn store_block(&self, replica: &Replica, block: &Arc<Block>) -> bool {
        let is_new = !replica.blocks.read().is_stored(block.hash());
        if is_new {
            self.store().write(Write::Block(block.clone()));
            replica.blocks.fill().note_stored(block.hash());
        }
        is_new
    }
}
