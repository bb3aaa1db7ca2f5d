//! A snapshot's manifest and parts, and whose word they rest on. Each verified part is stored, so a
//! restarted host goes on where it stopped.

use std::sync::Arc;

use spchain_proto::internal::guards;
use spchain_proto::{CertifiedHeader, Epoch, FinalBlock, Height, Manifest, NodeId, Part, Rules};

use super::{ask, peers};
use crate::context::MemberContext;
use crate::event::Event;
use crate::host::Host;
use crate::services::{Download, Replica, StateSync};
use crate::store::Write;

/// A mover soon gets the handover's checkpoint. After so many answers without one, its shard may be
/// waiting for this very node.
const RETIRED_MANIFESTS: u32 = 3;

fn with_rules<T>(host: &Host, check: impl FnOnce(Rules) -> T) -> T {
    check(Rules { verifier: host.verifier(), tables: &host.tables() })
}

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
            ask::for_blocks(replica, sync, (from, header.height.next(), false), context);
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
    let stored = |index| {
        let part = host.store().part(shard, height, index)?;
        with_rules(host, |rules| manifest.check_part(rules, index, &part)).ok().map(|()| part)
    };
    let parts: Vec<_> = (0..manifest.part_count()).map(stored).collect();
    let resumed = parts.iter().flatten().count() as u32;
    context.event(Event::SnapshotStarted { shard, height, parts: parts.len() as u32, resumed });
    sync.abandon_download();
    sync.newest_voucher = sync.newest_voucher.max(vouched_by);
    let (asked, owing, sources, blamed) = Default::default();
    sync.download =
        Some(Download { manifest, vouched_by, parts, asked, owing, sources, blamed, misses: 0 });
    ask::next(replica, sync, Some(from), context);
}

pub(super) fn on_part(
    replica: &Replica,
    sync: &mut StateSync,
    (from, height, index): (NodeId, Height, u32),
    part: Option<Arc<Part>>,
    context: &mut MemberContext,
) {
    let (host, prompt) = (context.host(), peers::shortest_timeout(replica, context.host()));
    sync.answered(from);
    sync.drop_download_before(host.oldest_epoch());
    let Some(download) = &mut sync.download else { return };
    download.owing.remove(&(index, from));
    let lacking = matches!(download.parts.get(index as usize), Some(None));
    if download.manifest.height() != height || !lacking {
        return;
    }
    let asked = download.asked.extract_if(index..=index, |_, (peer, _)| *peer == from).next();
    let waited = asked.map(|(_, (_, open))| context.now - open.start);
    let was_prompt = part.is_some() && waited.is_some_and(|waited| waited <= prompt);
    if let Some(part) = part {
        if let Err(reason) =
            with_rules(host, |rules| download.manifest.check_part(rules, index, &part))
        {
            download.blamed.insert(from);
            return ask::blame(replica, sync, (from, reason), context);
        }
        let shard = download.manifest.shard();
        host.store().write(Write::Part { shard, height, index, part: part.clone() });
        download.parts[index as usize] = Some(part);
        download.asked.remove(&index);
        download.owing.retain(|(owed, _)| *owed != index);
        download.sources.insert(from);
        download.misses = 0;
    } else {
        download.misses += u32::from(waited.is_some());
    }
    sync.rate_source(from, was_prompt);
    ask::next(replica, sync, Some(from), context);
}
