//! The next question of a host that lags.

use spchain_proto::internal::guards;
use spchain_proto::{Height, Invalid, Message, NodeId};

use super::{download, peers};
use crate::context::MemberContext;
use crate::event::Event;
use crate::services::{Replica, StateSync};

pub(super) fn next(
    replica: &Replica,
    sync: &mut StateSync,
    hint: Option<NodeId>,
    context: &mut MemberContext,
) {
    let host = context.host();
    if download::proceed(replica, sync, context)
        || sync.asked.is_some_and(|(_, until)| context.now < until)
    {
        return;
    }
    let unanswered = sync.asked.take().map(|(peer, _)| sync.timed_out(peer)).is_some();
    let usable = |peer: &NodeId| {
        let quiet = sync.quiet.contains(peer) && guards().laggards_resist_floods;
        !sync.followed_hint && !sync.is_dropped(*peer) && !quiet
    };
    let hint = hint.filter(|peer| usable(peer) && !host.runs(*peer));
    sync.followed_hint = hint.is_some();
    let Some(peer) = hint.or_else(|| peers::pick(replica, sync, host)) else { return };

    // After a long absence the shard's known members may all have gone; anybody has the new tables.
    let latest = host.tables().latest().clone();
    let elsewhere = (unanswered && host.chance(1, 2))
        .then(|| host.pick(&latest.members().map(|one| one.id).collect::<Vec<_>>()));
    context
        .send(elsewhere.flatten().unwrap_or(peer), Message::GetDecisions { after: latest.epoch });
    let state = replica.state();
    sync.unvouched = None;
    let prefer_snapshot = sync.prefer_snapshot || host.is_stranded(&state);
    for_blocks(replica, sync, (peer, state.height().next(), prefer_snapshot), context);
}

pub(super) fn for_blocks(
    replica: &Replica,
    sync: &mut StateSync,
    (peer, from, prefer_snapshot): (NodeId, Height, bool),
    context: &mut MemberContext,
) {
    sync.asked = Some((peer, context.now + peers::timeout(replica, sync, context.host())));
    sync.owing.insert(peer);
    context.send(peer, Message::GetBlocks { shard: replica.shard, from, prefer_snapshot });
}

/// Drops a peer whose data was false. A missing member table is this node's own lack.
pub(super) fn blame(
    replica: &Replica,
    sync: &mut StateSync,
    (peer, reason): (NodeId, Invalid),
    context: &mut MemberContext,
) {
    if let Invalid::UnknownEpoch(_) = reason {
        let after = context.host().tables().latest().epoch;
        return context.send(peer, Message::GetDecisions { after });
    }
    sync.dropped.insert(peer);
    context.event(Event::PeerDropped { shard: replica.shard, peer, reason });
    next(replica, sync, None, context);
}
