//! Where new transfers come from, and how many of them the rate allows.

use std::time::Duration;

use spchain_proto::{Address, Hash, ShardId};

use super::{LoadConfig, Rate};
use crate::testnet::Accounts;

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
    pace: Pace,
}

/// A fixed rate, or one of its equal parts. No turn lapses: one that finds no room waits.
#[derive(Clone, Copy)]
struct Pace {
    part: u64,
    parts: u64,
    used: u64,
    /// The turns up to this one are used, or are counted as held back.
    counted: u64,
}

impl Pace {
    fn new(part: usize, parts: usize) -> Self {
        Self { part: part as u64, parts: parts as u64, used: 0, counted: 0 }
    }

    /// The turns that are open, and how many of them have newly waited too long.
    fn open(&mut self, rate: Rate, now: Duration) -> (usize, u64) {
        let Rate::PerSecond(rate) = rate else { return (usize::MAX, 0) };
        let due = |time: Duration| {
            let all = (u128::from(rate).saturating_mul(time.as_micros()) / 1_000_000).min(1 << 50);
            (all as u64 + self.parts - 1 - self.part) / self.parts
        };
        let before = self.counted.max(self.used);
        self.counted = before.max(due(now.saturating_sub(HELD_BACK_AFTER)));
        (due(now).saturating_sub(self.used) as usize, self.counted - before)
    }

    /// Uses an open turn, and returns when it fell due.
    fn take(&mut self, rate: Rate, now: Duration) -> Duration {
        let number = u128::from(self.used * self.parts + self.part + 1);
        self.used += 1;
        match rate {
            Rate::PerSecond(rate) => {
                Duration::from_micros((number * 1_000_000 / u128::from(rate)) as u64)
            }
            Rate::Max => now,
        }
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
                Kind::Trace(Replay { rows, read, pace: Pace::new(0, 1) })
            }
        };
        Self { nonces, held_back: 0, kind }
    }

    pub fn is_trace(&self) -> bool {
        matches!(self.kind, Kind::Trace(_))
    }

    /// Adds new transfers to `drafts`, by shard and each with when it fell due. Returns whether the source has more.
    pub fn draw(
        &mut self,
        (config, accounts): (&LoadConfig, &Accounts),
        now: Duration,
        mut room: Room,
        drafts: &mut [Vec<(Draft, Duration)>],
    ) -> Result<bool, String> {
        let shards = drafts.len();
        match &mut self.kind {
            Kind::Synthetic(lanes) => {
                // A leader packs ahead only from senders that are not in the block being voted
                // on. So each sends a run, long enough that it has one turn in a full window.
                let senders = (accounts.count() / shards).max(1);
                let run = (4 * config.block_transfers).div_ceil(senders);
                let mut turns: Vec<_> = (0..shards).collect();
                turns.sort_by_key(|shard| lanes[*shard].used);
                for (served, shard) in turns.into_iter().enumerate() {
                    let pace = &mut lanes[shard];
                    let (made, (open, late)) = (pace.used as usize, pace.open(config.rate, now));
                    let count =
                        open.min(room.by_shard[shard]).min(room.total.div_ceil(shards - served));
                    for turn in made..made + count {
                        let sender = (turn / run % senders * shards + shard) % accounts.count();
                        let nonce = self.nonces[sender];
                        self.nonces[sender] = nonce.saturating_add(1);
                        let draft = synthetic(config.seed, sender, nonce, accounts.count());
                        drafts[shard].push((draft, pace.take(config.rate, now)));
                    }
                    room.total -= count;
                    self.held_back += late;
                }
                Ok(true)
            }
            Kind::Trace(Replay { rows, read, pace }) => {
                let (open, late) = pace.open(config.rate, now);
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
                        let draft = Draft { sender, recipient, amount, nonce };
                        drafts.push((draft, pace.take(config.rate, now)));
                        open -= 1;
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

/// Amounts all take two bytes on the wire, so that one payload pads every transfer alike.
fn synthetic(seed: u64, sender: usize, nonce: u64, accounts: usize) -> Draft {
    let words = [seed, sender as u64, nonce].map(u64::to_be_bytes);
    let draw = Hash::of_bytes("load", &[words.as_flattened()]).0;
    let (words, _) = draw.as_chunks::<8>();
    let [recipient, amount] = [words[0], words[1]].map(u64::from_be_bytes);
    let recipient = (recipient % accounts as u64) as usize;
    Draft { sender, recipient, amount: u128::from(1_000 + amount % 9_000), nonce }
}
