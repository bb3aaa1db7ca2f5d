//! Whom to ask, and how long to wait.

use std::time::Duration;

use spchain_proto::{Epoch, NodeId};

use crate::host::Host;
use crate::services::{Download, Replica, StateSync};

/// Short, since a peer that is down must not hold a mover back. A late answer counts all the same.
pub(super) fn timeout(replica: &Replica, sync: &StateSync, host: &Host) -> Duration {
    shortest_timeout(replica, host) * (1 + sync.late_answers)
}

pub(super) fn shortest_timeout(replica: &Replica, host: &Host) -> Duration {
    host.verifier().params().timing(replica.state().metadata().delta_ms).delta * 4
}

/// A node of another host that is likely to hold the shard: mostly one that signed the head, is
/// still a member and has not failed to answer, else any member of the last two epochs.
pub(super) fn pick(replica: &Replica, sync: &StateSync, host: &Host) -> Option<NodeId> {
    let (tables, ledger) = (host.tables(), replica.ledger());
    let latest = tables.latest().epoch;
    let now = tables.committee(latest, replica.shard).ok()?;
    let before = tables.committee(Epoch(latest.0.saturating_sub(1)), replica.shard).ok()?;
    let usable = |node: &NodeId| !host.runs(*node) && !sync.is_dropped(*node);

    let head = sync.download.as_ref().map(Download::head).or(ledger.head());
    let signers = head.and_then(|head| {
        let committee = [&now, &before].into_iter().find(|one| one.epoch == head.header.epoch)?;
        Some(committee.signers(&head.certificate.signers))
    });
    let mut likely = signers.unwrap_or_else(|| before.ids().to_vec());
    likely.retain(|node| now.place(*node).is_some() && sync.is_likely_to_answer(*node));
    likely.retain(usable);
    if !likely.is_empty() && host.chance(7, 8) {
        return host.pick(&likely);
    }
    let any = now.ids().iter().chain(before.ids().iter());
    host.pick(&any.copied().filter(usable).collect::<Vec<_>>())
}
