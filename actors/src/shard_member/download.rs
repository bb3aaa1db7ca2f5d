//! Fetching a snapshot, part by part, from several peers. Each verified part is stored, so a
//! restarted host goes on where it stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{CertifiedHeader, Height, Manifest, Message, NodeId, Part, Rules, Snapshot};

use super::catch_up;
use crate::context::Context;
use crate::host::Replica;
use crate::{Event, Host, Write};

const PARTS_IN_FLIGHT: usize = 4;
/// After so many questions in a row without a part, peers have probably pruned this snapshot.
const MAX_MISSES: u32 = 12;

pub(super) struct Download {
    manifest: Arc<Manifest>,
    parts: Vec<Option<Arc<Part>>>,
    /// By part: whom it was asked of, and until when.
    asked: BTreeMap<u32, (NodeId, Duration)>,
    sources: BTreeSet<NodeId>,
    misses: u32,
}

impl Download {
    pub fn head(&self) -> &Arc<CertifiedHeader> {
        &self.manifest.head
    }

    fn next_to_ask(&self) -> Option<u32> {
        let lacking =
            |index: &u32| self.parts[*index as usize].is_none() && !self.asked.contains_key(index);
        (0..self.parts.len() as u32).find(lacking).filter(|_| self.asked.len() < PARTS_IN_FLIGHT)
    }
}

fn with_rules<T>(host: &Host, check: impl FnOnce(Rules) -> T) -> T {
    check(Rules { verifier: host.verifier(), tables: &host.tables() })
}

pub(super) fn on_manifest(
    replica: &mut Replica,
    from: NodeId,
    manifest: Arc<Manifest>,
    context: &mut Context,
) {
    let (host, shard, height) = (context.host(), manifest.shard(), manifest.height());
    // An answer displaces an older manifest that came unasked in the meantime. Else a peer could
    // keep the node asking for the parts of a snapshot that everybody has pruned.
    let was_asked = replica.catch_up.answered(from);
    let under_way = replica.catch_up.download.as_ref();
    let free = under_way.is_none_or(|other| was_asked && height > other.manifest.height());
    // Every shard has reached the epoch before the latest. An older checkpoint is of no use, and
    // its committee has retired.
    let recent = manifest.head.header.closed(shard).0.next() >= host.tables().latest().epoch;
    let wanted = recent && height > replica.state().height() && free;
    if !wanted || replica.catch_up.is_dropped(from) {
        return;
    }
    if let Err(reason) = with_rules(host, |rules| manifest.check(rules)) {
        return catch_up::blame(replica, from, reason, context);
    }
    let stored = |index| {
        let part = host.store().part(shard, height, index)?;
        with_rules(host, |rules| manifest.check_part(rules, index, &part)).ok().map(|()| part)
    };
    let parts: Vec<_> = (0..manifest.part_count()).map(stored).collect();
    let resumed = parts.iter().flatten().count() as u32;
    context.event(Event::SnapshotStarted { shard, height, parts: parts.len() as u32, resumed });
    let (asked, sources) = (BTreeMap::new(), BTreeSet::new());
    replica.catch_up.download = Some(Download { manifest, parts, asked, sources, misses: 0 });
    catch_up::ask(replica, Some(from), context);
}

pub(super) fn on_part(
    replica: &mut Replica,
    from: NodeId,
    (height, index): (Height, u32),
    part: Option<Arc<Part>>,
    context: &mut Context,
) {
    let (host, dropped) = (context.host(), replica.catch_up.is_dropped(from));
    replica.catch_up.answered(from);
    let Some(download) = &mut replica.catch_up.download else { return };
    let lacking = matches!(download.parts.get(index as usize), Some(None));
    if download.manifest.height() != height || !lacking || dropped {
        return;
    }
    let asked = download.asked.get(&index).is_some_and(|(peer, _)| *peer == from);
    if asked {
        download.asked.remove(&index);
    }
    if let Some(part) = part {
        if let Err(reason) =
            with_rules(host, |rules| download.manifest.check_part(rules, index, &part))
        {
            return catch_up::blame(replica, from, reason, context);
        }
        let shard = download.manifest.shard();
        host.store().write(Write::Part { shard, height, index, part: part.clone() });
        download.parts[index as usize] = Some(part);
        download.asked.remove(&index);
        download.sources.insert(from);
        download.misses = 0;
    } else {
        download.misses += u32::from(asked);
    }
    catch_up::ask(replica, Some(from), context);
}

/// Asks for more parts, or installs the snapshot. Returns whether a download is still under way.
pub(super) fn proceed(replica: &mut Replica, context: &mut Context) -> bool {
    let (timeout, head) = (catch_up::timeout(replica, context), replica.state().height());
    let Some(download) = &mut replica.catch_up.download else { return false };
    let overdue = download.asked.extract_if(.., |_, (_, until)| context.now >= *until);
    let quiet: Vec<_> = overdue.map(|(_, (peer, _))| peer).collect();
    download.misses += quiet.len() as u32;
    let (shard, height, misses) =
        (download.manifest.shard(), download.manifest.height(), download.misses);
    quiet.into_iter().for_each(|peer| replica.catch_up.timed_out(peer));
    if height <= head || misses > MAX_MISSES {
        replica.catch_up.download = None;
        return false;
    }
    if let Some(done) =
        replica.catch_up.download.take_if(|one| one.parts.iter().all(Option::is_some))
    {
        let (parts, peers) = (done.parts.len() as u32, done.sources.len());
        let snapshot =
            Snapshot { manifest: done.manifest, parts: done.parts.into_iter().flatten().collect() };
        replica.install(snapshot, context);
        replica.catch_up.progressed();
        context.event(Event::SnapshotInstalled { shard, height, parts, peers });
        return false;
    }
    while let Some(index) = replica.catch_up.download.as_ref().and_then(Download::next_to_ask)
        && let Some(peer) = catch_up::pick_peer(replica, context)
        && let Some(download) = &mut replica.catch_up.download
    {
        download.asked.insert(index, (peer, context.now + timeout * (1 + misses / 4)));
        context.send(peer, Message::GetPart { shard, height, index });
    }
    true
}
