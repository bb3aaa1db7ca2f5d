//! Asking a certificate's signers for its block.

use spchain_proto::internal::{Message, guards};
use spchain_proto::{Certificate, Hash};

use super::view::View;
use crate::context::MemberContext;
use crate::voter::Voter;

/// One of two peers may be down or Byzantine.
const PEERS_ASKED: usize = 2;

/// With fewer in the mempool, a compact block would save less than its second question costs.
const FEW_TRANSFERS: usize = 16;

pub(super) fn needed_block(voter: &Voter, view: &View, context: &mut MemberContext) {
    if let Some((block, certificate)) = voter.needed_block() {
        fetch((block, certificate), voter, view, context);
    }
}

/// A leader can keep its chunks from the member that leads after it. That one has no time to wait
/// for them once a quorum has voted yes.
pub(super) fn block_to_lead_after(voter: &Voter, view: &View, context: &mut MemberContext) {
    if let Some(yes) = voter.best().filter(|best| best.round() == view.round)
        && let Some(block) =
            yes.approves().filter(|block| view.replica.blocks.read().get(*block).is_none())
        && view.is_successor(context)
    {
        fetch((block, yes), voter, view, context);
    }
}

/// Once per host and time-out.
fn fetch(
    (block, certificate): (Hash, &Certificate),
    voter: &Voter,
    view: &View,
    context: &mut MemberContext,
) {
    let (host, mut sync) = (context.host(), view.replica.sync.write(context));
    let when = (context.now, view.timing.request_timeout());
    if !sync.may_fetch(block, when, |peer, what| host.is_hearing(peer, (view.replica.shard, what)))
    {
        return;
    }
    // Those who signed yes hold the block; those who signed commit need not.
    let approval = voter.best().filter(|best| best.approves() == Some(block));
    let mut holders = view.committee.signers(&approval.map_or(certificate, |yes| yes).signers);
    if approval.is_none() && host.chance(1, 2) {
        holders = view.committee.ids().to_vec();
    }
    holders.retain(|node| !host.runs(*node));
    // One signer in half a shard may be the only honest holder, and no round succeeds until a
    // leader finds it. A decided block has no such hurry: catching up spreads it too.
    let failed_rounds = match voter.decided() {
        Some(_) => 0,
        None => view.round.0.saturating_sub(certificate.round().next().0),
    };
    let count = PEERS_ASKED.saturating_mul(2usize.saturating_pow(failed_rounds));
    let peers = host.sample(&holders, count.min(holders.len()));
    sync.fetch_from(&peers, view.parent.hash());
    let is_compact = view.replica.mempool.read().len() >= FEW_TRANSFERS && guards().bulk_is_paced;
    let shard = view.replica.shard;
    let question = if is_compact {
        Message::GetCompactBlock { shard, block }
    } else {
        Message::GetBlock { shard, block }
    };
    context.send_all(peers, question);
}
