//! What a member that arrives or lags tells its shard, so that it is sent what its link has room for.

use std::collections::BTreeSet;

use spchain_proto::NodeId;
use spchain_proto::internal::{Message, Stage, Status, guards};

use super::sync;
use crate::context::MemberContext;
use crate::services::{Replica, StateSync};

/// A status counts for so many Δ. It is said again at every tick, which is two.
const LASTS_DELTAS: u32 = 6;

/// The lags, in blocks, at which a member takes chunks again and at which it takes transfers again.
const FOLLOWS_WITHIN: u64 = 1;
const POOLS_WITHIN: u64 = 4;

/// On a crowded link, those past which it does without them. Early chunks are kept for about the
/// first, and a mempool holds the transfers of about the second.
const FOLLOWS_UP_TO: u64 = 6;
const POOLS_UP_TO: u64 = 32;

pub(super) fn hear(replica: &Replica, from: NodeId, status: Status, context: &MemberContext) {
    let delta = context.verifier().params().timing(replica.state().metadata().delta_ms).delta;
    replica.presence.fill().hear_status(from, status, context.now + delta * LASTS_DELTAS);
}

/// How far the host is in this shard.
pub(super) fn stage(replica: &Replica, context: &mut MemberContext) -> Stage {
    let (host, before) = (context.host(), replica.sync.read().stage.unwrap_or(Stage::Following));
    let is_crowded = host.link.is_crowded.get() && guards().bulk_is_paced;
    if before == Stage::Following && !is_crowded && replica.sync.read().arrival.is_none() {
        return before;
    }
    let mut sync = replica.sync.write(context);
    let had_rested = sync.rests();
    let stage = arriving(replica, &mut sync, is_crowded, context).unwrap_or_else(|| {
        match (before, host.lag(replica.shard)) {
            (Stage::Following, lag) if lag <= FOLLOWS_UP_TO || !is_crowded => Stage::Following,
            (Stage::Behind, ..=FOLLOWS_WITHIN) => Stage::Following,
            (Stage::Following | Stage::Behind, lag) if lag <= POOLS_UP_TO || !is_crowded => {
                Stage::Behind
            }
            (_, ..=POOLS_WITHIN) => Stage::Behind,
            _ => Stage::Waiting,
        }
    });
    sync.stage = Some(stage);
    host.link.expects_more.update(|more| more || (stage > before && stage >= Stage::Behind));
    if had_rested && !sync.rests() {
        // A later checkpoint may have come, and the pages serve that as well.
        sync.abandon_download();
        drop(sync);
        sync::ask(replica, None, context);
    }
    stage
}

/// A crowded link carries one shard at a time. Its mover fetches only the accounts while its old shard
/// goes on, and asks for transfers once it holds the new shard's state block.
fn arriving(
    replica: &Replica,
    sync: &mut StateSync,
    is_crowded: bool,
    context: &MemberContext,
) -> Option<Stage> {
    let (host, latest) = (context.host(), context.host().tables().latest().epoch);
    let is_early =
        |shard| host.ledger(shard).is_some_and(|one| one.state().metadata().epoch < latest);
    let arrival = sync.arrival.as_mut()?;
    // After a restart, the node that opened the replica need not be the only one in the shard.
    let sitting = host.tables().committee(host.oldest_epoch(), replica.shard).ok()?;
    if !is_early(replica.shard)
        || replica.chain.read().members.iter().any(|node| sitting.place(*node).is_some())
    {
        return sync.arrival.take().filter(|one| !one.is_cautious).map(|_| Stage::Following);
    }
    arrival.has_accounts |= replica.state().metadata().known_epoch() == latest;
    arrival.is_cautious |= is_crowded;
    arrival.rests =
        is_crowded && host.shards().into_iter().any(|one| one != replica.shard && is_early(one));
    Some(match (arrival.has_accounts, arrival.is_cautious) {
        (false, _) => Stage::Fetching,
        (true, true) => Stage::Waiting,
        (true, false) => Stage::Following,
    })
}

/// To the shard's members of the last two tables.
pub(super) fn tell(status: Status, context: &mut MemberContext) {
    let (host, tables) = (context.host(), context.host().tables());
    let epochs = [host.oldest_epoch(), tables.latest().epoch];
    let committees =
        epochs.into_iter().filter_map(|epoch| tables.committee(epoch, status.shard).ok());
    let members: BTreeSet<_> = committees.flat_map(|committee| committee.ids().to_vec()).collect();
    context.send_all(members.into_iter().collect(), Message::Status(status));
}
