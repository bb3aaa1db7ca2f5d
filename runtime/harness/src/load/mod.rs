//! The workload: a client of the cluster, as a state machine with no I/O and no clock.
//!
//! Its driver calls [`Workload::poll`] every 10 to 100 ms and sends what comes out, then hands in
//! the answers and every final block. Each `now` counts from the start of the load.

mod config;
mod exchange;
mod lane;
mod meter;
mod pattern;
mod profile;
mod seen;
mod source;
#[cfg(test)]
pub(crate) mod tests;
mod window;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub use config::LoadConfig;
pub use exchange::{Answer, Order, Submission};
use exchange::{Content, Signer};
use lane::Lane;
use meter::Meter;
pub use pattern::{Pattern, RateShape};
pub(crate) use profile::Profile;
use rustc_hash::FxHashMap;
use seen::Seen;
use source::{Draft, Feed, Room};
pub use source::{Source, TraceRow};
use spchain_proto::{Address, Hash, Height, ShardId, ShortId, Transfer, wire};
use spchain_runtime_core::testnet::Accounts;

pub use super::figures::{BlockReport, Counts, Quantiles, Rate, Span};
use crate::timeline::{Completion, Timeline};

/// Credits take about as long again as debits, and longer at an epoch's end. Past so many windows
/// of open transfers, some destination is down and the load waits.
const OPEN_WINDOWS: usize = 3;

/// A transfer that was offered and is not completed.
struct Open {
    due_at: Duration,
    first_sent_at: Duration,
    source: ShardId,
    destination: ShardId,
    /// Its number in the source's lane, until it is debited.
    number: Option<u64>,
    accepted: bool,
}

pub struct Workload {
    config: LoadConfig,
    signer: Arc<Signer>,
    feed: Feed,
    lanes: Vec<Lane>,
    seen: Vec<Seen>,
    open: FxHashMap<ShortId, Open>,
    counts: Counts,
    resumed: bool,
    ended_at: Option<Duration>,
    last_progress_at: Duration,
    failure: Option<String>,
    has_run_out: bool,
    refused: bool,
    pub(crate) meter: Meter,
    pub(crate) timeline: Timeline,
}

impl Workload {
    pub fn new(
        config: LoadConfig,
        accounts: Arc<Accounts>,
        source: Source,
        timeline: Timeline,
    ) -> Self {
        let shards = accounts.shards();
        let mut signer = Signer { accounts, chain: config.chain, payload: Bytes::new() };
        signer.payload = padding(&signer, config.transfer_bytes);
        Self {
            feed: Feed::new(source, &signer.accounts),
            signer: Arc::new(signer),
            lanes: (0..shards).map(|_| Lane::new(&config)).collect(),
            seen: vec![Seen::default(); shards as usize],
            open: FxHashMap::default(),
            counts: Counts::default(),
            resumed: false,
            ended_at: None,
            last_progress_at: Duration::ZERO,
            failure: None,
            has_run_out: false,
            refused: false,
            meter: Meter::new(shards),
            timeline,
            config,
        }
    }

    /// Call it before the first transfer is offered.
    pub fn follow(&mut self, pattern: &Pattern) {
        self.feed.follow(pattern);
        if let Some((end, transfers)) = pattern.due.last() {
            self.config.rate =
                Rate::PerSecond((*transfers as f64 / end.as_secs_f64().max(1.0)).ceil() as u64);
            self.lanes.iter_mut().for_each(|lane| *lane = Lane::new(&self.config));
            self.timeline.set_rate(self.config.rate);
        }
    }

    /// Continues a chain; call it before anything else. The heights must be read before the
    /// nonces, so that no transfer of this run is final in a block that is never reported.
    pub fn resume(&mut self, heights: &[Height], mut nonce: impl FnMut(&Address) -> u64) {
        self.resumed = true;
        self.feed.nonces = self.signer.accounts.addresses().map(|one| nonce(&one)).collect();
        self.seen.iter_mut().zip(heights).for_each(|(seen, height)| seen.through = height.0);
        self.timeline.resume(heights);
    }

    /// [`Self::due`], [`Order::sign`] and [`Self::sent`] in one step.
    pub fn poll(&mut self, now: Duration, limit: usize) -> Vec<Submission> {
        let submissions: Vec<_> = self.due(now, limit).into_iter().map(Order::sign).collect();
        submissions.iter().for_each(|submission| self.sent(now, submission));
        submissions
    }

