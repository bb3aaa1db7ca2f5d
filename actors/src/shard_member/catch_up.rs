//! Fetching final blocks from peers. One node asks for all nodes of its host.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::weaken::{self, Hole};
use spchain_proto::{Block, Epoch, FinalBlock, Hash, Height, Invalid, Manifest, Message, NodeId};

use super::download::{self, Download};
use crate::context::Context;
use crate::host::Replica;
use crate::{Event, trust};

/// Bounds the time-out at nine times its shortest.
const MOST_LATE_ANSWERS: u32 = 8;

#[derive(Default)]
pub(crate) struct CatchUp {
    /// Set for a shard that is new to the host, until its first progress.
    pub(super) prefer_snapshot: bool,
    pub(super) download: Option<Download>,
    /// The newest committee on whose word a download has begun.
    pub newest_voucher: Epoch,
    /// The open question: whom, and until when.
    asked: Option<(NodeId, Duration)>,
    /// All who have been asked for blocks and have not answered. Each may do so once.
    owing: BTreeSet<NodeId>,
    /// Answers in a row that were a retired committee's state block, and the one whose child is asked for.
    pub(super) retired_manifests: u32,
    pub(super) unvouched: Option<(NodeId, Arc<Manifest>)>,
    /// Peers that have not answered in time. Others are asked first.
    quiet: BTreeSet<NodeId>,
    /// Answers that came after their time-out. Each lengthens it, since the link must be slow.
    late_answers: u32,
    /// Peers that had no part, or were slow with one, since the last progress. The manifest's sender
    /// chose its signers, so they must not set the pace of a download.
    slow_sources: BTreeSet<NodeId>,
    /// Whether the last question went to a peer that claimed to be ahead. The next goes to a random
    /// peer, so that neither a false claim nor one block at a time can hold a node back.
    followed_hint: bool,
    /// Peers that sent false data. Only known nodes can send, which bounds this.
    dropped: BTreeSet<NodeId>,
    fetching: Option<(Hash, Duration)>,
    /// Who has been asked for that block and has not sent it.
    holders: BTreeSet<NodeId>,
}

impl CatchUp {
    pub(super) fn may_fetch(&mut self, block: Hash, now: Duration, timeout: Duration) -> bool {
        let open = self.fetching.is_some_and(|(asked, until)| asked == block && now < until);
        if !open && self.fetching.replace((block, now + timeout)).is_none_or(|old| old.0 != block) {
            self.holders.clear();
        }
        !open
    }

