//! How a member makes up for what it could not hear: while it was down, or before it knew of the
//! epoch. It asks all others to say again what they have passed on, and until every timely answer
//! is in it signs neither yes nor commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Epoch, Message, NodeId, ShardId};

use super::Alarm;
use crate::context::Context;
use crate::host::Shared;
use crate::{machine, trust};

/// Δ for the question and Δ for the answer, 2Δ for which a member may put it off, and Δ for one
/// that was itself restarting.
pub(super) const WAIT_DELTAS: u32 = 5;
/// A member that has asked under so many member tables, one close on the other, is outrun by epochs.
/// The others wait for it at one table in so many, and so all at the same.
const OUTRUN_AFTER_TABLES: u32 = 3;
/// The others then wait for its recap, which may begin 2Δ after they have the table.
const COURTESY_DELTAS: u32 = WAIT_DELTAS + 2;

/// Tells a recap's timers from another's: when it began, from which epoch on, and for how many Δ.
pub(super) type Name = (Duration, Epoch, u32);

/// The question that a seat asked last.
pub(super) struct Recap {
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
    pub fn ask(shard: ShardId, from: Epoch, context: &mut Context) -> Self {
        let members = members(shard, from, context);
        // The shard's members may all have moved on; they still have the member tables that say so.
        let after = context.host().tables().latest().epoch;
        context.send_all(members.clone(), Message::GetDecisions { after });
        context.send_all(members, Message::GetHead { shard });
        Self::begin(shard, from, WAIT_DELTAS, context)
    }

    /// Asks nothing. The shard pauses, so that another member's recap ends before the next table.
    pub fn for_another(shard: ShardId, context: &mut Context) -> Self {
        Self::begin(shard, Epoch(0), COURTESY_DELTAS, context)
    }

    fn begin(shard: ShardId, from: Epoch, deltas: u32, context: &mut Context) -> Self {
        let recap = Self { from, asked: context.now, waited: None, armed: Duration::ZERO, deltas };
        recap.wait(shard, context);
        recap
    }

    fn name(&self) -> Name {
        (self.asked, self.from, self.deltas)
    }

    fn wait(&self, shard: ShardId, context: &mut Context) {
        let alarm = Alarm::Recap(shard, self.name(), self.armed);
        context.after(self.armed - self.waited.unwrap_or_default(), machine::Alarm::Member(alarm));
    }

    /// For every alarm of the seat, since a new epoch may have a larger Δ.
    pub fn on_alarm(
        &mut self,
        shard: ShardId,
        alarm: Alarm,
        delta: Duration,
        context: &mut Context,
    ) {
        if let Alarm::Recap(_, question, waited) = alarm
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
fn members(shard: ShardId, from: Epoch, context: &Context) -> Arc<[NodeId]> {
    let (host, tables) = (context.host(), context.host().tables());
    let epochs = from.max(trust::oldest_epoch(host)).0..=tables.latest().epoch.0;
    let committees = epochs.filter_map(|epoch| tables.committee(Epoch(epoch), shard).ok());
    let all: BTreeSet<_> = committees.flat_map(|committee| committee.ids().to_vec()).collect();
    all.into_iter().filter(|node| *node != context.me()).collect()
}

/// Those who wait for this seat's answer. All are answered together, at most once in 2Δ.
#[derive(Default)]
pub(super) struct Askers {
    waiting: BTreeSet<NodeId>,
    pub resting: bool,
    /// For each recent asker: the newest table when it last asked, and under how many it has.
    recent: BTreeMap<NodeId, (Epoch, u32)>,
}

impl Askers {
    pub fn add(&mut self, shard: ShardId, asker: NodeId, context: &Context) {
        let (host, tables) = (context.host(), context.host().tables());
        let seated =
            |epoch| tables.committee(epoch, shard).is_ok_and(|one| one.place(asker).is_some());
        if seated(tables.latest().epoch) || seated(trust::oldest_epoch(host)) {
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
    pub fn add_all(&mut self, shard: ShardId, context: &Context) {
        self.waiting.extend(members(shard, Epoch(0), context).iter());
    }

    /// Those to answer now. With `last`, the seat is about to go.
    pub fn take(
        &mut self,
        shard: ShardId,
        last: bool,
        replica: &Shared,
        context: &mut Context,
    ) -> Option<Arc<[NodeId]>> {
        if self.waiting.is_empty() || (self.resting && !last) {
            return None;
        }
        self.resting = true;
        let params = context.verifier().params();
        let least_delta = params.timing(params.bound_delta(0)).delta;
        context.after(least_delta * 2, machine::Alarm::Member(Alarm::Rested(shard)));
        let mut askers = std::mem::take(&mut self.waiting);
        if !askers.iter().any(|asker| context.host().runs(*asker)) {
            return Some(askers.into_iter().collect());
        }
        // After a host's start its nodes all answer the same askers. Only sends to one and the
        // same list are folded.
        askers.insert(context.me());
        let shared = &mut replica.change().recap_askers;
        if !shared.iter().eq(&askers) {
            *shared = askers.into_iter().collect();
        }
        Some(shared.clone())
    }
}
