//! Where new transfers come from, and how many of them the rate allows.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use spchain_proto::{Address, Hash, ShardId};
use spchain_runtime_core::testnet::Accounts;

use super::pattern::Skew;
use super::{LoadConfig, Pattern, Profile, Rate, RateShape};

const HELD_BACK_AFTER: Duration = Duration::from_secs(1);

/// One transfer of a trace, between the trace's own addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceRow {
    pub from: [u8; 20],
    pub to: [u8; 20],
    pub amount: u128,
}

type Rows = Box<dyn Iterator<Item = Result<TraceRow, String>> + Send>;

pub enum Source {
    /// Needs [`Accounts::synthetic`].
    Synthetic,
    /// Needs [`Accounts::for_trace`].
    Trace(Rows),
}

/// A transfer between two of the workload's accounts.
pub(super) struct Draft {
    pub sender: usize,
    pub recipient: usize,
    pub amount: u128,
    pub nonce: u64,
}

/// Both sources make a transfer from its sender and nonce alone. So what an earlier run left in a
/// pool is the very transfer that a resumed run sends.
pub(super) struct Feed {
    /// By account: the nonce of its first transfer in this run, or of its next if synthetic.
    pub nonces: Vec<u64>,
    /// Transfers that the rate called for, and for which there was no room or no time within a second.
    pub held_back: u64,
    kind: Kind,
    schedule: Schedule,
    skew: Option<Skew>,
}

enum Kind {
    /// By shard.
    Synthetic(Vec<Pace>),
    Trace(Replay),
}

struct Replay {
    rows: std::iter::Peekable<Rows>,
    /// By account: its rows read so far.
    read: Vec<u64>,
    /// By sender: its transfers that wait for their debit, if any.
    waiting: FxHashMap<Address, usize>,
    pace: Pace,
}

/// The whole load, or a shard's share of it. No turn lapses: one that finds no room waits.
#[derive(Clone, Copy)]
struct Pace {
    /// It has `share` of every `parts` turns, from the turn `part` on.
    part: u64,
    share: u64,
    parts: u64,
    used: u64,
    /// The turns up to this one are used, or are counted as held back.
    counted: u64,
    /// The turns that were due when it last looked.
    due: u64,
}

/// When the turns of the whole load fall due.
#[derive(Default)]
struct Schedule {
    shape: RateShape,
    due: Arc<[(Duration, u64)]>,
    /// How far into those moments a resumed replay begins.
    start: Duration,
}

impl Schedule {
    /// None: whenever there is room.
    fn due_by(&self, config: &LoadConfig, time: Duration) -> Option<u64> {
        if !self.due.is_empty() {
            return Some(
                self.due[..self.due.partition_point(|(at, _)| *at <= time + self.start)]
                    .last()
                    .map_or(0, |last| last.1),
            );
        }
        let Rate::PerSecond(rate) = config.rate else { return None };
        let micros = self.shape.even_time(time, config.duration).as_micros();
        Some((u128::from(rate).saturating_mul(micros) / 1_000_000).min(1 << 40) as u64)
    }

    /// For a turn that is due by `now`.
    fn time_of(&self, config: &LoadConfig, turn: u64, now: Duration) -> Duration {
        match config.rate {
            _ if !self.due.is_empty() => self
                .due
                .get(self.due.partition_point(|(_, count)| *count < turn))
                .map_or(now, |one| one.0.saturating_sub(self.start)),
            Rate::Max => now,
            Rate::PerSecond(rate) if self.shape == RateShape::Even => {
                Duration::from_micros((u128::from(turn) * 1_000_000 / u128::from(rate)) as u64)
            }
            Rate::PerSecond(_) => {
                let (mut early, mut late) = (Duration::ZERO, now);
                while late - early > Duration::from_micros(100) {
                    let middle = (early + late) / 2;
                    *(if self.due_by(config, middle) < Some(turn) {
                        &mut early
                    } else {
                        &mut late
                    }) = middle;
                }
                late
            }
        }
    }
}

impl Pace {
    fn new(part: usize, parts: usize) -> Self {
        Self { part: part as u64, share: 1, parts: parts as u64, used: 0, counted: 0, due: 0 }
    }

    fn weighted(share: f64) -> Self {
        const PARTS: usize = 1 << 20;
        Self { share: (share * PARTS as f64).round() as u64, ..Self::new(PARTS / 2, PARTS) }
    }

    /// Its part of so many turns of the whole load.
    fn own(&self, all: u64) -> u64 {
        (all * self.share + self.parts - 1 - self.part) / self.parts
    }

