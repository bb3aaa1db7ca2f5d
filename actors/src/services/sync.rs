//! Whom a host has asked for blocks and snapshots, and what has come. One member asks for all.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::guards;
use spchain_proto::{Block, CertifiedHeader, Epoch, Hash, Height, Manifest, NodeId, Part};

/// Bounds the time-out at nine times its shortest.
const MOST_LATE_ANSWERS: u32 = 8;
const PARTS_IN_FLIGHT: usize = 4;

#[derive(Default)]
pub(crate) struct StateSync {
    /// Set for a shard that is new to the host, until its first progress.
    pub prefer_snapshot: bool,
    pub download: Option<Download>,
    /// The newest committee on whose word a download has begun.
    pub newest_voucher: Epoch,
    /// The open question: whom, and until when.
    pub asked: Option<(NodeId, Duration)>,
    /// All who have been asked for blocks and have not answered. Each may do so once.
    pub owing: BTreeSet<NodeId>,
    /// Answers in a row that were a retired committee's state block, and the one whose child is asked for.
    pub retired_manifests: u32,
    pub unvouched: Option<(NodeId, Arc<Manifest>)>,
    /// Peers that have not answered in time. Others are asked first.
    pub quiet: BTreeSet<NodeId>,
    /// Answers that came after their time-out. Each lengthens it, since the link must be slow.
    pub late_answers: u32,
    /// Peers that had no part, or were slow with one, since the last progress. The manifest's sender
    /// chose its signers, so they must not set the pace of a download.
    slow_sources: BTreeSet<NodeId>,
    /// Whether the last question went to a peer that claimed to be ahead. The next goes to a random
    /// peer, so that neither a false claim nor one block at a time can hold a node back.
    pub followed_hint: bool,
    /// Peers that sent false data. Only known nodes can send, which bounds this.
    pub dropped: BTreeSet<NodeId>,
    fetching: Option<(Hash, Duration)>,
    /// Who has been asked for that block and has not sent it.
    pub holders: BTreeSet<NodeId>,
    /// Those whom a member here last gave a recap.
    pub recap_askers: Arc<[NodeId]>,
}

impl StateSync {
    /// After a panic during a change. To forget the newest voucher would let older keys in again.
    pub(super) fn start_over(&mut self) {
        *self = Self { newest_voucher: self.newest_voucher, ..Self::default() };
    }

    /// If the manifest was false, so was the blame on those whose parts did not match it.
    pub fn abandon_download(&mut self) {
        if let Some(download) = self.download.take() {
            self.dropped.retain(|peer| !download.blamed.contains(peer));
        }
    }

    /// The member tables may have come after the manifest.
    pub fn drop_download_before(&mut self, oldest: Epoch) {
        let is_retired = self.download.as_ref().is_some_and(|one| one.vouched_by < oldest);
        if is_retired && guards().snapshots_need_trusted_keys {
            self.abandon_download();
        }
    }

    pub fn may_fetch(&mut self, block: Hash, now: Duration, timeout: Duration) -> bool {
        let open = self.fetching.is_some_and(|(asked, until)| asked == block && now < until);
        if !open && self.fetching.replace((block, now + timeout)).is_none_or(|old| old.0 != block) {
            self.holders.clear();
        }
        !open
    }

    pub fn fetch_from(&mut self, peers: &[NodeId]) {
        self.holders.extend(peers);
    }

    pub fn awaits_block(&self, peer: NodeId, block: &Block) -> bool {
        self.holders.contains(&peer)
            && self.fetching.is_some_and(|(asked, _)| asked == block.header().hash())
    }

    pub fn awaits_history(&self, peer: NodeId) -> bool {
        self.owing.contains(&peer) && !self.is_dropped(peer)
    }

    pub fn awaits_part(&self, peer: NodeId, height: Height, index: u32) -> bool {
        let download = self.download.as_ref().filter(|_| !self.is_dropped(peer));
        download.is_some_and(|download| download.awaits(peer, height, index))
    }

    pub fn is_dropped(&self, peer: NodeId) -> bool {
        self.dropped.contains(&peer)
    }

    pub fn answered(&mut self, peer: NodeId) {
        self.owing.remove(&peer);
        if self.asked.take_if(|(asked, _)| *asked == peer).is_some() {
            self.late_answers = self.late_answers.saturating_sub(1);
            self.quiet.remove(&peer);
        } else if self.quiet.remove(&peer) {
            self.late_answers = (self.late_answers + 2).min(MOST_LATE_ANSWERS);
        }
    }

    /// A part that came within the shortest time-out shows that the link is not slow.
    pub fn rate_source(&mut self, peer: NodeId, was_prompt: bool) {
        if was_prompt {
            self.late_answers = 0;
        } else {
            self.slow_sources.insert(peer);
        }
    }

    pub fn is_likely_to_answer(&self, peer: NodeId) -> bool {
        !self.quiet.contains(&peer) && !self.slow_sources.contains(&peer)
    }

    pub fn timed_out(&mut self, peer: NodeId) {
        self.quiet.insert(peer);
    }

    pub fn progressed(&mut self) {
        (self.prefer_snapshot, self.retired_manifests) = (false, 0);
        self.slow_sources.clear();
        self.followed_hint &= guards().laggards_resist_floods;
    }
}

pub(crate) struct Download {
    pub manifest: Arc<Manifest>,
    /// The committee on whose word the manifest was taken.
    pub vouched_by: Epoch,
    pub parts: Vec<Option<Arc<Part>>>,
    /// By part: whom it was asked of, from when and until when.
    pub asked: BTreeMap<u32, (NodeId, Range<Duration>)>,
    /// All who have been asked for a part and have not answered. Each may do so once.
    pub owing: BTreeSet<(u32, NodeId)>,
    pub sources: BTreeSet<NodeId>,
    /// Those whose parts did not match. The blame ends with the download, unless that succeeds.
    pub blamed: BTreeSet<NodeId>,
    pub misses: u32,
}

impl Download {
    pub fn head(&self) -> &Arc<CertifiedHeader> {
        &self.manifest.head
    }

    pub fn awaits(&self, peer: NodeId, height: Height, index: u32) -> bool {
        height == self.manifest.height() && self.owing.contains(&(index, peer))
    }

    pub fn next_to_ask(&self) -> Option<u32> {
        let lacking =
            |index: &u32| self.parts[*index as usize].is_none() && !self.asked.contains_key(index);
        (0..self.parts.len() as u32).find(lacking).filter(|_| self.asked.len() < PARTS_IN_FLIGHT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_that_answer_late_lengthen_the_time_out_only_until_one_is_prompt() {
        let (mut sync, slow) = (StateSync::default(), [1, 2, 3, 4].map(NodeId));
        for peer in slow {
            sync.timed_out(peer);
            sync.answered(peer);
            sync.rate_source(peer, false);
        }
        assert_eq!(sync.late_answers, MOST_LATE_ANSWERS);
        sync.rate_source(NodeId(5), true);
        assert_eq!(sync.late_answers, 0);
        assert!(sync.is_likely_to_answer(NodeId(5)));
        assert!(!slow.iter().any(|peer| sync.is_likely_to_answer(*peer)));
        sync.progressed();
        assert!(slow.iter().all(|peer| sync.is_likely_to_answer(*peer)));
    }
}
