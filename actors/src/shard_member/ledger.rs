//! The only changes to a host's ledger: a final block, or a snapshot.

use std::sync::Arc;

use spchain_proto::internal::Section;
use spchain_proto::{
    Block, Certificate, Checked, Executed, FinalBlock, Invalid, Ledger, NodeId, Snapshot,
};

use crate::context::MemberContext;
use crate::event::Event;
use crate::messages::RouterMessage;
use crate::services::Replica;
use crate::store::Write;

/// Applies a child of the head.
pub(super) fn finalize(
    replica: &Replica,
    child: &Executed,
    certificate: &Checked<Certificate>,
    context: &mut MemberContext,
) {
    let done = replica.ledger().finalize(child, certificate);
    if let Some(Err(reason)) = done.decision.as_ref().map(|decision| context.adopt(decision)) {
        context.refuse("decision", done.head.header.leader, reason);
    }
    let (write, block) = (Write::Final(done.clone()), Some(done.block.clone()));
    advance(replica, (write, done.ledger.clone(), block), context);
    for (member, nonce) in done.block.sections().iter().filter_map(Section::nonces).flatten() {
        replica.presence.fill().forget_nonce(member, nonce);
        if let Some((awaited, is_recorded)) = replica.chain.write(context).fences.get_mut(&member) {
            *is_recorded |= *awaited == nonce;
        }
    }
}

/// Applies a block that a peer says is the next final one.
pub(super) fn apply(
    replica: &Replica,
    next: &FinalBlock,
    context: &mut MemberContext,
) -> Result<(), Invalid> {
    let (executed, certificate) = context.host().check_final(&replica.state(), next)?;
    finalize(replica, &executed, &certificate, context);
    Ok(())
}

/// Jumps to a later checkpoint whose parts are all verified.
pub(super) fn install(replica: &Replica, snapshot: Snapshot, context: &mut MemberContext) {
    let ledger = Arc::new(snapshot.paged_ledger(context.verifier().pager()));
    advance(replica, (Write::Install(Arc::new(snapshot), ledger.clone()), ledger, None), context);
}

fn advance(
    replica: &Replica,
    (write, ledger, block): (Write, Arc<Ledger>, Option<Arc<Block>>),
    context: &mut MemberContext,
) {
    let (head, mut chain) = (ledger.state().hash(), replica.chain.write(context));
    context.host().write(write.clone());
    if let Write::Final(done) = write {
        context.event(Event::Final(done.clone()));
        chain.last = Some(done);
    }
    context.announce(RouterMessage::Advanced { shard: replica.shard, block });
    // The store is ahead of the service here, which its repair must make good.
    context.host().pass_failpoint();
    chain.advance(ledger);
    drop(chain);
    replica.assemblies.write(context).advance(head);
    replica.blocks.fill().advance(head);
    context.wake(replica.members());
}

/// Records a fork if a commit certificate for a final height is valid and for another block.
pub(super) fn look_for_fork(
    replica: &Replica,
    from: NodeId,
    certificate: &Arc<Certificate>,
    context: &mut MemberContext,
) {
    let (at, state, host) = (certificate.statement.at, replica.state(), context.host());
    let ours = match state.height().0.checked_sub(at.height.0) {
        Some(0) => state.hash(),
        Some(1) => state.head().parent,
        _ => return,
    };
    let Some(theirs) = certificate.commits().filter(|theirs| *theirs != ours) else { return };
    // Only the sitting committee counts: a retired one can sign anything.
    let sitting =
        at.epoch == host.oldest_committee(&state) && at.height >= state.metadata().epoch_start;
    if replica.chain.read().forked == Some(at.height) || at.shard != replica.shard || !sitting {
        return;
    }
    let committee = host.tables().committee(at.epoch, at.shard);
    if let Err(reason) = committee.and_then(|one| host.verifier().certificate(&one, certificate)) {
        return context.refuse("certificate", from, reason);
    }
    replica.chain.write(context).forked = Some(at.height);
    host.write(Write::Fork(certificate.clone()));
    context.event(Event::Fork { shard: at.shard, height: at.height, ours, theirs });
}
