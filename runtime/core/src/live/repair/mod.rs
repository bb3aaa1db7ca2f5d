//! Fetches what damage has taken from the store, from whichever host holds it.
//!
//! It changes no ledger, and takes nobody's word: a block counts if a later one that the store holds
//! vouches for it, and a snapshot if its block does. One question is open at a time.

mod job;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use job::Job;
use serde::{Deserialize, Serialize};
use spchain_actors::{Host, Store};
use spchain_proto::{
    CertifiedDecision, Epoch, FinalBlock, Height, HostId, Manifest, Part, ShardId, wire,
};

use crate::store::{DiskStore, Lack};
use crate::units::Bandwidth;

/// An answer holds so many blocks at most, since the asker checks a certificate for each on the
/// actors' thread. It stops growing at so many bytes, and holds at least one.
const BLOCKS: u64 = 8;
const ANSWER_BYTES: usize = 1 << 20;
/// What all peers together are sent: at most this, and this share of a link of known speed. Each
/// answer counts as at least so many bytes.
const BYTES_PER_SECOND: f64 = 16e6;
const LINK_SHARE: f64 = 0.25;
const LEAST_BYTES: f64 = 64e3;
/// For an answer. A host of store format 2 gives none. It doubles with each pass, as the link may
/// be slow.
const WAIT: Duration = Duration::from_secs(5);
/// Between two passes. It doubles so many times.
const PAUSE: Duration = Duration::from_secs(2);
const DOUBLINGS: u32 = 5;
/// How often the mender gets a turn while it has something to do.
pub(super) const TURN: Duration = Duration::from_millis(2);
/// How long a host that starts keeps its actors waiting for the first pass.
pub(super) const HOLD: Duration = Duration::from_secs(15);

