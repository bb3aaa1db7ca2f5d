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

/// The later a round, the longer its leader has been known, and an attacker can silence it in time.
/// So once a height's first round has brought no block, the leaders of some later rounds propose at
/// once, and the members keep that until its round. A leader does so only for its next round, since
/// it never signs for an earlier round than it has.
pub(super) fn propose_spare(view: &View, context: &mut MemberContext) {
    let mut rounds = (view.round.0..=Turn::LAST_SPARE_ROUND).map(Round);
    let own = rounds.find(|round| view.leader_of(*round, context) == context.me());
    if let Some(round) = own.filter(|round| Turn::is_spare(*round)) {
        let at = view.parent.position(round);
        context.tell(LeaderMessage::Propose(Turn { at, parent: None, not_before: Duration::ZERO }));
    }
}