    /// What to send now: at most `limit` transfers, repeats first.
    pub fn due(&mut self, now: Duration, mut limit: usize) -> Vec<Order> {
        let mut orders = Vec::new();
        for shard in ShardId::all(self.lanes.len() as u32) {
            for id in self.lanes[shard.index()].scan(&self.config, now) {
                self.supersede(shard, id);
            }
            let again = self.lanes[shard.index()].resend(&self.config, now, limit);
            if let Some((attempt, transfers)) = again {
                limit -= transfers.len();
                self.counts.resubmitted += transfers.len() as u64;
                orders.push(Order { shard, content: Content::Again { attempt, transfers } });
            }
        }
        if self.is_offering() {
            for (shard, drafts) in (0..).map(ShardId).zip(self.draw(now, limit)) {
                if !drafts.is_empty() {
                    let (drafts, due): (_, Vec<_>) = drafts.into_iter().unzip();
                    self.lanes[shard.index()].signing.extend(due);
                    let content = Content::New { signer: self.signer.clone(), drafts };
                    orders.push(Order { shard, content });
                }
            }
        }
        self.timeline.load(now, self.counts(), self.ended_at);
        if self.is_offering() {
            let lanes = self.lanes.iter().enumerate();
            self.timeline.queues(
                now,
                lanes.map(|(shard, lane)| lane.waiting() as u64 + self.feed.backlog(shard)),
            );
        }
        orders
    }

    fn draw(&mut self, now: Duration, limit: usize) -> Vec<Vec<(Draft, Duration)>> {
        let until = self.config.duration.map_or(now, |duration| duration.min(now));
        let open_limit = OPEN_WINDOWS * self.config.window_limit() * self.lanes.len();
        let room = Room {
            by_shard: self.lanes.iter_mut().map(|lane| lane.room(now)).collect(),
            total: limit.min(open_limit.saturating_sub(self.outstanding())),
        };
        let mut drafts: Vec<_> = self.lanes.iter().map(|_| Vec::new()).collect();
        let drawn = self.feed.draw((&self.config, &self.signer.accounts), until, room, &mut drafts);
        if drawn != Ok(true) || Some(until) == self.config.duration {
            self.stop(until);
        }
        self.has_run_out = drawn == Ok(false);
        self.failure = drawn.err();
        drafts
    }

    /// Call this once for each signed order, as it leaves.
    pub fn sent(&mut self, now: Duration, submission: &Submission) {
        if submission.attempt > 0 {
            return;
        }
        let (source, shards) = (submission.shard, self.lanes.len() as u32);
        let lane = &mut self.lanes[source.index()];
        self.counts.offered += submission.transfers.len() as u64;
        self.timeline.offered(source, submission.transfers.len() as u64);
        for transfer in &submission.transfers {
            let number = Some(lane.add(transfer.clone(), now));
            let destination = transfer.recipient.shard(shards);
            let due_at = lane.signing.pop_front().unwrap_or(now);
            let open =
                Open { due_at, first_sent_at: now, source, destination, number, accepted: false };
            self.open.insert(transfer.short_id(), open);
        }
    }

    /// Answers may come late, twice or never.
    pub fn answered(&mut self, now: Duration, transfer: Hash, answer: Answer) {
        let Some(open) = self.open.get_mut(&ShortId::of(&transfer)) else { return };
        let Some(number) = open.number else { return };
        let lane = &mut self.lanes[open.source.index()];
        match answer {
            Answer::Accepted => {
                self.counts.accepted += u64::from(!std::mem::replace(&mut open.accepted, true));
                lane.accepted(now);
            }
            Answer::Busy => {
                self.counts.busy += 1;
                lane.busy(number, now);
            }
            Answer::Unreachable => lane.turned_away(number, now),
            Answer::NonceUsed => lane.nonce_used(number, now),
            Answer::Invalid(reason) => {
                self.failure.get_or_insert(format!("a host refused transfer {transfer}: {reason}"));
                self.refused = true;
                self.stop(now);
            }
        }
    }

    /// Takes in a final block, in any order. Returns whether it was new.
    pub fn observe(&mut self, now: Duration, block: &BlockReport) -> bool {
        let shard = block.shard.index();
        if !self.seen.get_mut(shard).is_some_and(|seen| seen.insert(block.height.0)) {
            return false;
        }
        let (mut sum, mut latest, mut count) = (Duration::ZERO, Duration::ZERO, 0);
        for sent_at in block.debited.iter().filter_map(|id| self.debit(now, id)) {
            (sum, latest, count) = (sum + sent_at, latest.max(sent_at), count + 1);
        }
        let sent = (count > 0).then(|| (sum / count, latest));
        self.lanes[shard].block(&self.config, now, block, sent);

        let completions: Vec<_> =
            block.credited.iter().filter_map(|id| self.credit(now, id)).collect();
        if count > 0 || !completions.is_empty() {
            self.last_progress_at = now;
        }
        if count > 0 && !self.is_offering() {
            self.meter.draining(block.shard, block.debited.len() >= self.config.block_transfers);
        }
        self.meter.block(now, block.shard, completions.len() as u64);
        self.timeline.block(now, block, &completions);
        self.timeline.load(now, self.counts(), self.ended_at);
        true
    }

