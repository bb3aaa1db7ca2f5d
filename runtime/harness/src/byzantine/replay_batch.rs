//! `replay-batch`: a member sends an old, genuine batch ahead of each new one, and a leader credits
//! a batch a second time.

use std::sync::Arc;

use spchain_actors::To;
use spchain_proto::{CrossShardMessage, Height, Message};

use super::agent::Agent;
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

/// How far back a leader looks for a credited batch.
const RECENT_BLOCKS: usize = 8;

pub(super) struct ReplayBatch;

impl Tactic for ReplayBatch {
    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        let Message::Parcel(cross_shard) = message else { return Fate::Pass };
        let new = cross_shard.batches.last();
        if let Some(old) = new.and_then(|new| agent.coalition.secrets.borrow_mut().remember(new)) {
            let cross_shard =
                CrossShardMessage { headers: Vec::new(), batches: vec![old], ..**cross_shard };
            agent.send(to, Message::Parcel(Arc::new(cross_shard)));
            agent.count("sent an old batch");
        }
        Fate::Pass
    }

    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        let (at, store) = (proposal.at(), agent.host().store());
        let recent = (1..at.height.0).rev().take(RECENT_BLOCKS);
        let recent =
            recent.filter_map(|height| Some(store.final_block(at.shard, Height(height))?.block));
        let mut blocks = recent.chain([proposal.block.clone()]);
        let Some(credited) = blocks.find_map(|block| block.body().extras.batches.first().cloned())
        else {
            return Fate::Pass;
        };
        let block = proposal.with_body(|body| body.extras.batches.push(credited));
        proposal.replace(&proposal.offer(&block, agent), agent);
        agent.count("proposed a batch twice");
        Fate::Drop
    }
}
