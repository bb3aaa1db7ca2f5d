//! Whom a host has asked for blocks and snapshots, and what has come. One member asks for all.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::{Stage, Subject, guards};
use spchain_proto::{Certificate, CompactBlock, Epoch, Hash, Height, Manifest, NodeId, Transfer};

use super::download::{Download, Gains};

/// Bounds the time-out at nine times its shortest.
const MOST_LATE_ANSWERS: u32 = 8;
/// Compact blocks of one peer, which has been asked for the transfers that the first lacks.
pub(crate) struct Outlines {
    pub peer: NodeId,
    /// Final ones have their certificates.
    pub blocks: VecDeque<(Arc<CompactBlock>, Option<Arc<Certificate>>)>,
    /// The first one's, by place.
    pub transfers: HashMap<u32, Transfer>,
    pub missing: Vec<u32>,
}

/// From when a shard is new to the host until its ledger has reached the newest table's epoch.
#[derive(Clone, Copy, Default)]
pub(crate) struct Arrival {
    /// It holds the accounts of some recent checkpoint.
    pub has_accounts: bool,
    /// The link has been crowded, so that it cannot follow two shards.
    pub is_cautious: bool,
    /// For now it fetches accounts and nothing else.
    pub rests: bool,
}

#[derive(Default)]
pub(crate) struct StateSync {
    /// Set for a shard that is new to the host, until its first progress.
    pub prefer_snapshot: bool,
    pub arrival: Option<Arrival>,
    /// What the host's members last said of themselves. None is as good as following.
    pub stage: Option<Stage>,
    pub download: Option<Download>,
    pub gains: Gains,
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
    /// Whether nobody has answered since the last time-out.
    pub is_unheard: bool,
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
    /// The parent of that block.
    pub fetches_on: Option<Hash>,
    /// Who has been asked for that block and has not sent it.
    pub holders: BTreeSet<NodeId>,
    /// That block as each of them has outlined it, and final ones, while they lack transfers.
    pub outlines: BTreeMap<NodeId, Outlines>,
    pub final_outlines: Option<Outlines>,
    /// Those who have been asked for the transfers of an echoed digest, and have not answered.
    pub fillers: BTreeSet<NodeId>,
    /// Those whom a member here last gave a resync.
    pub resync_askers: Arc<[NodeId]>,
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

    /// Opens a question for the block, unless one is open or its answer is on its way.
    pub fn may_fetch(
        &mut self,
        block: Hash,
        (now, timeout): (Duration, Duration),
        is_sending: impl Fn(NodeId, Subject) -> bool,
    ) -> bool {
        let until = self.fetching.filter(|(asked, _)| *asked == block).map(|(_, until)| until);
        let is_coming = || {
            self.holders.iter().any(|peer| is_sending(*peer, Subject::Block(block)))
                || self.outlines.keys().any(|peer| is_sending(*peer, Subject::Transfers))
        };
        if until.is_some_and(|until| now < until || is_coming()) {
            return false;
        }
        (self.fetching, self.outlines) = (Some((block, now + timeout)), BTreeMap::new());
        self.holders.retain(|_| until.is_some());
        true
    }

    pub fn fetch_until(&mut self, time: Duration) {
        self.fetching.iter_mut().for_each(|(_, until)| *until = time);
    }

    pub fn fetch_from(&mut self, peers: &[NodeId], parent: Hash) {
        self.fetches_on = Some(parent);
        self.holders.extend(peers);
    }

    pub fn wanted_block(&self) -> Option<Hash> {
        self.fetching.map(|(block, _)| block)
    }

    pub fn awaits_block(&self, peer: NodeId, block: Hash) -> bool {
        self.holders.contains(&peer) && self.wanted_block() == Some(block)
    }

    /// A peer has begun an answer and broken off. It cannot begin again unless it is asked again.
    pub fn await_no_more(&mut self, peer: NodeId, subject: Subject) {
        match subject {
            Subject::Transfers => {
                self.fillers.remove(&peer);
                self.outlines.remove(&peer);
                self.final_outlines.take_if(|all| all.peer == peer);
            }
            Subject::Block(_) => _ = self.holders.remove(&peer),
            Subject::History => _ = self.owing.remove(&peer),
            Subject::Part(_, index) => {
                self.download.iter_mut().for_each(|one| _ = one.owing.remove(&(index, peer)));
            }
        }
    }

    pub fn rests(&self) -> bool {
        self.arrival.is_some_and(|arrival| arrival.rests)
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
        self.is_unheard = false;
        if self.asked.take_if(|(asked, _)| *asked == peer).is_some() {
            self.late_answers = self.late_answers.saturating_sub(1);
            self.quiet.remove(&peer);
        } else if self.quiet.remove(&peer) {
            self.late_answers = (self.late_answers + 2).min(MOST_LATE_ANSWERS);
        }
    }

    /// A part that came within the shortest time-out shows that the link is not slow.
    pub fn rate_source(&mut self, peer: NodeId, was_prompt: bool) {
        self.is_unheard = false;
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
        self.is_unheard = true;
    }

    pub fn progressed(&mut self) {
        (self.prefer_snapshot, self.retired_manifests) = (false, 0);
        self.arrival.iter_mut().for_each(|arrival| arrival.has_accounts = true);
        self.slow_sources.clear();
        self.followed_hint &= guards().laggards_resist_floods;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_stays_silent_does_not_make_the_askers_suspect_for_good() {
        let mut sync = StateSync::default();
        sync.timed_out(NodeId(1));
        assert!(sync.is_unheard);
        sync.answered(NodeId(2));
        assert!(!sync.is_unheard && !sync.is_likely_to_answer(NodeId(1)));
    }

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
