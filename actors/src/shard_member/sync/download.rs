//! Fetching a snapshot from several peers. Of its accounts only the pages are fetched that the host
//! lacks, so a download only ever gains.

use spchain_proto::Snapshot;
use spchain_proto::internal::{Message, Subject};

use super::peers;
use crate::context::MemberContext;
use crate::event::Event;
use crate::services::{Gains, Replica, StateSync};
use crate::shard_member::ledger;
use crate::trust::ANSWER_PAGES;

/// After so many questions in a row without a part, peers have probably pruned this snapshot.
const MAX_MISSES: u32 = 12;

/// Asks for more parts, or installs the snapshot. Returns whether a download is still under way.
pub(super) fn proceed(
    replica: &Replica,
    sync: &mut StateSync,
    context: &mut MemberContext,
) -> bool {
    let host = context.host();
    sync.drop_download_before(host.oldest_epoch());
    let Some(download) = &mut sync.download else { return false };
    if let Some(arrival) = &mut sync.arrival {
        arrival.has_accounts |= download.has_accounts();
    }
    let (shard, height) = (replica.shard, download.manifest.height());
    let overdue = download.asked.extract_if(.., |index, (peer, open)| {
        context.now >= open.end && !host.is_hearing(*peer, (shard, Subject::Part(height, *index)))
    });
    let quiet: Vec<_> = overdue.map(|(_, (peer, _))| peer).collect();
    download.misses += quiet.len() as u32;
    let misses = download.misses;
    let timeout = peers::timeout(replica, sync, host);
    for peer in quiet {
        sync.timed_out(peer);
        sync.rate_source(peer, false);
    }
    if height <= replica.state().height() || misses > MAX_MISSES {
        sync.abandon_download();
        return false;
    }
    if let Some(done) = sync.download.take_if(|one| one.parts.iter().all(Option::is_some)) {
        let (parts, peers) = (done.parts.len() as u32, done.sources.len());
        let snapshot =
            Snapshot { manifest: done.manifest, parts: done.parts.into_iter().flatten().collect() };
        ledger::install(replica, snapshot, context);
        sync.progressed();
        sync.gains = Gains::default();
        context.event(Event::SnapshotInstalled { shard, height, parts, peers });
        return false;
    }
    while let Some(index) = sync.download.as_ref().and_then(|one| one.next_to_ask(sync.rests()))
        && let Some(peer) = peers::pick(replica, sync, host)
        && let Some(download) = &mut sync.download
    {
        download.asked.insert(index, (peer, context.now..context.now + timeout * (1 + misses / 4)));
        download.owing.insert((index, peer));
        let places = download.lacking(index, &sync.gains).take(ANSWER_PAGES).collect();
        let question = match download.paged(index) {
            Some(_) => Message::GetPages { shard, height, index, places },
            None => Message::GetPart { shard, height, index },
        };
        context.send(peer, question);
    }
    true
}