    /// Which turn of the whole load its next one is.
    fn next_turn(&self) -> Option<u64> {
        (self.share > 0).then(|| (self.used * self.parts + self.part + 1).div_ceil(self.share))
    }

    /// The turns that are open, and how many of them have newly waited too long.
    fn open(
        &mut self,
        (schedule, config): (&Schedule, &LoadConfig),
        now: Duration,
    ) -> (usize, u64) {
        let Some(all) = schedule.due_by(config, now) else { return (usize::MAX, 0) };
        let overdue =
            now.checked_sub(HELD_BACK_AFTER).and_then(|then| schedule.due_by(config, then));
        let before = self.counted.max(self.used);
        (self.counted, self.due) = (before.max(self.own(overdue.unwrap_or(0))), self.own(all));
        (self.due.saturating_sub(self.used) as usize, self.counted - before)
    }

    /// Uses an open turn, and returns when it fell due.
    fn take(&mut self, (schedule, config): (&Schedule, &LoadConfig), now: Duration) -> Duration {
        let turn = self.next_turn().unwrap_or(0);
        self.used += 1;
        schedule.time_of(config, turn, now)
    }
}

/// What one call to [`Feed::draw`] may make.
pub(super) struct Room {
    pub by_shard: Vec<usize>,
    pub total: usize,
}

impl Feed {
    pub fn new(source: Source, accounts: &Accounts) -> Self {
        let nonces = vec![0; accounts.count()];
        let kind = match source {
            Source::Synthetic => {
                let shards = accounts.shards() as usize;
                Kind::Synthetic((0..shards).map(|shard| Pace::new(shard, shards)).collect())
            }
            Source::Trace(rows) => {
                let (rows, read) = (rows.peekable(), nonces.clone());
                Kind::Trace(Replay {
                    rows,
                    read,
                    waiting: FxHashMap::default(),
                    pace: Pace::new(0, 1),
                })
            }
        };
        Self { nonces, held_back: 0, kind, schedule: Schedule::default(), skew: None }
    }

    pub fn follow(&mut self, pattern: &Pattern) {
        self.schedule =
            Schedule { shape: pattern.shape, due: pattern.due.clone(), start: Duration::ZERO };
        if let Kind::Synthetic(lanes) = &mut self.kind {
            self.skew = Skew::of(pattern, lanes.len(), self.nonces.len());
            if let Some(skew) = &self.skew {
                *lanes = (0..lanes.len()).map(|shard| Pace::weighted(skew.share(shard))).collect();
            }
        }
    }

    pub fn profile(&self) -> Profile {
        if self.schedule.due.is_empty() { Profile::of(self.schedule.shape) } else { Profile::Timed }
    }

    /// A shard's synthetic transfers that are due, and have found no room.
    pub fn backlog(&self, shard: usize) -> u64 {
        let Kind::Synthetic(lanes) = &self.kind else { return 0 };
        lanes[shard].due.saturating_sub(lanes[shard].used)
    }

    /// One of this sender's transfers waits no longer.
    pub fn release(&mut self, sender: Option<Address>) {
        if let (Kind::Trace(replay), Some(sender)) = (&mut self.kind, sender)
            && let Entry::Occupied(mut own) = replay.waiting.entry(sender)
        {
            *own.get_mut() -= 1;
            if *own.get() == 0 {
                own.remove();
            }
        }
    }

    /// A resumed replay at a trace's own times begins at the first row that is still to come.
    fn pass_applied_rows(&mut self, config: &LoadConfig, accounts: &Accounts) {
        let Kind::Trace(Replay { rows, read, pace, .. }) = &mut self.kind else { return };
        if self.schedule.due.is_empty() || pace.used > 0 {
            return;
        }
        while let Some(sender) =
            rows.peek().and_then(|row| accounts.stand_in(&row.as_ref().ok()?.from))
            && read[sender] < self.nonces[sender]
        {
            (read[sender], pace.used) = (read[sender] + 1, pace.used + 1);
            rows.next();
        }
        if pace.used > 0 {
            self.schedule.start = self.schedule.time_of(config, pace.used + 1, Duration::ZERO);
        }
    }

