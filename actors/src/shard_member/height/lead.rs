//! What a member tells its Leader, and the router that fetches batches for it.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Executed, Round, State};

use super::view::View;
use crate::context::MemberContext;
use crate::messages::{LeaderMessage, RouterMessage, Turn};

/// Whether work on a child of this state may start before it is final.
pub(super) fn may_build_on(state: &State, context: &MemberContext) -> bool {
    context.verifier().params().concurrent_voting
        && context.host().tables().latest().epoch >= state.metadata().known_epoch()
}

/// Whether this node leads the first round on top of a block, and may start before it is final.
fn leads_after(block: &Executed, context: &MemberContext) -> bool {
    let (state, params, tables) =
        (block.state(), context.verifier().params(), context.host().tables());
    may_build_on(state, context)
        && tables
            .committee(state.metadata().epoch, state.shard())
            .is_ok_and(|committee| state.leader(params, &committee, Round(0)) == context.me())
}

pub(super) fn gather(view: &View, context: &mut MemberContext) {
    context.tell(RouterMessage::Gather(view.replica.shard));
}

/// The next height's leader packs while this block is voted on.
pub(super) fn prepare_after(block: &Arc<Executed>, view: &View, context: &mut MemberContext) {
    if leads_after(block, context) {
        gather(view, context);
        context.tell(LeaderMessage::Prepare(block.clone()));
    }
}

/// And it proposes as soon as it has signed for that block.
pub(super) fn propose_after(
    block: Option<Arc<Executed>>,
    not_before: Duration,
    context: &mut MemberContext,
) {
    if let Some(parent) = block.filter(|one| leads_after(one, context)) {
        let at = parent.state().position(Round(0));
        context.tell(LeaderMessage::Propose(Turn { at, parent: Some(parent), not_before }));
    }
}
