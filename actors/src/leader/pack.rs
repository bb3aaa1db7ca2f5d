//! Choosing what goes into a body.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::guards;
use spchain_proto::{
    ActiveSet, Batch, Body, Certificate, CertifiedHeader, Extras, Metadata, Params, Request, Round,
    ShardId, State, Statement, Transfer,
};

use crate::context::LeaderContext;
use crate::services::{Inbox, Replica, Tally, Waiting};

/// The compact block's room for other shards' headers, and as much for batches' proofs. Both grow with
/// the shard count, by at most this much per shard.
const PROOF_BYTES: usize = 1 << 20;
const PROOF_BYTES_PER_SHARD: usize = 64;
/// The room for headers that pin batches of retired committees.
const VOUCHERS: usize = 32;

/// The state block waits for a mover that says that it is fetching, but no longer than this.
const MOST_HELD_BLOCKS: u64 = 64;

/// The most transfers in a block, and the last moment at which one may have arrived.
pub(super) fn limits(context: &LeaderContext) -> (usize, Duration) {
    let params = context.verifier().params();
    let settle = Duration::from_millis(params.settle_ms.into());
    (params.block_transfers as usize, context.now.saturating_sub(settle))
}

/// A body for a child of `parent`: what still applies of `draft`, and whatever else is waiting.
pub(super) fn body(
    replica: &Replica,
    parent: &State,
    draft: Vec<Transfer>,
    context: &LeaderContext,
) -> Body {
    let (own, shards) = (parent.shard(), context.verifier().shards());
    // Each leader starts with another source, so that none is always the one left out.
    let first = (parent.slot(Round(0)).0 % u64::from(shards)) as u32;
    let sources = (0..shards).map(|step| ShardId((first + step) % shards));
    let sources: Vec<_> = sources.filter(|source| *source != own).collect();
    let proofs = PROOF_BYTES / (512 + PROOF_BYTES_PER_SHARD * shards as usize);

    let mut metadata = parent.metadata().clone();
    let mut headers = headers(
        &replica.inbox.read(),
        parent,
        &mut metadata,
        &sources,
        proofs.min(Params::BLOCK_HEADERS - VOUCHERS),
    );
    let room = (proofs.min(Params::BLOCK_BATCHES), context.verifier().params().block_receipts());
    let (batches, vouchers) = batches(&replica.inbox.read(), parent, &mut metadata, &sources, room);
    if metadata.beacon.is_none() {
        headers.retain(|one| batches.iter().all(|batch| batch.source.header != one.header));
    }
    for voucher in vouchers {
        if headers.iter().all(|one| one.header != voucher.header) {
            headers.push(voucher);
        }
    }

    let mut transfers = draft;
    replica.mempool.read().pack(parent, &mut transfers, limits(context), |transfer| {
        metadata.links[transfer.recipient.shard(shards).index()].has_room()
    });
    let decision = context.host().tables().decisions_after(metadata.epoch).first().cloned();
    let mut reports = reports(replica, parent, context).unwrap_or_default();
    reports.extend(votes_for_the_active_set(replica, parent, context));
    let extras = Extras {
        decision: decision.filter(|_| metadata.beacon.is_none() && metadata.handover.is_none()),
        requests: requests(replica, parent, context),
        reports,
        headers,
        batches,
    };
    Body { transfers, extras }
}

/// On the beacon, every header in order. Elsewhere each shard's newest, if it says something new.
fn headers(
    inbox: &Inbox,
    parent: &State,
    metadata: &mut Metadata,
    sources: &[ShardId],
    room: usize,
) -> Vec<Arc<CertifiedHeader>> {
    let own = parent.shard();
    let recorded = metadata.beacon.as_ref().map(|beacon| beacon.recorded.clone());
    let each = (room / sources.len().max(1)).max(1);
    let mut chosen = Vec::new();
    for source in sources.iter().copied() {
        let each = each.min(room - chosen.len());
        match &recorded {
            Some(recorded) => {
                let run = inbox.headers(source, recorded[source.index()]).take(each);
                let run = run.take_while(|one| {
                    parent.trusts_header(&one.header).is_ok()
                        && metadata.take_in(own, &one.header).is_ok()
                });
                chosen.extend(run.map(|one| one.shared()));
            }
            None => {
                let newest = inbox.newest(source);
                let newest =
                    newest.filter(|one| each > 0 && parent.trusts_header(&one.header).is_ok());
                let news = newest.filter(|one| metadata.take_in(own, &one.header) == Ok(true));
                chosen.extend(news.map(|one| one.shared()));
            }
        }
    }
    chosen
}