    /// Adds new transfers to `drafts`, by shard and each with when it fell due. Returns whether the source has more.
    pub fn draw(
        &mut self,
        (config, accounts): (&LoadConfig, &Accounts),
        now: Duration,
        mut room: Room,
        drafts: &mut [Vec<(Draft, Duration)>],
    ) -> Result<bool, String> {
        self.pass_applied_rows(config, accounts);
        let (shards, plan, skew) = (drafts.len(), (&self.schedule, config), self.skew.as_ref());
        match &mut self.kind {
            Kind::Synthetic(lanes) => {
                // A leader packs ahead only from senders that are not in the block being voted
                // on. So each sends a run, long enough that it has one turn in a full window.
                let senders = (accounts.count() / shards).max(1);
                let run = (4 * config.block_transfers).div_ceil(senders);
                let mut turns: Vec<_> = (0..shards).collect();
                turns.sort_by_key(|shard| lanes[*shard].used);
                // With no rate, only this keeps the shards to their shares.
                let slowest = lanes.iter().filter_map(Pace::next_turn).min().unwrap_or(0);
                let furthest = (skew.is_some() && config.rate == Rate::Max)
                    .then_some(slowest + (shards * config.block_transfers) as u64);
                for (served, shard) in turns.into_iter().enumerate() {
                    let pace = &mut lanes[shard];
                    let (made, (open, late)) = (pace.used as usize, pace.open(plan, now));
                    let open = furthest
                        .map_or(open, |all| pace.own(all).saturating_sub(pace.used) as usize);
                    let count =
                        open.min(room.by_shard[shard]).min(room.total.div_ceil(shards - served));
                    for turn in made..made + count {
                        let sender = match skew.filter(|skew| skew.has_ranks) {
                            Some(skew) => {
                                let draws =
                                    draws("sender", [config.seed, shard as u64, turn as u64]);
                                skew.account(shard, fraction(draws[0]))
                            }
                            None => (turn / run % senders * shards + shard) % accounts.count(),
                        };
                        let nonce = self.nonces[sender];
                        self.nonces[sender] = nonce.saturating_add(1);
                        let draft = synthetic(config.seed, (sender, nonce), accounts, skew);
                        drafts[shard].push((draft, pace.take(plan, now)));
                    }
                    room.total -= count;
                    self.held_back += late;
                }
                Ok(true)
            }
            Kind::Trace(Replay { rows, read, waiting, pace }) => {
                let (open, late) = pace.open(plan, now);
                let mut open = open.min(room.total);
                self.held_back += late;
                while let Some(row) = rows.peek() {
                    let TraceRow { from, to, amount } = row.clone()?;
                    let (sender, recipient) = (stand_in(accounts, from)?, stand_in(accounts, to)?);
                    let nonce = read[sender];
                    if nonce >= self.nonces[sender] {
                        let ShardId(shard) = Address(from).shard(shards as u32);
                        let drafts = &mut drafts[shard as usize];
                        if open == 0 || drafts.len() >= room.by_shard[shard as usize] {
                            return Ok(true);
                        }
                        let own = waiting.entry(accounts.address(sender)).or_default();
                        if *own >= config.sender_limit() {
                            return Ok(true);
                        }
                        *own += 1;
                        let draft = Draft { sender, recipient, amount, nonce };
                        drafts.push((draft, pace.take(plan, now)));
                        open -= 1;
                    } else if !plan.0.due.is_empty() {
                        (pace.used, open) = (pace.used + 1, open.saturating_sub(1));
                    }
                    read[sender] += 1;
                    rows.next();
                }
                Ok(false)
            }
        }
    }
}

fn stand_in(accounts: &Accounts, label: [u8; 20]) -> Result<usize, String> {
    accounts.stand_in(&label).ok_or_else(|| {
        format!("the trace names 0x{}, which has no account in this genesis", Address(label))
    })
}

fn draws(purpose: &'static str, inputs: [u64; 3]) -> [u64; 4] {
    let hash = Hash::of_bytes(purpose, &[inputs.map(u64::to_be_bytes).as_flattened()]).0;
    std::array::from_fn(|place| u64::from_be_bytes(hash.as_chunks().0[place]))
}

fn fraction(draw: u64) -> f64 {
    (draw >> 11) as f64 / (1_u64 << 53) as f64
}

/// Amounts all take two bytes on the wire, so that one payload pads every transfer alike.
fn synthetic(
    seed: u64,
    (sender, nonce): (usize, u64),
    accounts: &Accounts,
    skew: Option<&Skew>,
) -> Draft {
    let [account, amount, crosses, shard] = draws("load", [seed, sender as u64, nonce]);
    let recipient = match skew {
        Some(skew) => skew.recipient(
            sender % accounts.shards() as usize,
            [crosses, shard, account].map(fraction),
        ),
        None => (account % accounts.count() as u64) as usize,
    };
    Draft { sender, recipient, amount: u128::from(1_000 + amount % 9_000), nonce }
}
