//! What a peer gives of a snapshot's part. Each whole part is stored, so a restarted host keeps it.

use std::sync::Arc;

use spchain_proto::internal::Subject;
use spchain_proto::{Height, Invalid, NodeId, Page, Part, Rules};

use super::{ask, peers};
use crate::context::MemberContext;
use crate::host::Host;
use crate::messages::Piece;
use crate::services::{Download, Gains, Replica, StateSync};
use crate::store::Write;

pub(super) fn with_rules<T>(host: &Host, check: impl FnOnce(Rules) -> T) -> T {
    check(Rules { verifier: host.verifier(), tables: &host.tables() })
}

fn keep(download: &mut Download, index: u32, part: Arc<Part>, store: Option<&Host>) {
    if let Some(host) = store {
        let (shard, height) = (download.manifest.shard(), download.manifest.height());
        host.store().write(Write::Part { shard, height, index, part: part.clone() });
    }
    download.parts[index as usize] = Some(part);
}

/// Makes a part of the pages that the host has, if those are all.
pub(super) fn assemble(download: &mut Download, index: u32, gains: &Gains, host: &Host) {
    if download.parts[index as usize].is_none()
        && let Some((part, was_fetched)) = download.assemble(index, gains)
    {
        keep(download, index, part.into(), was_fetched.then_some(host));
    }
}

fn take_in(
    (download, gains): (&mut Download, &mut Gains),
    index: u32,
    piece: Piece,
    host: &Host,
) -> Result<(), Invalid> {
    let wrong = Err(Invalid::Snapshot("a page is not one that was asked for"));
    match piece {
        Piece::Lacking => {}
        Piece::Whole(part) => {
            with_rules(host, |rules| download.manifest.check_part(rules, index, &part))?;
            download.paged(index).inspect(|_| gains.add_part(&part));
            keep(download, index, part, Some(host));
        }
        Piece::Pages { hashes, pages } if pages.is_empty() => {
            if download.paged(index) != Some(Part::hash_of_pages(&hashes)) {
                return wrong;
            }
            gains.add_list(hashes);
        }
        Piece::Pages { pages, .. } => {
            let Some(list) = download.list(index, gains).cloned() else { return wrong };
            for page in pages.iter() {
                let Some(hash) = Some(Page::hash_of(page)).filter(|hash| list.contains(hash))
                else {
                    return wrong;
                };
                gains.add_page(hash, page.clone());
            }
        }
    }
    assemble(download, index, gains, host);
    Ok(())
}

pub(super) fn on_piece(
    replica: &Replica,
    sync: &mut StateSync,
    (from, height, index): (NodeId, Height, u32),
    piece: Piece,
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
    let progress = |download: &Download, gains: &Gains| {
        let (is_whole, list) =
            (download.parts[index as usize].is_some(), download.list(index, gains));
        (is_whole, list.is_some(), download.lacking(index, gains).count())
    };
    let before = progress(download, &sync.gains);
    if let Err(reason) = take_in((download, &mut sync.gains), index, piece, host) {
        download.blamed.insert(from);
        return ask::blame(replica, sync, (from, reason), context);
    }
    let has_gained = progress(download, &sync.gains) != before;
    if has_gained {
        download.asked.remove(&index);
        download.owing.retain(|(owed, _)| *owed != index);
        download.sources.insert(from);
        download.misses = 0;
    } else {
        download.misses += u32::from(waited.is_some());
    }
    // How long a sliced answer takes is this host's own doing.
    let was_sliced = host.is_hearing(from, (replica.shard, Subject::Part(height, index)));
    let was_prompt = waited.is_some_and(|waited| waited <= prompt || was_sliced);
    sync.rate_source(from, has_gained && was_prompt);
    ask::next(replica, sync, Some(from), context);
}
