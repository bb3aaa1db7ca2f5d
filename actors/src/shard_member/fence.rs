//! A member that may have missed or forgotten something tells its shard a fresh nonce. The final block
//! that records it was made after that moment. So the member has signed nothing on top of that block,
//! and all that others say on top of it was said while it listened. No clock is needed for this, but
//! a quorum that can sign without the member is.

use crate::context::MemberContext;
use crate::services::Replica;

/// In place of any earlier nonce.
pub(super) fn raise(replica: &Replica, context: &MemberContext) {
    replica.chain.write(context).fences.insert(context.me(), (context.host().token(), false));
}

/// The nonce that waits for a block.
pub(super) fn nonce(replica: &Replica, context: &MemberContext) -> Option<u64> {
    let (nonce, is_recorded) = *replica.chain.read().fences.get(&context.me())?;
    (!is_recorded).then_some(nonce)
}

/// Whether the ledger holds the block that records the member's newest nonce.
pub(super) fn is_passed(replica: &Replica, context: &MemberContext) -> bool {
    replica.chain.read().fences.get(&context.me()).is_some_and(|(_, is_recorded)| *is_recorded)
}
