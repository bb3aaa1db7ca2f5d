//! How a node that lost its record of votes finds a height at which it cannot have signed.
//!
//! If it signed at height h, a quorum had signed commit at h − 1, so those members held h − 2. It
//! asks until every quorum has a member among those who answered, and until any timely honest one
//! has. Their highest head is then at least h − 2, and it stays silent through h + 1, for which it
//! may have proposed early.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{CertifiedHeader, Epoch, Height, Message, NodeId, Round, ShardId};

use super::catch_up;
use crate::context::Context;
use crate::host::Replica;
use crate::{Amnesia, Event, Record, RecordKey, VoteRecord, Write};

const SILENT_HEIGHTS: u64 = 3;
/// After this long without enough answers, the operator should know that the shard may be stuck.
const PATIENCE_DELTAS: u32 = 40;

pub(super) struct Census {
    amnesia: Amnesia,
    count: Option<Count>,
}

/// The answers of one epoch's committee.
struct Count {
    epoch: Epoch,
    started: Duration,
    answered: BTreeSet<NodeId>,
    highest: Height,
}

impl Census {
    /// A record of votes that exists was written after the loss.
    pub fn if_needed(shard: ShardId, context: &Context) -> Option<Self> {
        let store = context.host().store();
        let Record::Amnesia(amnesia) = *store.record(RecordKey::Amnesia(context.me()))? else {
            return None;
        };
        let lost = store.record(RecordKey::Votes(context.me(), shard)).is_none();
        lost.then_some(Self { amnesia, count: None })
    }

    /// Whether the node may have signed in this epoch before it forgot.
    pub fn binds(&self, epoch: Epoch) -> bool {
        match self.amnesia {
            Amnesia::Unbounded => true,
            Amnesia::Through(last) => epoch <= last,
        }
    }

    pub fn on_head(
        &mut self,
        replica: &mut Replica,
        from: NodeId,
        head: Option<Arc<CertifiedHeader>>,
        context: &mut Context,
    ) {
        let Some(count) = &mut self.count else { return };
        let (host, shard) = (context.host(), replica.state().shard());
        let member =
            host.tables().committee(count.epoch, shard).is_ok_and(|one| one.place(from).is_some());
        if let Some(head) = head {
            let checked = context.verifier().header(&host.tables(), &head);
            if let Err(reason) = checked {
                return catch_up::blame(replica, from, reason, context);
            }
            if head.header.shard != shard {
                return;
            }
            count.highest = count.highest.max(head.header.height);
        }
        if member {
            count.answered.insert(from);
        }
    }

    /// Asks again, or concludes. Returns whether the node has a record of votes again.
    pub fn tick(&mut self, replica: &Replica, context: &mut Context) -> bool {
        let Some(committee) = replica.committee(context.host()) else { return false };
        if committee.place(context.me()).is_none() || !self.binds(committee.epoch) {
            return false;
        }
        let (shard, epoch, state) = (committee.shard, committee.epoch, replica.state());
        self.count.take_if(|count| count.epoch != epoch);
        let count = self.count.get_or_insert_with(|| Count {
            epoch,
            started: context.now,
            answered: BTreeSet::new(),
            highest: Height(0),
        });
        let delta = context.verifier().params().timing(state.book().delta_ms).delta;
        // During a handover the next committee could be far ahead of all who answered.
        let conclusive = count.answered.len() > committee.size() - committee.quorum()
            && context.now >= count.started + delta * 4
            && state.height() >= count.highest
            && state.book().handover.is_none();
        if !conclusive {
            let (heard, quorum) = (count.answered.len(), committee.size() - committee.quorum() + 1);
            if heard < quorum && context.now >= count.started + delta * PATIENCE_DELTAS {
                context.event(Event::Waiting { at: state.position(Round(0)), heard, quorum });
            }
            let silent = committee.ids().iter().filter(|node| !count.answered.contains(node));
            context.send_all(silent.copied().collect(), Message::GetHead { shard });
            return false;
        }
        let through = count.highest.plus(SILENT_HEIGHTS);
        let write =
            |key, record| context.host().store().write(Write::Record(key, Arc::new(record)));
        let floor = VoteRecord { height: through.next(), ..VoteRecord::default() };
        write(RecordKey::Votes(context.me(), shard), Record::Votes(floor));
        if self.amnesia == Amnesia::Unbounded {
            // Its next shard may have been in the next epoch already, but no further.
            write(
                RecordKey::Amnesia(context.me()),
                Record::Amnesia(Amnesia::Through(epoch.next())),
            );
        }
        context.event(Event::Abstaining { shard, through });
        true
    }
}
