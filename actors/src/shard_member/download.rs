//! Fetching a snapshot, part by part, from several peers. Each verified part is stored, so a
//! restarted host goes on where it stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::weaken::{self, Hole};
use spchain_proto::{
    CertifiedHeader, Epoch, FinalBlock, Height, Manifest, Message, NodeId, Part, Rules, Snapshot,
};

use super::catch_up;
use crate::context::Context;
use crate::host::Replica;
use crate::{Event, Host, Write, trust};

const PARTS_IN_FLIGHT: usize = 4;
/// After so many questions in a row without a part, peers have probably pruned this snapshot.
const MAX_MISSES: u32 = 12;
/// A mover soon gets the handover's checkpoint. After so many answers without one, its shard may be
/// waiting for this very node.
const RETIRED_MANIFESTS: u32 = 3;

pub(super) struct Download {
    manifest: Arc<Manifest>,
    /// The committee on whose word the manifest was taken.
    vouched_by: Epoch,
    parts: Vec<Option<Arc<Part>>>,
    /// By part: whom it was asked of, from when and until when.
    asked: BTreeMap<u32, (NodeId, Range<Duration>)>,
    /// All who have been asked for a part and have not answered. Each may do so once.
    owing: BTreeSet<(u32, NodeId)>,
    sources: BTreeSet<NodeId>,
    /// Those whose parts did not match. The blame ends with the download, unless that succeeds.
    blamed: BTreeSet<NodeId>,
    misses: u32,
}

impl Download {
    pub fn head(&self) -> &Arc<CertifiedHeader> {
        &self.manifest.head
    }

    pub fn awaits(&self, peer: NodeId, height: Height, index: u32) -> bool {
        height == self.manifest.height() && self.owing.contains(&(index, peer))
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

/// A committee that has vouched for a manifest shows that all before it have handed over.
fn oldest_voucher(replica: &Replica, host: &Host) -> Epoch {
    trust::oldest_committee(host, replica.state()).max(replica.catch_up.newest_voucher)
}

pub(super) fn on_manifest(
    replica: &mut Replica,
    from: NodeId,
    manifest: Arc<Manifest>,
    context: &mut Context,
) {
    replica.catch_up.answered(from);
    let header = &manifest.head.header;
    let (host, next_epoch) = (context.host(), header.closed(header.shard).0);
    let oldest = oldest_voucher(replica, host);
    let lax = weaken::is_open(Hole::UnaskedSnapshot) && next_epoch >= trust::oldest_epoch(host);
    if header.epoch >= oldest || lax {
        return begin(replica, from, (header.epoch, manifest), context);
    }
    // The newest checkpoint may be a retired committee's state block. Then its child must vouch.
    let asked_twice = replica.catch_up.unvouched.take_if(|(peer, _)| *peer == from).is_some();
    if next_epoch >= oldest && header.height > replica.state().height() && !asked_twice {
        replica.catch_up.retired_manifests += 1;
        if replica.catch_up.retired_manifests >= RETIRED_MANIFESTS {
            catch_up::ask_peer(replica, from, (header.height.next(), false), context);
            replica.catch_up.unvouched = Some((from, manifest));
        }
    }
}

/// The block after a state block whose committee has retired.
pub(super) fn on_child(
    replica: &mut Replica,
    from: NodeId,
    manifest: Arc<Manifest>,
    child: Option<&FinalBlock>,
    context: &mut Context,
) {
    let (Some(FinalBlock { block, certificate }), host) = (child, context.host()) else { return };
    let header = block.header().clone();
    if header.parent != manifest.head.header.hash()
        || header.shard != manifest.shard()
        || header.epoch < oldest_voucher(replica, host)
    {
        return;
    }
    let child = Arc::new(CertifiedHeader { header, certificate: certificate.clone() });
    match with_rules(host, |rules| rules.verifier.header(rules.tables, &child)) {
        Ok(_) => begin(replica, from, (child.header.epoch, manifest), context),
        Err(reason) => catch_up::blame(replica, from, reason, context),
    }
}

/// For a manifest that a trusted committee stands behind, if its signatures hold.
fn begin(
    replica: &mut Replica,
    from: NodeId,
    (vouched_by, manifest): (Epoch, Arc<Manifest>),
    context: &mut Context,
) {
    let (host, shard, height) = (context.host(), manifest.shard(), manifest.height());
    drop_if_retired(replica, host);
    let under_way = replica.catch_up.download.as_ref();
    let under_way = under_way.map(|other| (other.vouched_by, other.manifest.height()));
    if height <= replica.state().height() || Some((vouched_by, height)) <= under_way {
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
    abandon(replica);
    replica.catch_up.newest_voucher = replica.catch_up.newest_voucher.max(vouched_by);
    let (asked, owing, sources, blamed) = Default::default();
    replica.catch_up.download =
        Some(Download { manifest, vouched_by, parts, asked, owing, sources, blamed, misses: 0 });
    catch_up::ask(replica, Some(from), context);
}

/// The member tables may have come after the manifest.
fn drop_if_retired(replica: &mut Replica, host: &Host) {
    let retired = |one: &Download| one.vouched_by < trust::oldest_epoch(host);
    if !weaken::is_open(Hole::UnaskedSnapshot)
        && replica.catch_up.download.as_ref().is_some_and(retired)
    {
        abandon(replica);
    }
}

/// If the manifest was false, so was the blame on those whose parts did not match it.
fn abandon(replica: &mut Replica) {
    if let Some(download) = replica.catch_up.download.take() {
        replica.catch_up.forgive(&download.blamed);
    }
}

pub(super) fn on_part(
    replica: &mut Replica,
    from: NodeId,
    (height, index): (Height, u32),
    part: Option<Arc<Part>>,
    context: &mut Context,
) {
    let (host, prompt) = (context.host(), catch_up::shortest_timeout(replica, context));
    replica.catch_up.answered(from);
    drop_if_retired(replica, host);
    let Some(download) = &mut replica.catch_up.download else { return };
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
            return catch_up::blame(replica, from, reason, context);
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
    replica.catch_up.rate_source(from, was_prompt);
    catch_up::ask(replica, Some(from), context);
}

/// Asks for more parts, or installs the snapshot. Returns whether a download is still under way.
pub(super) fn proceed(replica: &mut Replica, context: &mut Context) -> bool {
    drop_if_retired(replica, context.host());
    let (timeout, head) = (catch_up::timeout(replica, context), replica.state().height());
    let Some(download) = &mut replica.catch_up.download else { return false };
    let overdue = download.asked.extract_if(.., |_, (_, open)| context.now >= open.end);
    let quiet: Vec<_> = overdue.map(|(_, (peer, _))| peer).collect();
    download.misses += quiet.len() as u32;
    let (shard, height, misses) =
        (download.manifest.shard(), download.manifest.height(), download.misses);
    for peer in quiet {
        replica.catch_up.timed_out(peer);
        replica.catch_up.rate_source(peer, false);
    }
    if height <= head || misses > MAX_MISSES {
        abandon(replica);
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
        download.asked.insert(index, (peer, context.now..context.now + timeout * (1 + misses / 4)));
        download.owing.insert((index, peer));
        context.send(peer, Message::GetPart { shard, height, index });
    }
    true
}
