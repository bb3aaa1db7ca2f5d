//! One shard's transfers that wait for their debit: how many there may be, and when to send one
//! again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use spchain_proto::{Address, ShortId, Transfer};

use super::window::Window;
use super::{BlockReport, LoadConfig};

const LEAST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Bounds the wait for a transfer that looks lost: an outage's latencies say nothing about it.
const TIMEOUT_GROWTH: u32 = 8;
/// So many blocks with room to spare, and a transfer that none took is taken to be lost.
const BLOCKS_TO_NOTICE: u64 = 3;

pub(super) struct Lane {
    /// By the order of first submission, which is also each sender's nonce order.
    waiting: BTreeMap<u64, Flight>,
    next_number: u64,
    /// When those fell due that are handed out for signing, and not yet sent.
    pub signing: VecDeque<Duration>,
    /// Turned away or lost.
    again: BTreeSet<u64>,
    window: Window,
    paused_until: Duration,
    pause: Duration,
    next_resend: Duration,
    next_scan: Duration,
    /// The smoothed time from the first attempt to the debit.
    latency: Option<Duration>,
    /// When the youngest of the debited transfers was first sent.
    overtaken_before: Duration,
    debited_at: Duration,
    roomy_blocks: u64,
}

struct Flight {
    transfer: Transfer,
    attempts: u32,
    timeouts: u32,
    sent_at: Duration,
    roomy_blocks_then: u64,
    nonce_used: bool,
}

impl Lane {
    pub fn new(config: &LoadConfig) -> Self {
        let zero = Duration::ZERO;
        Self {
            waiting: BTreeMap::new(),
            next_number: 0,
            signing: VecDeque::new(),
            again: BTreeSet::new(),
            window: Window::new(config),
            paused_until: zero,
            pause: LEAST_PAUSE,
            next_resend: zero,
            next_scan: zero,
            latency: None,
            overtaken_before: zero,
            debited_at: zero,
            roomy_blocks: 0,
        }
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn climbed_at(&self) -> Option<Duration> {
        self.window.climbed_at
    }

    /// How many new transfers may go out. None do while old ones wait for another attempt.
    pub fn room(&mut self, now: Duration) -> usize {
        let room = self.window.room(self.waiting.len() + self.signing.len());
        if now < self.paused_until || !self.again.is_empty() { 0 } else { room }
    }

    /// Returns the number by which the lane knows the transfer.
    pub fn add(&mut self, transfer: Transfer, now: Duration) -> u64 {
        let flight = Flight {
            transfer,
            attempts: 1,
            timeouts: 0,
            sent_at: now,
            roomy_blocks_then: self.roomy_blocks,
            nonce_used: false,
        };
        self.next_number += 1;
        self.waiting.insert(self.next_number, flight);
        self.next_number
    }

    /// Returns the transfer's sender.
    pub fn remove(&mut self, number: u64) -> Option<Address> {
        self.again.remove(&number);
        self.waiting.remove(&number).map(|flight| flight.transfer.sender())
    }

    pub fn accepted(&mut self, now: Duration) {
        if now >= self.paused_until {
            self.pause = LEAST_PAUSE;
        }
    }

    /// All refusals within one pause count as one.
    pub fn turned_away(&mut self, number: u64, now: Duration) {
        if !self.waiting.contains_key(&number) {
            return;
        }
        if now >= self.paused_until {
            self.paused_until = now + self.pause;
            self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        }
        self.again.insert(number);
    }

    /// The window falls to what the pool did take, so that few are refused the next time.
    pub fn busy(&mut self, number: u64, now: Duration) {
        self.turned_away(number, now);
        self.window.cut_to(self.waiting.len() - self.again.len());
    }

    pub fn nonce_used(&mut self, number: u64, now: Duration) {
        if let Some(flight) = self.waiting.get_mut(&number).filter(|flight| !flight.nonce_used) {
            (flight.nonce_used, flight.sent_at) = (true, now);
            flight.roomy_blocks_then = self.roomy_blocks;
            self.again.remove(&number);
        }
    }

    /// Takes in a final block of this shard, and when the workload's transfers in it were first
    /// sent, on average and at the latest.
    pub fn block(
        &mut self,
        config: &LoadConfig,
        now: Duration,
        block: &BlockReport,
        sent: Option<(Duration, Duration)>,
    ) {
        self.roomy_blocks += u64::from(block.debited.len() < config.block_transfers);
        self.window.block(now, block);
        // Empty blocks for a while show that nothing queues. Without this the estimate would keep
        // an outage's latencies, since lost transfers give no new sample.
        if !block.debited.is_empty() {
            self.debited_at = now;
        } else if now >= self.debited_at + config.least_timeout {
            self.latency = self.latency.map(|latency| latency / 2);
        }
        let Some((mean_sent_at, last_sent_at)) = sent else { return };
        let sample = now.saturating_sub(mean_sent_at);
        self.latency = Some(self.latency.map_or(sample, |latency| (latency * 3 + sample) / 4));
        self.overtaken_before = self.overtaken_before.max(last_sent_at);
        self.window.steer(config, now, last_sent_at, sample);
    }

    /// Marks overdue transfers for another attempt, and returns those whose nonce was used long
    /// ago by something that no reported block holds.
    ///
    /// A late transfer is most often just queued. So it goes again after one time-out only if
    /// blocks have passed it over, and else after four; each repeat doubles its wait.
    pub fn scan(&mut self, config: &LoadConfig, now: Duration) -> Vec<ShortId> {
        if now < self.next_scan {
            return Vec::new();
        }
        let least = config.least_timeout;
        let unbounded = self.latency.map_or(least * 2, |latency| least.max(latency * 2));
        let timeout = unbounded.min(least * TIMEOUT_GROWTH);
        self.next_scan = now + least / 4;
        let mut displaced = Vec::new();
        for (number, flight) in &mut self.waiting {
            let passed_over = self.roomy_blocks >= flight.roomy_blocks_then + BLOCKS_TO_NOTICE
                || self.overtaken_before > flight.sent_at + timeout / 2;
            let patience = if passed_over { timeout } else { unbounded * 4 };
            let patience = patience * (1 << flight.timeouts.min(2));
            if now < flight.sent_at + patience {
                continue;
            }
            if flight.nonce_used {
                displaced.extend(passed_over.then(|| flight.transfer.short_id()));
            } else if self.again.len() < config.block_transfers && self.again.insert(*number) {
                flight.timeouts += 1;
            }
        }
        displaced
    }

    /// The oldest transfers that need another attempt, a part of a block at a time, with the
    /// highest count of earlier attempts among them.
    pub fn resend(
        &mut self,
        config: &LoadConfig,
        now: Duration,
        limit: usize,
    ) -> Option<(u32, Vec<Transfer>)> {
        if now < self.paused_until.max(self.next_resend) {
            return None;
        }
        let limit = limit.min(config.block_transfers.div_ceil(4).max(64));
        let (mut attempt, mut transfers) = (0, Vec::new());
        for number in std::iter::from_fn(|| self.again.pop_first()).take(limit) {
            let Some(flight) = self.waiting.get_mut(&number) else { continue };
            attempt = attempt.max(flight.attempts);
            flight.attempts = flight.attempts.saturating_add(1);
            (flight.sent_at, flight.roomy_blocks_then) = (now, self.roomy_blocks);
            transfers.push(flight.transfer.clone());
        }
        if transfers.is_empty() {
            return None;
        }
        self.next_resend = now + LEAST_PAUSE;
        Some((attempt, transfers))
    }
}
