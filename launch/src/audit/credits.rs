//! The batches between each pair of shards: as debited, as credited, and on their way.

use std::collections::BTreeMap;
use std::fmt::Display;

use spchain_proto::{Hash, Receipt, ShardId, ShortId};

use super::tally::{Kind, Tally};

/// Stands for the receipts of a batch.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Sum {
    root: ShortId,
    amount: u128,
    pub receipts: u64,
}

impl Sum {
    pub fn of(receipts: &[Receipt], root: Hash) -> Self {
        let amount = receipts.iter().fold(0, |sum: u128, one| sum.wrapping_add(one.amount));
        Self { root: ShortId::of(&root), amount, receipts: receipts.len() as u64 }
    }
}

#[derive(Default)]
pub(super) struct Pair {
    /// The first sighting of each batch, at its source or its destination.
    batches: BTreeMap<u64, Sum>,
    /// The last batch numbers at the end of each chain.
    pub sent: u64,
    pub credited: u64,
    /// The last batch that some host of the source has dropped as credited.
    pub acknowledged: u64,
}

/// By source and destination.
#[derive(Default)]
pub(super) struct Credits(BTreeMap<(ShardId, ShardId), Pair>);

/// Debited and not credited, modulo the width of each field.
#[derive(Default)]
pub(super) struct OnTheWay {
    pub amount: u128,
    pub receipts: u64,
}

impl Credits {
    pub fn pair(&mut self, source: ShardId, destination: ShardId) -> &mut Pair {
        self.0.entry((source, destination)).or_default()
    }

    pub fn see(
        &mut self,
        (source, destination, number): (ShardId, ShardId, u64),
        sum: Sum,
        place: &dyn Display,
        tally: &Tally,
    ) {
        if *self.pair(source, destination).batches.entry(number).or_insert(sum) != sum {
            let finding = format!(
                "batch {number} from shard {source} to shard {destination} is not credited as it was debited: see {place}"
            );
            tally.find(Kind::Credit, finding);
        }
    }

    /// None if copies of running hosts do not hold all that was on its way.
    pub fn settle(&self, running: bool, tally: &Tally) -> Option<OnTheWay> {
        let (mut total, mut known) = (OnTheWay::default(), true);
        for ((source, destination), Pair { batches, sent, credited, acknowledged }) in &self.0 {
            let between = |after: u64, last: u64| {
                batches
                    .range(after.saturating_add(1)..)
                    .take_while(move |(number, _)| **number <= last)
            };
            for (_, sum) in between(*credited, *sent) {
                total.amount = total.amount.wrapping_add(sum.amount);
                total.receipts = total.receipts.wrapping_add(sum.receipts);
            }
            let seen = between(*credited.min(sent), *credited.max(sent)).count() as u64;
            let all_seen = seen == sent.abs_diff(*credited);
            if running {
                // The source was copied before it sent these.
                for (_, sum) in between(*sent, *credited) {
                    total.amount = total.amount.wrapping_sub(sum.amount);
                    total.receipts = total.receipts.wrapping_sub(sum.receipts);
                }
                known &= all_seen;
            } else if credited > sent {
                let finding = format!(
                    "shard {destination} credited {credited} batches from shard {source}, which sent {sent}"
                );
                tally.find(Kind::Credit, finding);
            } else if acknowledged > credited || !all_seen {
                let finding = format!(
                    "shard {source} no longer holds batches after {credited}, which shard {destination} never credited"
                );
                tally.find(Kind::Credit, finding);
            }
        }
        known.then_some(total)
    }
}