    /// Returns when the transfer was first sent, if this debit is news.
    fn debit(&mut self, now: Duration, id: &ShortId) -> Option<Duration> {
        let open = self.open.get_mut(id)?;
        self.feed.release(self.lanes[open.source.index()].remove(open.number.take()?));
        self.counts.accepted += u64::from(!std::mem::replace(&mut open.accepted, true));
        self.meter.debit(now.saturating_sub(open.due_at), self.ended_at.is_some());
        Some(open.first_sent_at)
    }

    /// A credit proves the debit, which may not have been reported yet.
    fn credit(&mut self, now: Duration, id: &ShortId) -> Option<Completion> {
        self.debit(now, id);
        let open = self.open.remove(id)?;
        let latency = now.saturating_sub(open.due_at);
        self.counts.completed += 1;
        self.counts.cross_shard += u64::from(open.source != open.destination);
        self.meter.completed.record(latency);
        Some(Completion { source: open.source, latency })
    }

    /// Gives up a transfer whose nonce is used. On a new chain nobody else can have used it, and
    /// behind a gap its block may yet be reported: then it stays open, and a loss shows.
    fn supersede(&mut self, shard: ShardId, id: ShortId) {
        if self.resumed
            && !self.seen[shard.index()].has_gap()
            && let Some(Open { number: Some(number), accepted, .. }) = self.open.remove(&id)
        {
            self.feed.release(self.lanes[shard.index()].remove(number));
            self.counts.accepted -= u64::from(accepted);
            self.counts.superseded += 1;
        }
    }

    /// Offers nothing new from now on. Open transfers are still sent again.
    pub fn stop(&mut self, now: Duration) {
        self.ended_at.get_or_insert(now);
    }

    pub fn is_offering(&self) -> bool {
        self.ended_at.is_none()
    }

    /// The load has ended, and there is nothing left to wait for.
    pub fn is_drained(&self) -> bool {
        self.refused || (!self.is_offering() && self.outstanding() == 0)
    }

    /// Transfers handed out and not completed, accepted or not.
    pub fn outstanding(&self) -> usize {
        self.open.len() + self.lanes.iter().map(|lane| lane.signing.len()).sum::<usize>()
    }

    pub fn load_ended_at(&self) -> Option<Duration> {
        self.ended_at
    }

    /// When one of the workload's transfers was last debited or credited.
    pub fn last_progress_at(&self) -> Duration {
        self.last_progress_at
    }

    /// The lowest height of a shard that has not been reported.
    pub fn next_height(&self, shard: ShardId) -> Height {
        Height(self.seen.get(shard.index()).map_or(0, |seen| seen.through)).next()
    }

    pub fn counts(&self) -> Counts {
        let pending = self.counts.accepted - self.counts.completed;
        Counts { pending, held_back: self.feed.held_back, ..self.counts }
    }

    /// Why the load broke off: an unreadable trace, or a transfer that a host called invalid.
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// By shard: the transfers that wait for its next step, be it the debit or the credit.
    pub(crate) fn waiting_on(&self) -> Vec<usize> {
        let mut waiting: Vec<_> = self.lanes.iter().map(Lane::waiting).collect();
        let debited = self.open.values().filter(|open| open.number.is_none());
        debited.for_each(|open| waiting[open.destination.index()] += 1);
        waiting
    }

    pub(crate) fn block_interval(&self) -> Duration {
        self.config.block_interval
    }

    pub(crate) fn profile(&self) -> Profile {
        self.feed.profile()
    }

    /// Whether the load ended because its trace did.
    pub(crate) fn has_run_out(&self) -> bool {
        self.has_run_out
    }

    /// Whether the closed loop was then still on its way up to what some shard takes.
    pub(crate) fn was_climbing_at(&self, time: Duration) -> bool {
        let climbs: Option<Vec<_>> = self.lanes.iter().map(Lane::climbed_at).collect();
        climbs.is_some_and(|all| all.iter().any(|at| *at > time))
    }
}

/// The payload that brings a synthetic transfer with a small nonce to `transfer_bytes`.
fn padding(bare: &Signer, transfer_bytes: usize) -> Bytes {
    if bare.accounts.count() == 0 {
        return Bytes::new();
    }
    let sample = bare.sign(&[Draft { sender: 0, recipient: 0, amount: 1_000, nonce: 0 }]);
    let missing = transfer_bytes.saturating_sub(wire::encoded_len(&sample[0]));
    // From 128 bytes on, the payload's length takes a second byte.
    let length = missing - usize::from(missing > 128);
    vec![0; length.min(Transfer::MAX_PAYLOAD_BYTES)].into()
}
