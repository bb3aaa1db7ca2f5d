//! How a member makes up for what it could not hear: while it was down, or before it knew of the
//! epoch. It asks all others to say again what they have passed on, and until every timely answer
//! is in it signs neither yes nor commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::guards;
use spchain_proto::{Epoch, Message, NodeId, ShardId};

use super::head::Head;
use crate::context::MemberContext;
use crate::messages::{MemberTimer, RecapName};
use crate::services::Replica;

/// Δ for the question and Δ for the answer, 2Δ for which a member may put it off, and Δ for one
/// that was itself restarting.
pub(super) const WAIT_DELTAS: u32 = 5;
/// A member that has asked under so many member tables, one close on the other, is outrun by epochs.
/// The others wait for it at one table in so many, and so all at the same.
const OUTRUN_AFTER_TABLES: u32 = 3;
/// The others then wait for its recap, which may begin 2Δ after they have the table.
const COURTESY_DELTAS: u32 = WAIT_DELTAS + 2;

/// A member's own recap, its pause for another's, and the answers that it owes.
#[derive(Default)]
pub(super) struct Recaps {
    own: Option<Recap>,
    courtesy: Option<Recap>,
    pub askers: Askers,
}

impl Recaps {
    /// For a new member table. The node may have missed messages of the epochs from `missed` on.
    /// A recap that is under way begins again: its answers may have been of an epoch not yet known.
    pub fn on_table(&mut self, missed: Option<Epoch>, head: &Head, context: &mut MemberContext) {
        // A ledger that lags has not seen the Δ of all the epochs that the last recap stands for.
        let lags = missed.is_some_and(|from| head.next.epoch.next() < from);
        let open = self.own.as_ref().filter(|recap| lags || recap.is_open(head.delta));
        if let Some(from) = open.map(|recap| recap.from).or(missed)
            && guards().absentees_need_a_recap
        {
            self.own = Some(Recap::ask(head.next.shard, from, context));
        }
        let latest = context.host().tables().latest().epoch;
        if self.askers.is_one_outrun(latest) {
            self.courtesy = Some(Recap::for_another(head.next.shard, context));
        }
    }

    pub fn on_timer(&mut self, timer: MemberTimer, head: &Head, context: &mut MemberContext) {
        for recap in self.own.iter_mut().chain(&mut self.courtesy) {
            recap.on_timer(head.next.shard, timer, head.delta, context);
        }
        self.courtesy.take_if(|courtesy| !courtesy.is_open(head.delta));
        self.askers.resting &= !matches!(timer, MemberTimer::Rested(_));
    }

    /// Whether answers that bear on the next height may still be on their way.
    pub fn are_open(&self, head: &Head) -> bool {
        let bears = |recap: &Recap| recap.from <= head.next.epoch && recap.is_open(head.delta);
        self.own.iter().chain(&self.courtesy).any(bears)
    }
}

/// The question that a member asked last.
struct Recap {
    /// It heard everything of earlier epochs.
    pub from: Epoch,
    asked: Duration,
    /// Since the question left. Only its own timers move this on, each by its nominal length: a timer
    /// comes after the messages that arrived before it was due, and the clock may be past those.
    waited: Option<Duration>,
    /// The wait that the last timer stands for.
    armed: Duration,
    deltas: u32,
}

impl Recap {
    pub fn ask(shard: ShardId, from: Epoch, context: &mut MemberContext) -> Self {
        let members = members(shard, from, context);
        // The shard's members may all have moved on; they still have the member tables that say so.
        let after = context.host().tables().latest().epoch;
        context.send_all(members.clone(), Message::GetDecisions { after });
        context.send_all(members, Message::GetHead { shard });
        Self::begin(shard, from, WAIT_DELTAS, context)
    }

    /// Asks nothing. The shard pauses, so that another member's recap ends before the next table.
    pub fn for_another(shard: ShardId, context: &mut MemberContext) -> Self {
        Self::begin(shard, Epoch(0), COURTESY_DELTAS, context)
    }

    fn begin(shard: ShardId, from: Epoch, deltas: u32, context: &mut MemberContext) -> Self {
        let recap = Self { from, asked: context.now, waited: None, armed: Duration::ZERO, deltas };
        recap.wait(shard, context);
        recap
    }

    fn name(&self) -> RecapName {
        (self.asked, self.from, self.deltas)
    }

    fn wait(&self, shard: ShardId, context: &mut MemberContext) {
        let timer = MemberTimer::Recap(shard, self.name(), self.armed);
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
        if let MemberTimer::Recap(_, question, waited) = timer
            && question == self.name()
        {
            self.waited = self.waited.max(Some(waited));
        }
        if self.waited.is_some() && self.armed < delta * self.deltas {
            self.armed = delta * self.deltas;
            self.wait(shard, context);
        }
    }

    /// Whether answers may still be on their way, in an epoch with this Δ.
    pub fn is_open(&self, delta: Duration) -> bool {
        self.waited < Some(delta * self.deltas)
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
    /// For each recent asker: the newest table when it last asked, and under how many it has.
    recent: BTreeMap<NodeId, (Epoch, u32)>,
}

impl Askers {
    pub fn add(&mut self, shard: ShardId, asker: NodeId, context: &MemberContext) {
        let (host, tables) = (context.host(), context.host().tables());
        let is_member =
            |epoch| tables.committee(epoch, shard).is_ok_and(|one| one.place(asker).is_some());
        if is_member(tables.latest().epoch) || is_member(host.oldest_epoch()) {
            self.waiting.insert(asker);
            let latest = tables.latest().epoch;
            let (last, count) = self.recent.entry(asker).or_insert((latest, 1));
            *count += u32::from(std::mem::replace(last, latest) != latest);
        }
    }

    /// For a new table: whether to wait for a member whose recaps keep being cut short.
    pub fn is_one_outrun(&mut self, latest: Epoch) -> bool {
        // Two questions may come under one table and none under the next.
        self.recent.retain(|_, (last, _)| last.plus(2) >= latest);
        latest.0.is_multiple_of(OUTRUN_AFTER_TABLES.into())
            && self.recent.values().any(|(_, count)| *count >= OUTRUN_AFTER_TABLES)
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
        let shared = &mut replica.sync.write(context).recap_askers;
        if !shared.iter().eq(&askers) {
            *shared = askers.into_iter().collect();
        }
        Some(shared.clone())
    }
}