/// Between two hosts. It concerns none of their nodes.
#[derive(Serialize, Deserialize)]
pub(super) enum Repair {
    Ask(Want),
    Answer(Want, Option<Found>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Want {
    Decision(Epoch),
    /// So many at most, from this height downwards.
    Blocks(ShardId, Height, u64),
    Manifest(ShardId, Height),
    Part(ShardId, Height, u32),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Found {
    Decision(Arc<CertifiedDecision>),
    Blocks(Vec<FinalBlock>),
    Manifest(Arc<Manifest>),
    Part(Arc<Part>),
}

fn look_up(store: &DiskStore, want: Want) -> Option<Found> {
    match want {
        Want::Decision(epoch) => store.decision(epoch).map(Found::Decision),
        Want::Blocks(shard, from, count) => {
            let (mut blocks, mut bytes) = (Vec::new(), 0);
            let mut heights = (1..=from.0).rev().take(count.min(BLOCKS) as usize);
            while bytes < ANSWER_BYTES
                && let Some(block) =
                    heights.next().and_then(|at| store.final_block(shard, Height(at)))
            {
                bytes += wire::encoded_len(&block);
                blocks.push(block);
            }
            (!blocks.is_empty()).then_some(Found::Blocks(blocks))
        }
        Want::Manifest(shard, height) => store.manifest_at(shard, height).map(Found::Manifest),
        Want::Part(shard, height, index) => store.part_at(shard, height, index).map(Found::Part),
    }
}

/// Goes through all that the store lacks, again and again while it lacks anything.
#[derive(Default)]
pub(super) struct Mender {
    lacks: VecDeque<Lack>,
    job: Option<Job>,
    /// The peers that have been asked for what the job wants next.
    tried: Vec<HostId>,
    /// What each took for one item of this job when it was last asked. The quickest is asked first.
    paces: BTreeMap<HostId, Duration>,
    /// The open question: whom, what, and since when.
    asked: Option<(HostId, Want, Duration)>,
    /// Those that let a question lapse in this pass.
    quiet: Vec<HostId>,
    /// None before the first pass, and after one that found nothing lacking.
    next_pass: Option<Duration>,
    passes: u32,
    /// The last question of each peer that is not answered yet, and when it last was answered.
    askers: BTreeMap<HostId, (Option<Want>, Duration)>,
    /// No answer leaves before then.
    rests_until: Duration,
    uplink: Option<Bandwidth>,
}

impl Mender {
    pub fn new(uplink: Option<Bandwidth>) -> Self {
        Self { uplink, ..Self::default() }
    }

    fn doubled(&self, time: Duration) -> Duration {
        time * (1 << self.passes.saturating_sub(1).min(DOUBLINGS))
    }

    pub fn begin_pass(&mut self, store: &DiskStore, now: Duration) {
        (self.lacks, self.quiet) = (store.lacks().into(), Vec::new());
        self.passes += 1;
        self.next_pass = (!self.lacks.is_empty()).then_some(now + self.doubled(PAUSE));
    }

    pub fn has_begun(&self) -> bool {
        self.passes > 0
    }

    pub fn is_busy(&self, store: &DiskStore) -> bool {
        self.job.is_some()
            || !self.lacks.is_empty()
            || (self.next_pass.is_some() && store.is_mending())
    }

    /// Whether [`Self::step`] will have something to do even if no message comes.
    pub fn wants_a_turn(&self, store: &DiskStore) -> bool {
        self.is_busy(store) || self.askers.values().any(|(want, _)| want.is_some())
    }

    pub fn receive(
        &mut self,
        from: HostId,
        message: Repair,
        (host, store): (&Host, &DiskStore),
        now: Duration,
    ) {
        match message {
            Repair::Ask(want) => self.askers.entry(from).or_default().0 = Some(want),
            Repair::Answer(want, found) => {
                let asked = self.asked.take_if(|asked| (asked.0, asked.1) == (from, want));
                let (Some((.., since)), Some(job)) = (asked, &mut self.job) else { return };
                let items = found.map_or(0, |found| job.take(found, false, host, store));
                self.paces.insert(from, (now - since).checked_div(items).unwrap_or(Duration::MAX));
                if items > 0 {
                    self.tried.clear();
                }
            }
        }
    }

    /// Returns the messages to send. `peers` gives those that are connected.
    pub fn step(
        &mut self,
        (host, store): (&Host, &DiskStore),
        peers: impl FnOnce() -> Vec<HostId>,
        now: Duration,
    ) -> Vec<(HostId, Repair)> {
        let mut messages = Vec::from_iter(self.answer(store, now));
        if self.next_pass.is_some_and(|due| now >= due) && !self.is_busy(store) {
            self.begin_pass(store, now);
        }
        let wait = self.doubled(WAIT);
        let lapsed = self.asked.take_if(|(.., since)| now >= *since + wait);
        self.quiet.extend(lapsed.map(|(peer, ..)| peer));
        if self.asked.is_none() && self.is_busy(store) && !store.is_mending() {
            messages.extend(self.ask((host, store), peers(), now));
        }
        messages
    }

    /// The peers take turns.
    fn answer(&mut self, store: &DiskStore, now: Duration) -> Option<(HostId, Repair)> {
        let waiting = self.askers.iter_mut().filter(|(_, (want, _))| want.is_some());
        let next = waiting.min_by_key(|(_, (_, answered))| *answered);
        let (peer, (want, answered)) = next.filter(|_| now >= self.rests_until)?;
        let want = want.take()?;
        let answer = Repair::Answer(want, look_up(store, want));
        let bytes = wire::encoded_len(&answer) as f64;
        let link = self.uplink.map_or(f64::MAX, |link| link.bits_per_second as f64 / 8.0);
        let seconds = (bytes.max(LEAST_BYTES) / BYTES_PER_SECOND).max(bytes / (LINK_SHARE * link));
        (*answered, self.rests_until) = (now, now + Duration::from_secs_f64(seconds));
        Some((*peer, answer))
    }

    fn ask(
        &mut self,
        (host, store): (&Host, &DiskStore),
        mut peers: Vec<HostId>,
        now: Duration,
    ) -> Option<(HostId, Repair)> {
        if self.job.is_none() {
            self.job = Job::of(self.lacks.pop_front()?, store);
            (self.tried, self.paces) = Default::default();
        }
        let job = self.job.as_mut()?;
        let want = job.want(host);
        let own = want.filter(|_| self.tried.is_empty()).and_then(|want| look_up(store, want));
        if own.is_some_and(|found| job.take(found, true, host, store) > 0) {
            return None;
        }
        peers.retain(|peer| !self.tried.contains(peer) && !self.quiet.contains(peer));
        let peer = peers.iter().copied().min_by_key(|peer| self.paces.get(peer));
        let question = peer.zip(want);
        job.harvest(question.is_none()).into_iter().for_each(|mend| store.mend(mend));
        let Some((peer, want)) = question else {
            if let (Some(want), 1) = (want, self.passes) {
                tracing::warn!(event = "mend_failed", lacking = ?want);
            }
            self.job = None;
            return None;
        };
        self.tried.push(peer);
        self.asked = Some((peer, want, now));
        Some((peer, Repair::Ask(want)))
    }
}
