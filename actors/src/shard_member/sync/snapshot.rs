//! A snapshot's manifest, and whose word it rests on.

use std::sync::Arc;

use spchain_proto::internal::{Message, guards};
use spchain_proto::{CertifiedHeader, Epoch, FinalBlock, Manifest, NodeId};

use super::ask;
use super::parts::{self, with_rules};
use crate::context::MemberContext;
use crate::event::Event;
use crate::host::Host;
use crate::services::{Download, Replica, StateSync};

/// A mover soon gets the handover's checkpoint. After so many answers without one, its shard may be
/// waiting for this very node.
const RETIRED_MANIFESTS: u32 = 3;

/// A committee that has vouched for a manifest shows that all before it have handed over.
fn oldest_voucher(replica: &Replica, sync: &StateSync, host: &Host) -> Epoch {
    host.oldest_committee(&replica.state()).max(sync.newest_voucher)
}

pub(super) fn on_manifest(
    replica: &Replica,
    sync: &mut StateSync,
    (from, manifest): (NodeId, Arc<Manifest>),
    context: &mut MemberContext,
) {
    sync.answered(from);
    let header = &manifest.head.header;
    let (host, next_epoch) = (context.host(), header.closed(header.shard).0);
    let oldest = oldest_voucher(replica, sync, host);
    let lax = !guards().snapshots_need_trusted_keys && next_epoch >= host.oldest_epoch();
    if header.epoch >= oldest || lax {
        return begin(replica, sync, (from, header.epoch, manifest), context);
    }
    // The newest checkpoint may be a retired committee's state block. Then its child must vouch.
    let asked_twice = sync.unvouched.take_if(|(peer, _)| *peer == from).is_some();
    if next_epoch >= oldest && header.height > replica.state().height() && !asked_twice {
        sync.retired_manifests += 1;
        if sync.retired_manifests >= RETIRED_MANIFESTS {
            let (shard, next) = (header.shard, header.height.next());
            let question = Message::GetBlocks { shard, from: next, prefer_snapshot: false };
            sync.owing.insert(from);
            ask::pose(replica, sync, (from, question), context);
            sync.unvouched = Some((from, manifest));
        }
    }
}

/// The block after a state block whose committee has retired.
pub(super) fn on_child(
    replica: &Replica,
    sync: &mut StateSync,
    (from, manifest): (NodeId, Arc<Manifest>),
    child: Option<&FinalBlock>,
    context: &mut MemberContext,
) {
    let (Some(FinalBlock { block, certificate }), host) = (child, context.host()) else { return };
    let header = block.header().clone();
    if header.parent != manifest.head.header.hash()
        || header.shard != manifest.shard()
        || header.epoch < oldest_voucher(replica, sync, host)
    {
        return;
    }
    let child = Arc::new(CertifiedHeader { header, certificate: certificate.clone() });
    match with_rules(host, |rules| rules.verifier.header(rules.tables, &child)) {
        Ok(_) => begin(replica, sync, (from, child.header.epoch, manifest), context),
        Err(reason) => ask::blame(replica, sync, (from, reason), context),
    }
}

/// For a manifest that a trusted committee stands behind, if its signatures hold.
fn begin(
    replica: &Replica,
    sync: &mut StateSync,
    (from, vouched_by, manifest): (NodeId, Epoch, Arc<Manifest>),
    context: &mut MemberContext,
) {
    let (host, shard, height) = (context.host(), manifest.shard(), manifest.height());
    sync.drop_download_before(host.oldest_epoch());
    let under_way = sync.download.as_ref();
    let under_way = under_way.map(|other| (other.vouched_by, other.manifest.height()));
    if height <= replica.state().height() || Some((vouched_by, height)) <= under_way {
        return;
    }
    if let Err(reason) = with_rules(host, |rules| manifest.check(rules)) {
        return ask::blame(replica, sync, (from, reason), context);
    }
    sync.abandon_download();
    sync.newest_voucher = sync.newest_voucher.max(vouched_by);
    // After a restart, these are all that is left of earlier downloads.
    if sync.gains.is_empty() {
        host.store().loose_parts(shard).iter().for_each(|part| sync.gains.add_part(part));
    }
    let mut begun = Download::new(manifest.clone(), vouched_by, replica.state(), &mut sync.gains);
    for index in 0..manifest.part_count() {
        let is_right = |part: &Arc<_>| {
            with_rules(host, |rules| manifest.check_part(rules, index, part)).is_ok()
        };
        begun.parts[index as usize] = host.store().part(shard, height, index).filter(is_right);
        parts::assemble(&mut begun, index, &sync.gains, host);
    }
    let (parts, resumed) = (begun.parts.len() as u32, begun.parts.iter().flatten().count() as u32);
    context.event(Event::SnapshotStarted { shard, height, parts, resumed });
    sync.download = Some(begun);
    ask::next(replica, sync, Some(from), context);
}
