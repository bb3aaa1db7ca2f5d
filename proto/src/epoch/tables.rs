//! The chain of member tables, each certified by the beacon committee of the one before.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::require;
use crate::{CertifiedDecision, Committee, Epoch, Invalid, ShardId, Table, Verifier};

/// Shards are never more than an epoch apart, so older tables are needed only for batches that
/// waited long, for a store's own blocks, and for audits.
const RECENT_TABLES: usize = 8;
/// Of those, one in so many is kept, and the others are computed again from it and the decisions.
const MILESTONE_EPOCHS: usize = 16;

pub struct Tables {
    params: crate::Params,
    decisions: Vec<Arc<CertifiedDecision>>,
    recent: VecDeque<Arc<Table>>,
    milestones: Vec<Arc<Table>>,
    /// The old tables that were computed last; the next is usually among them.
    recalled: RefCell<VecDeque<Arc<Table>>>,
    #[cfg(test)]
    pub(crate) computed_again: std::cell::Cell<usize>,
}

impl Tables {
    pub fn new(verifier: &Verifier) -> Self {
        let genesis = verifier.genesis_table();
        Self {
            params: verifier.params().clone(),
            decisions: Vec::new(),
            recent: [genesis.clone()].into(),
            milestones: vec![genesis],
            recalled: RefCell::default(),
            #[cfg(test)]
            computed_again: Default::default(),
        }
    }

    pub fn latest(&self) -> &Arc<Table> {
        self.recent.back().unwrap_or(&self.milestones[0])
    }

    pub fn get(&self, epoch: Epoch) -> Result<Arc<Table>, Invalid> {
        let age = self.latest().epoch.0.checked_sub(epoch.0).ok_or(Invalid::UnknownEpoch(epoch))?;
        if let Some(table) = self.recent.iter().rev().nth(age as usize) {
            return Ok(table.clone());
        }
        let mut recalled = self.recalled.borrow_mut();
        let milestone = &self.milestones[epoch.0 as usize / MILESTONE_EPOCHS];
        let earlier = recalled.iter().filter(|table| table.epoch <= epoch);
        let nearest = earlier.chain([milestone]).max_by_key(|table| table.epoch);
        let mut table = nearest.unwrap_or(milestone).clone();
        for certified in &self.decisions[table.epoch.0 as usize..epoch.0 as usize] {
            table = Arc::new(table.following(certified, &self.params));
            recalled.truncate(2 * MILESTONE_EPOCHS - 1);
            recalled.push_front(table.clone());
            #[cfg(test)]
            self.computed_again.update(|count| count + 1);
        }
        Ok(table)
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
        let taken = self.decisions_after(header.epoch).first();
        // The table also depends on the format of the header.
        require(
            taken.is_none_or(|one| one.proof.header == *header),
            Invalid::Retired(header.epoch),
        )?;
        verifier.header(self, &certified.proof)?;
        Ok(verifier.table_after(&*self.get(header.epoch)?, decision, header.version))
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
        let table = self.check(verifier, certified)?;
        if table.epoch.0.is_multiple_of(MILESTONE_EPOCHS as u64) {
            self.milestones.push(table.clone());
        }
        self.recent.push_back(table);
        self.decisions.push(certified.clone());
        if self.recent.len() > RECENT_TABLES {
            self.recent.pop_front();
        }
        Ok(true)
    }
}
