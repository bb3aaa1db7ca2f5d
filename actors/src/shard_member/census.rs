//! How a node that lost its record of votes finds a height at which it cannot have signed.
//!
//! If it signed at height h, a quorum had signed commit at h − 1, so those members held h − 2. It
//! asks until every quorum has a member among those who answered, and until any timely honest one
//! has. Its ledger, once at their highest head, is then at least at h − 2, and it stays silent
//! through h + 1, for which it may have proposed early. Until then it only seconds what half of the
//! shard has signed.
//!
//! An answer stays good in later epochs: it shows what that member held after the loss. So the count
//! goes on across them, and is read against the committee of the two heights after the ledger's.
//!
//! If fewer than half answer, no rule is safe: the others and the forgetful nodes are a quorum, and
//! may have decided any number of blocks. Only an operator can know that they have not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Certificate, Checked, Epoch, Height, Kind, Message, NodeId, Part, Position, Round, ShardId,
};

use super::{recap, sync};
use crate::context::MemberContext;
use crate::event::Event;
use crate::messages::HEAD_PART;
use crate::services::Replica;
use crate::store::{Amnesia, Record, RecordKey, VoteRecord, Write};

const SILENT_HEIGHTS: u64 = 3;
/// After this long without enough answers, the operator should know that the shard may be stuck.
const PATIENCE_DELTAS: u32 = 40;

pub(super) struct Census {
    amnesia: Amnesia,
    count: Option<Count>,
}

struct Count {
    /// Random, so that no answer from before the loss can count.
    token: Height,
    started: Duration,
    /// How long each has had to answer, by the ticks' nominal lengths: unlike the clock, a tick
    /// comes after what has arrived.
    asked: BTreeMap<NodeId, Duration>,
    /// The least time from the last tick to the next.
    stride: Duration,
    answered: BTreeSet<NodeId>,
    /// The epoch comes first, so that a head which old keys have forged holds it up no longer than theirs.
    highest: (Epoch, Height),
}

impl Census {
    /// A record of votes that exists was written after the loss.
    pub fn if_needed(shard: ShardId, context: &MemberContext) -> Option<Self> {
        let store = context.host().store();
        let Record::Amnesia(amnesia) = *store.record(RecordKey::Amnesia(context.me()))? else {
            return None;
        };
        let lost = store.record(RecordKey::Votes(context.me(), shard)).is_none();
        lost.then_some(Self { amnesia, count: None })
    }

    /// Whether the node may have signed in this epoch before it forgot.
    pub fn binds(&self, epoch: Epoch) -> bool {
        self.amnesia.binds(epoch)
    }

    pub fn on_head(
        &mut self,
        replica: &Replica,
        from: NodeId,
        (token, part): (Height, Option<&Part>),
        context: &mut MemberContext,
    ) {
        let Some(count) = self.count.as_mut().filter(|count| count.token == token) else { return };
        let Some(Part::Headers(heads)) = part else { return };
        let (host, shard) = (context.host(), replica.shard);
        if !count.asked.contains_key(&from) || count.answered.contains(&from) {
            return;
        }
        // A head that the ledger has reached changes nothing, whoever signed it.
        if let Some(head) = heads.first().filter(|one| one.header.height > replica.state().height())
        {
            if head.header.epoch < host.oldest_committee(&replica.state()) {
                return;
            }
            let checked = context.verifier().header(&host.tables(), head);
            if let Err(reason) = checked {
                return sync::blame(replica, from, reason, context);
            }
            if head.header.shard != shard {
                return;
            }
            count.highest = count.highest.max((head.header.epoch, head.header.height));
        }
        count.answered.insert(from);
    }

