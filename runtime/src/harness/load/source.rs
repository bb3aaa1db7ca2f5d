//! Where new transfers come from, and how many of them the rate allows.

use std::time::Duration;

use spchain_proto::{Address, Hash, ShardId};

use super::{LoadConfig, Rate};
use crate::testnet::Accounts;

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
    /// Transfers that the rate called for, and for which there was no room or no time.
    pub held_back: u64,
    kind: Kind,
}

enum Kind {
    /// By shard: the transfers made, and the pace.
    Synthetic(Vec<(usize, Pace)>),
    Trace(Replay),
}

struct Replay {
    rows: std::iter::Peekable<Rows>,
    /// By account: its rows read so far.
    read: Vec<u64>,
    pace: Pace,
}

/// Turns of a fixed rate that were used or missed.
#[derive(Clone, Copy, Default)]
struct Pace(u64);

impl Pace {
    /// The turns that are open to one of `parts` equal takers. Those older than a second lapse, so
    /// that a stall is not followed by a flood.
    fn open(&mut self, rate: Rate, now: Duration, (part, parts): (u64, u64)) -> (usize, u64) {
        let Rate::PerSecond(rate) = rate else { return (usize::MAX, 0) };
        let due = u128::from(rate).saturating_mul(now.as_micros()) / 1_000_000;
        let due = ((due + u128::from(parts - 1 - part)) / u128::from(parts)).min(1 << 50) as u64;
        let lapsed = due.saturating_sub(self.0).saturating_sub(rate.div_ceil(parts) + 1);
        self.0 += lapsed;
        (due.saturating_sub(self.0) as usize, lapsed)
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
                Kind::Synthetic(vec![Default::default(); accounts.shards() as usize])
            }
            Source::Trace(rows) => {
                let (rows, read) = (rows.peekable(), nonces.clone());
                Kind::Trace(Replay { rows, read, pace: Pace::default() })
            }
        };
        Self { nonces, held_back: 0, kind }
    }

    pub fn is_trace(&self) -> bool {
        matches!(self.kind, Kind::Trace(_))
    }

    /// Adds new transfers to `drafts`, by shard. Returns whether the source has more.
    pub fn draw(
        &mut self,
        (config, accounts): (&LoadConfig, &Accounts),
        now: Duration,
        mut room: Room,
        drafts: &mut [Vec<Draft>],
    ) -> Result<bool, String> {
        let shards = drafts.len();
        match &mut self.kind {
            Kind::Synthetic(lanes) => {
                // A leader packs ahead only from senders that are not in the block being voted
                // on. So each sends a run, long enough that it has one turn in a full window.
                let senders = (accounts.count() / shards).max(1);
                let run = (4 * config.block_transfers).div_ceil(senders);
                let mut turns: Vec<_> = (0..shards).collect();
                turns.sort_by_key(|shard| lanes[*shard].0);
                for (served, shard) in turns.into_iter().enumerate() {
                    let (made, pace) = &mut lanes[shard];
                    let (open, lapsed) = pace.open(config.rate, now, (shard as u64, shards as u64));
                    let count =
                        open.min(room.by_shard[shard]).min(room.total.div_ceil(shards - served));
                    for turn in *made..*made + count {
                        let sender = (turn / run % senders * shards + shard) % accounts.count();
                        let nonce = self.nonces[sender];
                        self.nonces[sender] = nonce.saturating_add(1);
                        drafts[shard].push(synthetic(config.seed, sender, nonce, accounts.count()));
                    }
                    *made += count;
                    pace.0 += count as u64;
                    room.total -= count;
                    self.held_back += lapsed;
                }
                Ok(true)
            }
            Kind::Trace(Replay { rows, read, pace }) => {
                let (open, lapsed) = pace.open(config.rate, now, (0, 1));
                let mut open = open.min(room.total);
                self.held_back += lapsed;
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
                        drafts.push(Draft { sender, recipient, amount, nonce });
                        open -= 1;
                        pace.0 += 1;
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
