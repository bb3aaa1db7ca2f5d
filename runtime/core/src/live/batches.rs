//! Which batches between shards are still on their way, and which of those are overdue.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::{Header, Round, ShardId, Timing};
use utoipa::ToSchema;

/// However small Δ is, a busy machine may hold a shard up for nearly this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(3);

/// How long a block or a batch may take before it is overdue: two rounds, of which one may fail.
#[doc(hidden)]
pub fn patience(timing: &Timing) -> Duration {
    (2 * (timing.round_deadline(Round(0), 0) + timing.interval)).max(LEAST_PATIENCE)
}

/// One shard's counts of batches, each by the other shard.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Batches {
    pub shard: ShardId,
    pub sent: Vec<u64>,
    /// Those sent so long ago that they should be credited.
    pub due: Vec<u64>,
    pub credited: Vec<u64>,
}

/// Batches that one shard has sent and another has not credited.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Backlog {
    pub source: ShardId,
    pub destination: ShardId,
    pub batches: u64,
    /// Of those.
    pub overdue: u64,
}

impl Backlog {
    /// Of several accounts of a shard, the furthest counts. A shard with none is left out.
    pub fn among<'a>(accounts: impl IntoIterator<Item = &'a Batches>) -> Vec<Self> {
        let mut furthest = BTreeMap::<_, Batches>::new();
        for account in accounts {
            let known = furthest.entry(account.shard).or_insert_with(|| account.clone());
            for (known, new) in [
                (&mut known.sent, &account.sent),
                (&mut known.due, &account.due),
                (&mut known.credited, &account.credited),
            ] {
                known.iter_mut().zip(new).for_each(|(known, new)| *known = *new.max(known));
            }
        }
        let between = |from: &Batches, to: &Batches| {
            let (source, destination) = (from.shard, to.shard);
            let credited = *to.credited.get(source.index())?;
            let open = |all: &[u64]| Some(all.get(destination.index())?.saturating_sub(credited));
            let (batches, overdue) = (open(&from.sent)?, open(&from.due)?);
            (batches > 0).then_some(Self { source, destination, batches, overdue })
        };
        let all = || furthest.values();
        all().flat_map(|from| all().filter_map(move |to| between(from, to))).collect()
    }
}

/// What one shard had sent with each of its recent blocks, and with the last one before those.
#[derive(Clone, Default)]
pub struct Sendings(VecDeque<(Duration, Vec<u64>)>);

impl Sendings {
    pub fn note(&mut self, now: Duration, header: &Header, timing: &Timing) {
        self.0.push_back((now, header.sent.clone()));
        while self.0.get(1).is_some_and(|(at, _)| *at + patience(timing) <= now) {
            self.0.pop_front();
        }
    }

    pub fn batches(&self, now: Duration, head: &Header, timing: &Timing) -> Batches {
        let due = self.0.iter().rfind(|(at, _)| *at + patience(timing) <= now);
        Batches {
            shard: head.shard,
            sent: head.sent.clone(),
            due: due.map_or_else(|| vec![0; head.sent.len()], |(_, sent)| sent.clone()),
            credited: head.credited.clone(),
        }
    }
}