    /// Asks again, or concludes. Returns whether the node has a record of votes again.
    pub fn tick(&mut self, replica: &Replica, context: &mut MemberContext) -> bool {
        let Some(committee) = context.host().committee(replica) else { return false };
        let stranded = context.host().is_stranded(&replica.state());
        if committee.place(context.me()).is_none() || !self.binds(committee.epoch) || stranded {
            return false;
        }
        let (shard, state) = (committee.shard, replica.state());
        let count = self.count.get_or_insert_with(|| Count {
            token: Height(context.host().token()),
            started: context.now,
            asked: BTreeMap::new(),
            answered: BTreeSet::new(),
            stride: Duration::ZERO,
            highest: (Epoch(0), Height(0)),
        });
        let (params, metadata) = (context.verifier().params(), state.metadata());
        let (delta, newest) =
            (params.timing(metadata.delta_ms).delta, context.host().tables().latest().clone());
        // The shard may be in the next epoch already, with other members and a larger Δ.
        let coming = newest.committee(shard).into_iter().flat_map(|one| one.ids().iter());
        let waited =
            |node| count.asked.get(node).map_or(Duration::ZERO, |so_far| *so_far + count.stride);
        count.asked =
            committee.ids().iter().chain(coming).map(|node| (*node, waited(node))).collect();
        count.stride = delta * 2;
        let largest_ms = if newest.epoch > metadata.epoch {
            params.bound_delta(u32::MAX)
        } else {
            metadata.delta_ms
        };
        let wait = params.timing(largest_ms).delta * recap::WAIT_DELTAS;
        let silent = || count.asked.iter().filter(|(node, _)| !count.answered.contains(node));
        let heard = committee.ids().iter().filter(|node| count.answered.contains(node)).count();
        let quorum = committee.size() - committee.quorum() + 1;
        // Past the end of its epoch, the next committee could be far ahead of all who answered.
        let conclusive = heard >= quorum
            && silent().all(|(_, waited)| *waited >= wait)
            && (metadata.epoch, state.height()) >= count.highest
            && !metadata.may_end_epoch(state.height().next());
        if !conclusive {
            if heard < quorum && context.now >= count.started + delta * PATIENCE_DELTAS {
                context.event(Event::Waiting { at: state.position(Round(0)), heard, quorum });
            }
            let question = Message::GetPart { shard, height: count.token, index: HEAD_PART };
            context.send_all(silent().map(|(node, _)| *node).collect(), question);
            return false;
        }
        let through = state.height().plus(SILENT_HEIGHTS);
        let floor = VoteRecord { height: through.next(), ..VoteRecord::default() };
        remember(state.position(Round(0)), floor, context);
        context.event(Event::Abstaining { shard, through });
        true
    }
}

/// Only for a member whose ledger is as far as its own votes.
pub(super) fn answer(replica: &Replica, asker: NodeId, token: Height, context: &mut MemberContext) {
    let (shard, head) = (replica.shard, replica.ledger().head().cloned());
    let part = Some(Arc::new(Part::Headers(Vec::from_iter(head))));
    context.send(asker, Message::Part { shard, height: token, index: HEAD_PART, part });
}

fn remember(at: Position, record: VoteRecord, context: &MemberContext) {
    let (store, amnesia) = (context.host().store(), RecordKey::Amnesia(context.me()));
    let votes = RecordKey::Votes(context.me(), at.shard);
    store.write(Write::Record(votes, Arc::new(Record::Votes(record))));
    if store.record(amnesia).as_deref() == Some(&Record::Amnesia(Amnesia::Unbounded)) {
        // Its next shard may have been in the next epoch already, but no further.
        let bound = Record::Amnesia(Amnesia::Through(at.epoch.next()));
        store.write(Write::Record(amnesia, Arc::new(bound)));
    }
}

/// On an operator's word, makes a record of what the others have said of this height. The node may
/// have signed in the round that those certificates open, so there it only votes skip.
pub(super) fn resume(
    at: Position,
    certificates: &[Checked<Certificate>],
    replica: &Replica,
    context: &MemberContext,
) {
    let opens = |one: &Certificate| one.round().plus((one.statement.kind == Kind::Skip).into());
    let opened_by = certificates.iter().max_by_key(|one| opens(one)).map(Checked::shared);
    let best = certificates.iter().find(|one| one.approves().is_some()).map(Checked::shared);
    let record = VoteRecord {
        height: at.height,
        round: opened_by.as_deref().map_or(Round(0), opens),
        opened_by,
        lock: best.clone(),
        best,
        refused: true,
        ..VoteRecord::default()
    };
    replica.chain.write(context).forgotten_turns.insert(context.me(), at.height.next());
    remember(at, record, context);
}
