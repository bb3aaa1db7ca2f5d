//! The next question of a host that lags.

use spchain_proto::internal::{Message, Stage, Subject, guards};
use spchain_proto::{Invalid, NodeId};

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
    let what = sync.final_outlines.as_ref().map_or(Subject::History, |_| Subject::Transfers);
    let is_open =
        |(peer, until)| context.now < until || host.is_hearing(peer, (replica.shard, what));
    let is_open = sync.asked.is_some_and(is_open);
    let has_enough = sync.arrival.is_some_and(|arrival| arrival.rests && arrival.has_accounts);
    if download::proceed(replica, sync, context) || is_open || has_enough {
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
    (sync.unvouched, sync.final_outlines) = (None, None);
    let (shard, from) = (replica.shard, state.height().next());
    let is_cautious = sync.arrival.is_some_and(|arrival| arrival.is_cautious);
    let prefer_snapshot = sync.prefer_snapshot || is_cautious || host.is_stranded(&state);
    // Compact blocks take another round trip, which is worth it only on a crowded link.
    let gets_transfers = sync.stage.is_none_or(|stage| stage >= Stage::Behind);
    let is_compact = gets_transfers && host.link.is_crowded.get() && guards().bulk_is_paced;
    let question = match (sync.rests(), prefer_snapshot) {
        (true, _) => Message::GetManifest { shard },
        (_, false) if is_compact => Message::GetCompactBlocks { shard, from },
        _ => Message::GetBlocks { shard, from, prefer_snapshot },
    };
    sync.owing.insert(peer);
    pose(replica, sync, (peer, question), context);
}

/// Opens the question, and starts its time-out.
pub(super) fn pose(
    replica: &Replica,
    sync: &mut StateSync,
    (peer, question): (NodeId, Message),
    context: &mut MemberContext,
) {
    sync.asked = Some((peer, context.now + peers::timeout(replica, sync, context.host())));
    context.send(peer, question);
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
