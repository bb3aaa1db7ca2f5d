//! A node that lost its record of votes signs again above its [fence](super::fence). Until then it only
//! seconds what half of the shard has signed.
//!
//! If fewer than half can vote, no rule is safe: the others and the forgetful nodes are a quorum, and
//! may have decided any number of blocks. Only an operator can know that they have not.

use std::sync::Arc;

use spchain_proto::{Certificate, Checked, Kind, Position, Round, ShardId};

use super::head::Head;
use crate::context::MemberContext;
use crate::event::Event;
use crate::services::Replica;
use crate::store::{Amnesia, Record, RecordKey, VoteRecord, Write};

/// After this long without a block, the operator should know that the shard may be stuck.
const PATIENCE_DELTAS: u32 = 40;

/// A record of votes that exists was written after the loss.
pub(super) fn of(shard: ShardId, context: &MemberContext) -> Option<Amnesia> {
    let store = context.host().store();
    let Record::Amnesia(amnesia) = *store.record(RecordKey::Amnesia(context.me()))? else {
        return None;
    };
    store.record(RecordKey::Votes(context.me(), shard)).is_none().then_some(amnesia)
}

/// For a ledger that has passed the fence.
pub(super) fn end(head: &Head, context: &mut MemberContext) {
    remember(head.next, VoteRecord { height: head.next.height, ..VoteRecord::default() }, context);
    context.event(Event::Abstaining { shard: head.next.shard, through: head.state.height() });
}

pub(super) fn report_a_stall(head: &Head, context: &mut MemberContext) {
    let Some(committee) = context.host().committee(&head.replica) else { return };
    // This starts the count of who is heard.
    context.host().present(&head.replica);
    let presence = head.replica.presence.read();
    let heard = committee.ids().iter().filter(|node| presence.has_voted(**node, head.next.height));
    let (heard, quorum) = (heard.count(), committee.size() - committee.quorum() + 1);
    if heard < quorum && context.now >= head.since + head.delta * PATIENCE_DELTAS {
        context.event(Event::Waiting { at: head.next, heard, quorum });
    }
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
    replica.chain.write(context).forgotten_turns.insert(context.me(), at.height);
    remember(at, record, context);
}
