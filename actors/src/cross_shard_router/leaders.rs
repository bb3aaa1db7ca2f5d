//! Who needs other shards' batches next, and how many its link has room for.

use std::collections::{BTreeSet, btree_set};
use std::sync::Arc;

use spchain_proto::{NodeId, Round, State};

use crate::context::RouterContext;
use crate::services::Replica;

/// What Δ leaves room for on a leader's link: so many receipts from all sources, or for each member.
const LEAST_RECEIPTS: usize = 2000;
const RECEIPTS_PER_MEMBER: usize = 50;

/// The receipts that may be on their way to a leader.
pub(super) fn whole_room(context: &RouterContext) -> usize {
    LEAST_RECEIPTS.max(RECEIPTS_PER_MEMBER * context.host().largest_shard())
}

/// One source's part of that.
pub(super) fn room(context: &RouterContext) -> usize {
    whole_room(context) / (context.verifier().shards() as usize - 1).max(1)
}

/// The states after the valid blocks that are not final yet, oldest first.
fn pending(replica: &Replica) -> Vec<Arc<State>> {
    let blocks = replica.blocks.read();
    let child = |parent: &Arc<State>| Some(blocks.child_of(parent.hash())?.state().clone());
    std::iter::successors(child(&replica.state()), child).collect()
}

pub(super) fn has_just_led(replica: &Replica, context: &RouterContext) -> bool {
    pending(replica).iter().any(|state| state.head().leader == context.me())
}

/// The leaders of the two heights after the newest valid block, unless the first has proposed.
pub(super) fn coming_leaders(
    replica: &Replica,
    context: &RouterContext,
) -> btree_set::IntoIter<NodeId> {
    let (state, round) = match pending(replica).pop() {
        Some(newest) => (newest, Round(0)),
        None => (replica.state(), replica.chain.read().round),
    };
    let (params, tables) = (context.verifier().params(), context.host().tables());
    let Ok(committee) = tables.committee(state.metadata().epoch, replica.shard) else {
        return Default::default();
    };
    let first = state.leader(params, &committee, round);
    let leaders = [
        (!replica.has_proposal(state.hash())).then_some(first),
        Some(state.likely_successor(params, &committee, round)),
    ];
    BTreeSet::from_iter(leaders.into_iter().flatten()).into_iter()
}
