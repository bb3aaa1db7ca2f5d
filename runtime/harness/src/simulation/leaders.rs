//! How many of the slots, and of the blocks, Byzantine members have led.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use spchain_proto::{Final, Params, Round, ShardId, State};

use super::checker::Checker;

/// From each shard's second block on.
#[derive(Default, Serialize)]
pub(crate) struct Leaders {
    pub slots: u64,
    pub byzantine_slots: u64,
    pub blocks: u64,
    pub byzantine_blocks: u64,
    #[serde(skip)]
    heads: BTreeMap<ShardId, Arc<State>>,
}

impl Leaders {
    /// Counts a final block's slot, and those that were skipped before it.
    pub fn count(&mut self, done: &Final, params: &Params, checker: &Checker) {
        let header = &done.head.header;
        let parent = self.heads.insert(header.shard, done.ledger.state().clone());
        let parent = parent.filter(|parent| parent.hash() == header.parent);
        let (Some(parent), Some(table)) = (parent, checker.tables().get(header.epoch.0 as usize))
        else {
            return;
        };
        for round in (0..).map(Round).take_while(|round| parent.slot(*round) <= header.slot) {
            let leader = parent.leader(params, &table.committees()[header.shard.index()], round);
            self.slots += 1;
            self.byzantine_slots += u64::from(checker.byzantine().contains(&leader));
        }
        self.blocks += 1;
        self.byzantine_blocks += u64::from(checker.byzantine().contains(&header.leader));
    }
}
