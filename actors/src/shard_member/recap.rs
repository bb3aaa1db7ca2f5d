//! How a member makes up for what it could not hear: while it was down, or before it knew of the
//! epoch. It asks all others to say again what they have passed on, and until every timely answer
//! is in it signs neither yes nor commit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Epoch, Message, NodeId, ShardId};

use super::Alarm;
use crate::context::Context;
use crate::{machine, trust};

/// Δ for the question and Δ for the answer, 2Δ for which a member may put it off, and Δ for one
/// that was itself restarting.
pub(super) const WAIT_DELTAS: u32 = 5;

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
}

impl Recap {
    pub fn ask(shard: ShardId, from: Epoch, context: &mut Context) -> Self {
        let members = members(shard, from, context);
        // The shard's members may all have moved on; they still have the member tables that say so.
        let after = context.host().tables().latest().epoch;
        context.send_all(members.clone(), Message::GetDecisions { after });
        context.send_all(members, Message::GetHead { shard });
        let (asked, armed) = (context.now, Duration::ZERO);
        let recap = Self { from, asked, waited: None, armed };
        recap.wait(shard, context);
        recap
    }

    fn wait(&self, shard: ShardId, context: &mut Context) {
        let alarm = Alarm::Recap(shard, (self.asked, self.from), self.armed);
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
            && question == (self.asked, self.from)
        {
            self.waited = self.waited.max(Some(waited));
        }
        if self.waited.is_some() && self.armed < delta * WAIT_DELTAS {
            self.armed = delta * WAIT_DELTAS;
            self.wait(shard, context);
        }
    }

    /// Whether answers may still be on their way, in an epoch with this Δ.
    pub fn is_open(&self, delta: Duration) -> bool {
        self.waited < Some(delta * WAIT_DELTAS)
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
}

impl Askers {
    pub fn add(&mut self, shard: ShardId, asker: NodeId, context: &Context) {
        let (host, tables) = (context.host(), context.host().tables());
        let seated =
            |epoch| tables.committee(epoch, shard).is_ok_and(|one| one.place(asker).is_some());
        if seated(tables.latest().epoch) || seated(trust::oldest_epoch(host)) {
            self.waiting.insert(asker);
        }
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
        context: &mut Context,
    ) -> Option<Arc<[NodeId]>> {
        if self.waiting.is_empty() || (self.resting && !last) {
            return None;
        }
        self.resting = true;
        let params = context.verifier().params();
        let least_delta = params.timing(params.bound_delta(0)).delta;
        context.after(least_delta * 2, machine::Alarm::Member(Alarm::Rested(shard)));
        Some(std::mem::take(&mut self.waiting).into_iter().collect())
    }
}