    pub(super) fn fetch_from(&mut self, peers: &[NodeId]) {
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

    pub(super) fn answered(&mut self, peer: NodeId) {
        self.owing.remove(&peer);
        if self.asked.take_if(|(asked, _)| *asked == peer).is_some() {
            self.late_answers = self.late_answers.saturating_sub(1);
            self.quiet.remove(&peer);
        } else if self.quiet.remove(&peer) {
            self.late_answers = (self.late_answers + 2).min(MOST_LATE_ANSWERS);
        }
    }

    /// A part that came within the shortest time-out shows that the link is not slow.
    pub(super) fn rate_source(&mut self, peer: NodeId, was_prompt: bool) {
        if was_prompt {
            self.late_answers = 0;
        } else {
            self.slow_sources.insert(peer);
        }
    }

    fn is_likely_to_answer(&self, peer: NodeId) -> bool {
        !self.quiet.contains(&peer) && !self.slow_sources.contains(&peer)
    }

    pub(super) fn forgive(&mut self, peers: &BTreeSet<NodeId>) {
        self.dropped.retain(|peer| !peers.contains(peer));
    }

    pub(super) fn timed_out(&mut self, peer: NodeId) {
        self.quiet.insert(peer);
    }

    pub(super) fn progressed(&mut self) {
        (self.prefer_snapshot, self.retired_manifests) = (false, 0);
        self.slow_sources.clear();
        self.followed_hint &= !weaken::is_open(Hole::EvictedCertificates);
    }
}

/// Short, since a peer that is down must not hold a mover back. A late answer counts all the same.
pub(super) fn timeout(replica: &Replica, context: &Context) -> Duration {
    shortest_timeout(replica, context) * (1 + replica.catch_up.late_answers)
}

pub(super) fn shortest_timeout(replica: &Replica, context: &Context) -> Duration {
    context.verifier().params().timing(replica.state().metadata().delta_ms).delta * 4
}

/// Asks a peer for what follows the ledger's head, unless a question is open.
pub(super) fn ask(replica: &mut Replica, hint: Option<NodeId>, context: &mut Context) {
    if download::proceed(replica, context) {
        return;
    }
    let catch_up = &mut replica.catch_up;
    if catch_up.asked.is_some_and(|(_, until)| context.now < until) {
        return;
    }
    let unanswered = catch_up.asked.take().map(|(peer, _)| catch_up.timed_out(peer)).is_some();
    let usable = |peer: &NodeId| {
        let quiet = catch_up.quiet.contains(peer) && !weaken::is_open(Hole::EvictedCertificates);
        !catch_up.followed_hint && !catch_up.is_dropped(*peer) && !quiet
    };
    let hint = hint.filter(|peer| usable(peer) && !context.host().runs(*peer));
    catch_up.followed_hint = hint.is_some();
    let Some(peer) = hint.or_else(|| pick_peer(replica, context)) else { return };

    // After a long absence the shard's known members may all have gone; anybody has the new tables.
    let latest = context.host().tables().latest().clone();
    let elsewhere = (unanswered && context.host().chance(1, 2))
        .then(|| context.host().pick(&latest.members().map(|one| one.id).collect::<Vec<_>>()));
    context
        .send(elsewhere.flatten().unwrap_or(peer), Message::GetDecisions { after: latest.epoch });
    let (from, stranded) =
        (replica.state().height().next(), trust::is_stranded(context.host(), replica.state()));
    replica.catch_up.unvouched = None;
    let prefer_snapshot = replica.catch_up.prefer_snapshot || stranded;
    ask_peer(replica, peer, (from, prefer_snapshot), context);
}

pub(super) fn ask_peer(
    replica: &mut Replica,
    peer: NodeId,
    (from, prefer_snapshot): (Height, bool),
    context: &mut Context,
) {
    replica.catch_up.asked = Some((peer, context.now + timeout(replica, context)));
    replica.catch_up.owing.insert(peer);
    context
        .send(peer, Message::GetBlocks { shard: replica.state().shard(), from, prefer_snapshot });
}

/// A node of another host that is likely to hold the shard: mostly one that signed the head, is
/// still a member and has not failed to answer, else any member of the last two epochs.
pub(super) fn pick_peer(replica: &Replica, context: &Context) -> Option<NodeId> {
    let (host, shard) = (context.host(), replica.state().shard());
    let tables = host.tables();
    let latest = tables.latest().epoch;
    let now = tables.committee(latest, shard).ok()?;
    let before = tables.committee(Epoch(latest.0.saturating_sub(1)), shard).ok()?;
    let usable = |node: &NodeId| !host.runs(*node) && !replica.catch_up.is_dropped(*node);

    let download = replica.catch_up.download.as_ref();
    let head = download.map(Download::head).or(replica.ledger().head());
    let signers = head.and_then(|head| {
        let committee = [&now, &before].into_iter().find(|one| one.epoch == head.header.epoch)?;
        Some(committee.signers(&head.certificate.signers))
    });
    let mut likely = signers.unwrap_or_else(|| before.ids().to_vec());
    likely.retain(|node| now.place(*node).is_some() && replica.catch_up.is_likely_to_answer(*node));
    likely.retain(usable);
    if !likely.is_empty() && host.chance(7, 8) {
        return host.pick(&likely);
    }
    let any = now.ids().iter().chain(before.ids().iter());
    host.pick(&any.copied().filter(usable).collect::<Vec<_>>())
}

/// A block that is not final yet, or whose certificate the host holds already.
pub(super) fn on_block(
    replica: &mut Replica,
    from: NodeId,
    block: &Arc<Block>,
    context: &mut Context,
) {
    replica.catch_up.holders.remove(&from);
    let state = replica.state();
    let wanted =
        block.header().parent == state.hash() && !trust::is_stranded(context.host(), state);
    if wanted && replica.bodies.valid(block.hash()).is_none() {
        match replica.accept(context.host(), block) {
            Ok(_) => replica.wake(context),
            Err(reason) => context.refuse("block", from, reason),
        }
    }
}

pub(super) fn on_blocks(
    replica: &mut Replica,
    from: NodeId,
    blocks: &[FinalBlock],
    context: &mut Context,
) {
    replica.catch_up.answered(from);
    if let Some((_, manifest)) = replica.catch_up.unvouched.take_if(|(peer, _)| *peer == from) {
        return download::on_child(replica, from, manifest, blocks.first(), context);
    }
    let before = replica.state().height();
    for block in blocks {
        if trust::is_stranded(context.host(), replica.state()) {
            break;
        } else if block.block.header().height != replica.state().height().next() {
            replica.compare(from, &block.certificate, context);
        } else if let Err(reason) = replica.apply(block, context) {
            return blame(replica, from, reason, context);
        }
    }
    if replica.state().height() > before {
        replica.catch_up.progressed();
        ask(replica, Some(from), context);
    }
}

/// Drops a peer whose data was false. A missing member table is this node's own lack.
pub(super) fn blame(replica: &mut Replica, peer: NodeId, reason: Invalid, context: &mut Context) {
    if let Invalid::UnknownEpoch(_) = reason {
        let after = context.host().tables().latest().epoch;
        return context.send(peer, Message::GetDecisions { after });
    }
    replica.catch_up.dropped.insert(peer);
    context.event(Event::PeerDropped { shard: replica.state().shard(), peer, reason });
    ask(replica, None, context);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_that_answer_late_lengthen_the_time_out_only_until_one_is_prompt() {
        let (mut catch_up, slow) = (CatchUp::default(), [1, 2, 3, 4].map(NodeId));
        for peer in slow {
            catch_up.timed_out(peer);
            catch_up.answered(peer);
            catch_up.rate_source(peer, false);
        }
        assert_eq!(catch_up.late_answers, MOST_LATE_ANSWERS);
        catch_up.rate_source(NodeId(5), true);
        assert_eq!(catch_up.late_answers, 0);
        assert!(catch_up.is_likely_to_answer(NodeId(5)));
        assert!(!slow.iter().any(|peer| catch_up.is_likely_to_answer(*peer)));
        catch_up.progressed();
        assert!(slow.iter().all(|peer| catch_up.is_likely_to_answer(*peer)));
    }
}