/// One batch from each source in turn, while there is room; and the headers that pin some of them.
fn batches(
    inbox: &Inbox,
    parent: &State,
    metadata: &mut Metadata,
    sources: &[ShardId],
    (most, mut receipts): (usize, usize),
) -> (Vec<Arc<Batch>>, Vec<Arc<CertifiedHeader>>) {
    let (mut open, mut chosen, mut vouchers) = (sources.to_vec(), Vec::new(), Vec::new());
    while !open.is_empty() {
        open.retain(|source| {
            let next = inbox.batches(*source, metadata.links[source.index()].credited).next();
            let Some(Waiting { batch, voucher }) = next else { return false };
            let Ok(voucher) = parent.trusts_batch(batch, voucher.as_slice()) else { return false };
            let voucher = voucher.filter(|one| !vouchers.contains(*one));
            let fits = chosen.len() < most
                && batch.receipts.len() <= receipts
                && voucher.is_none_or(|one| {
                    vouchers.len() < VOUCHERS
                        && metadata.is_in_step(&one.header)
                        && parent.trusts_header(&one.header).is_ok()
                });
            if !fits || metadata.credit(parent.shard(), batch).is_err() {
                return false;
            }
            receipts -= batch.receipts.len();
            chosen.push(batch.shared());
            vouchers.extend(voucher.cloned());
            true
        });
    }
    (chosen, vouchers)
}

fn requests(replica: &Replica, parent: &State, context: &LeaderContext) -> Vec<Arc<Request>> {
    let metadata = parent.metadata();
    let (tables, epoch) = (context.host().tables(), metadata.known_epoch());
    let (Some(beacon), Ok(table)) = (&metadata.beacon, tables.get(epoch)) else {
        return Vec::new();
    };
    let mut pending = beacon.requests.clone();
    for request in replica.epoch_inbox.read().requests() {
        if pending.len() < beacon.requests.len() + Params::BLOCK_REQUESTS
            && request.check(context.verifier(), &tables, (epoch, &table), &pending).is_ok()
        {
            pending.push(request.clone());
        }
    }
    pending.split_off(beacon.requests.len())
}

/// The recent votes that put the most members in the active set, if any are new to it.
fn votes_for_the_active_set(
    replica: &Replica,
    parent: &State,
    context: &LeaderContext,
) -> Option<Arc<Certificate>> {
    let active_set = ActiveSet::of(parent.head());
    let counts = |(statement, tally): &&mut (Statement, Tally)| {
        statement.at.epoch == parent.metadata().epoch
            && ActiveSet::may_record(parent.head(), statement)
            && active_set.gain(&tally.heard) > 0
    };
    let mut presence = replica.presence.fill();
    let kept = presence.votes.iter_mut().filter(counts);
    let (statement, tally) = kept.max_by_key(|(_, tally)| active_set.gain(&tally.heard))?;
    tally.sum(*statement, context.verifier(), context.host().suspects())
}

/// If the epoch may end and the movers are ready: the lowest quorum of delay reports, so that no minority can raise Δ.
fn reports(
    replica: &Replica,
    parent: &State,
    context: &LeaderContext,
) -> Option<Vec<Arc<Certificate>>> {
    let (shard, epoch) = (parent.shard(), parent.metadata().epoch);
    if !parent.ends_epoch() || replica.state().metadata().epoch != epoch {
        return None;
    }
    let committee = context.host().tables().committee(epoch, shard).ok()?;
    let is_patient = parent.height() < parent.metadata().handover?.height.plus(MOST_HELD_BLOCKS);
    if is_patient && replica.presence.read().fetching().any(|one| committee.place(one).is_none()) {
        return None;
    }
    let (inbox, suspects) = (replica.epoch_inbox.read(), context.host().suspects());
    loop {
        let mut by_delay: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        let open =
            inbox.reports(epoch).filter(|(member, _)| !suspects.is_faulty(**member, "report"));
        for (member, (delay_ms, signature)) in open {
            by_delay.entry(*delay_ms).or_default().push((committee.place(*member)?, signature));
        }
        let (mut chosen, mut reporters, mut wrong) = (Vec::new(), 0, Vec::new());
        for (delay_ms, votes) in by_delay {
            let statement = Statement::delay(shard, epoch, delay_ms);
            let combine = |votes| context.verifier().combine(&committee, statement, votes);
            let sums = match combine(&votes) {
                // Their keys add up to zero. Without any one of them they do not.
                Err(places) if places.is_empty() && guards().cancelling_keys_are_split => {
                    vec![combine(&votes[..1]), combine(&votes[1..])]
                }
                sum => vec![sum],
            };
            for sum in sums {
                match sum {
                    Ok(report) => chosen.push(report),
                    Err(places) => wrong.extend(places),
                }
            }
            reporters += votes.len();
            if reporters >= committee.quorum() {
                break;
            }
        }
        if wrong.is_empty() {
            return (reporters >= committee.quorum()).then_some(chosen);
        }
        wrong.iter().for_each(|place| suspects.find_faulty(committee.ids()[*place], "report"));
    }
}
