//! How a member makes up for what it could not hear: while it was down, or before it knew of the
//! epoch. It asks all others to say again what they have passed on, and until every timely answer
//! is in it signs neither yes nor commit. That needs no quorum, so it serves a shard that restarts
//! whole. Where epochs are shorter than the wait, the member's [fence](super::fence) ends it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::{Message, guards, outlast};
use spchain_proto::{Epoch, NodeId, ShardId};

use super::fence;
use super::head::Head;
use crate::context::MemberContext;
use crate::messages::{MemberTimer, ResyncName};
use crate::services::Replica;

/// Δ for the question and Δ for the answer, 2Δ for which a member may put it off, and Δ for one
/// that was itself restarting.
fn whole_wait(delta: Duration) -> Duration {
    outlast(delta * 5)
}

/// A member's own resync, and the answers that it owes.
#[derive(Default)]
pub(super) struct Resyncs {
    own: Option<Resync>,
    pub askers: Askers,
}

impl Resyncs {
    /// For a new member table. The node may have missed messages of the epochs from `missed` on, and
    /// with `has_dropped` it has done so since the last table. A resync that is under way begins
    /// again: its answers may have been of an epoch not yet known.
    pub fn on_table(
        &mut self,
        (missed, has_dropped): (Option<Epoch>, bool),
        head: &Head,
        context: &mut MemberContext,
    ) {
        let is_fenced = fence::is_passed(&head.replica, context);
        self.own.take_if(|_| is_fenced);
        if has_dropped {
            fence::raise(&head.replica, context);
        } else if is_fenced {
            return;
        }
        // A ledger that lags has not seen the Δ of all the epochs that the last resync stands for.
        let lags = missed.is_some_and(|from| head.next.epoch.next() < from);
        let open = self.own.as_ref().filter(|resync| lags || resync.is_open(head.delta));
        if let Some(from) = open.map(|resync| resync.from).or(missed)
            && guards().absentees_resync
        {
            self.own = Some(Resync::ask(head.next.shard, from, context));
        }
    }

    pub fn on_timer(&mut self, timer: MemberTimer, head: &Head, context: &mut MemberContext) {
        if let Some(resync) = &mut self.own {
            resync.on_timer(head.next.shard, timer, head.delta, context);
        }
        self.askers.resting &= !matches!(timer, MemberTimer::Rested(_));
    }

    /// Whether answers that bear on the next height may still be on their way.
    pub fn are_open(&self, head: &Head, context: &MemberContext) -> bool {
        let bears = |own: &Resync| own.from <= head.next.epoch && own.is_open(head.delta);
        self.own.as_ref().is_some_and(bears) && !fence::is_passed(&head.replica, context)
    }
}

/// The question that a member asked last.
struct Resync {
    /// It heard everything of earlier epochs.
    pub from: Epoch,
    asked: Duration,
    /// Since the question left. Only its own timers move this on, each by its nominal length: a timer
    /// comes after the messages that arrived before it was due, and the clock may be past those.
    waited: Option<Duration>,
    /// The wait that the last timer stands for.
    armed: Duration,
}

impl Resync {
    pub fn ask(shard: ShardId, from: Epoch, context: &mut MemberContext) -> Self {
        let members = members(shard, from, context);
        // The shard's members may all have moved on; they still have the member tables that say so.
        let after = context.host().tables().latest().epoch;
        context.send_all(members.clone(), Message::GetDecisions { after });
        context.send_all(members, Message::Resync { shard });
        let resync = Self { from, asked: context.now, waited: None, armed: Duration::ZERO };
        resync.wait(shard, context);
        resync
    }

    fn name(&self) -> ResyncName {
        (self.asked, self.from)
    }

    fn wait(&self, shard: ShardId, context: &mut MemberContext) {
        let timer = MemberTimer::Resync(shard, self.name(), self.armed);
        context.after(self.armed - self.waited.unwrap_or_default(), timer);
    }

    /// For every timer of the membership, since a new epoch may have a larger Δ.
    pub fn on_timer(
        &mut self,
        shard: ShardId,
        timer: MemberTimer,
        delta: Duration,
        context: &mut MemberContext,
    ) {
        if let MemberTimer::Resync(_, question, waited) = timer
            && question == self.name()
        {
            self.waited = self.waited.max(Some(waited));
        }
        if self.waited.is_some() && self.armed < whole_wait(delta) {
            self.armed = whole_wait(delta);
            self.wait(shard, context);
        }
    }

    /// Whether answers may still be on their way, in an epoch with this Δ.
    pub fn is_open(&self, delta: Duration) -> bool {
        self.waited < Some(whole_wait(delta))
    }
}

/// The shard's members in the epochs from `from` on that have not ended.
fn members(shard: ShardId, from: Epoch, context: &MemberContext) -> Arc<[NodeId]> {
    let (host, tables) = (context.host(), context.host().tables());
    let epochs = from.max(host.oldest_epoch()).0..=tables.latest().epoch.0;
    let committees = epochs.filter_map(|epoch| tables.committee(Epoch(epoch), shard).ok());
    let all: BTreeSet<_> = committees.flat_map(|committee| committee.ids().to_vec()).collect();
    all.into_iter().filter(|node| *node != context.me()).collect()
}

/// Those who wait for this member's answer. All are answered together, at most once in 2Δ.
#[derive(Default)]
pub(super) struct Askers {
    waiting: BTreeSet<NodeId>,
    resting: bool,
}

impl Askers {
    pub fn add(&mut self, shard: ShardId, asker: NodeId, context: &MemberContext) {
        if context.host().is_recent_member(asker, shard) {
            self.waiting.insert(asker);
        }
    }

    /// After a restart: anybody may have asked meanwhile.
    pub fn add_all(&mut self, shard: ShardId, context: &MemberContext) {
        self.waiting.extend(members(shard, Epoch(0), context).iter());
    }

    /// Those to answer now. With `last`, the membership is about to go.
    pub fn take(
        &mut self,
        shard: ShardId,
        last: bool,
        replica: &Replica,
        context: &mut MemberContext,
    ) -> Option<Arc<[NodeId]>> {
        if self.waiting.is_empty() || (self.resting && !last) {
            return None;
        }
        self.resting = true;
        let params = context.verifier().params();
        let least_delta = params.timing(params.bound_delta(0)).delta;
        context.after(least_delta * 2, MemberTimer::Rested(shard));
        let mut askers = std::mem::take(&mut self.waiting);
        if !askers.iter().any(|asker| context.host().runs(*asker)) {
            return Some(askers.into_iter().collect());
        }
        // After a host's start its nodes all answer the same askers. Only sends to one and the
        // same list are folded.
        askers.insert(context.me());
        let shared = &mut replica.sync.write(context).resync_askers;
        if !shared.iter().eq(&askers) {
            *shared = askers.into_iter().collect();
        }
        Some(shared.clone())
    }
}
