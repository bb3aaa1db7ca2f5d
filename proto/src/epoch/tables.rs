//! The chain of member tables, each certified by the beacon committee of the one before.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::require;
use crate::{CertifiedDecision, Committee, Epoch, Invalid, ShardId, Table, Verifier};

/// Shards are never more than an epoch apart, so older tables are needed only for batches that
/// waited long, and for audits. They are computed again from the decisions.
const RECENT_TABLES: usize = 8;

pub struct Tables {
    genesis: Arc<Table>,
    params: crate::Params,
    decisions: Vec<Arc<CertifiedDecision>>,
    recent: VecDeque<Arc<Table>>,
    /// The old table that was computed last; the next is usually near it.
    recalled: RefCell<Arc<Table>>,
}

impl Tables {
    pub fn new(verifier: &Verifier) -> Self {
        let genesis = verifier.genesis_table();
        Self {
            params: verifier.params().clone(),
            decisions: Vec::new(),
            recent: [genesis.clone()].into(),
            recalled: genesis.clone().into(),
            genesis,
        }
    }

    pub fn latest(&self) -> &Arc<Table> {
        self.recent.back().unwrap_or(&self.genesis)
    }

    pub fn get(&self, epoch: Epoch) -> Result<Arc<Table>, Invalid> {
        let age = self.latest().epoch.0.checked_sub(epoch.0).ok_or(Invalid::UnknownEpoch(epoch))?;
        if let Some(table) = self.recent.iter().rev().nth(age as usize) {
            return Ok(table.clone());
        }
        let mut table = self.recalled.borrow_mut();
        if table.epoch > epoch {
            *table = self.genesis.clone();
        }
        for certified in &self.decisions[table.epoch.0 as usize..epoch.0 as usize] {
            *table = Arc::new(table.after(&certified.decision, &self.params));
        }
        Ok(table.clone())
    }

    pub fn committee(&self, epoch: Epoch, shard: ShardId) -> Result<Arc<Committee>, Invalid> {
        self.get(epoch)?.committee(shard).cloned().ok_or(Invalid::Shard(shard))
    }

    /// The decisions on the epochs after this one, oldest first.
    pub fn decisions_after(&self, epoch: Epoch) -> &[Arc<CertifiedDecision>] {
        usize::try_from(epoch.0).ok().and_then(|skip| self.decisions.get(skip..)).unwrap_or(&[])
    }

    /// Checks a decision against the table before it, and returns the table that it makes.
    pub fn check(
        &self,
        verifier: &Verifier,
        certified: &CertifiedDecision,
    ) -> Result<Arc<Table>, Invalid> {
        let (decision, header) = (&certified.decision, &certified.proof.header);
        require(
            header.shard == ShardId::BEACON
                && header.epoch.next() == decision.epoch
                && header.decision == Some(decision.hash()),
            Invalid::Header("it does not make this decision"),
        )?;
        verifier.header(self, &certified.proof)?;
        Ok(verifier.table_after(&*self.get(header.epoch)?, decision))
    }

    /// Takes in the decision on the epoch after the latest. Returns whether it was new.
    pub fn adopt(
        &mut self,
        verifier: &Verifier,
        certified: &Arc<CertifiedDecision>,
    ) -> Result<bool, Invalid> {
        if certified.decision.epoch <= self.latest().epoch {
            return Ok(false);
        }
        self.recent.push_back(self.check(verifier, certified)?);
        self.decisions.push(certified.clone());
        if self.recent.len() > RECENT_TABLES {
            self.recent.pop_front();
        }
        Ok(true)
    }
}
