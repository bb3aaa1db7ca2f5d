//! Checked transfers that wait for a block.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use rustc_hash::FxSeededState;
use spchain_proto::{Account, Address, Block, CheckedTransfer, Height, ShortId, State, Transfer};

/// A transfer that no block has taken for this long, and that the next could not take either, goes.
/// Clients send again what they still want.
const PATIENCE: Duration = Duration::from_secs(60);
/// Transfers that no block can take keep one part in so many of the mempool.
const STUCK_PARTS: usize = 32;
/// A sender's nonces may run ahead of its account by one part in so many of the mempool.
const SENDER_PARTS: usize = 4;
/// Late copies of final transfers are harmless and few, and a sweep reads all of it.
const SWEEP_INTERVAL: Duration = Duration::from_secs(20);
const CROWDED_SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// A transfer may only be out of order, until so many blocks with room have passed it over.
const PASSED_OVER: usize = 3;

pub(crate) struct Mempool {
    entries: HashMap<ShortId, Entry, FxSeededState>,
    capacity: usize,
    arrivals: u64,
    /// When the last blocks with room to spare became final, the oldest first.
    roomy_at: [Duration; PASSED_OVER],
    /// The senders that lost stuck transfers, each with the nonce at which it stood.
    stuck: HashMap<Address, u64>,
    swept: Duration,
    /// It holds no transfer of the blocks up to this one, but for late copies.
    pruned: Height,
}

struct Entry {
    transfer: CheckedTransfer,
    /// The millisecond of arrival above, a counter in the low 20 bits.
    arrival: u64,
}

impl Entry {
    fn arrived(&self) -> Duration {
        Duration::from_millis(self.arrival >> 20)
    }
}

impl Mempool {
    pub fn new(capacity: usize, seed: usize, pruned: Height) -> Self {
        let entries = HashMap::with_hasher(FxSeededState::with_seed(seed));
        let (arrivals, roomy_at, stuck, swept) = Default::default();
        Self { entries, capacity, arrivals, roomy_at, stuck, swept, pruned }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, id: &ShortId) -> Option<&Transfer> {
        self.entries.get(id).map(|entry| &*entry.transfer)
    }

    /// Whether a transfer would take more than its sender's share, or join others that are stuck.
    pub fn is_closed_to(&self, transfer: &Transfer, account: Account) -> bool {
        let ahead = transfer.nonce.saturating_sub(account.nonce);
        let waits = ahead > 0 || transfer.amount > account.balance;
        ahead > (self.capacity / SENDER_PARTS) as u64
            || (waits && self.stuck.get(&transfer.sender()) == Some(&account.nonce))
    }

    /// A full mempool takes nothing.
    pub fn insert(&mut self, transfer: CheckedTransfer, now: Duration) {
        if self.entries.len() >= self.capacity {
            return;
        }
        self.arrivals = (self.arrivals + 1).max((now.as_millis() as u64) << 20);
        let arrival = self.arrivals;
        self.entries.entry(transfer.short_id()).or_insert(Entry { transfer, arrival });
    }

    /// After a panic during a change: takes in again, one by one, the transfers that are still to come.
    pub(super) fn salvage(&mut self, state: &State) {
        let open = |one: &Transfer| one.nonce >= state.account(&one.sender()).nonce;
        let torn = Vec::from_iter(self.entries.drain());
        self.entries.extend(torn.into_iter().filter(|(_, entry)| open(&entry.transfer)));
        self.stuck.clear();
    }

    /// For a final block, or else a snapshot. `state` is the ledger's now.
    pub fn prune(&mut self, block: Option<&Block>, full: usize, state: &State, now: Duration) {
        // After a gap, news of a block was lost with a router's mail.
        match block.filter(|block| block.header().height <= self.pruned.next()) {
            Some(block) => {
                self.pruned = self.pruned.max(block.header().height);
                self.remove(&block.body().transfers);
                if block.body().transfers.len() < full {
                    self.unclog(state, now);
                }
            }
            None => {
                self.pruned = state.height();
                self.sweep(state, now);
            }
        }
        let crowded = self.len() >= self.capacity / 2;
        if now >= self.swept + if crowded { CROWDED_SWEEP_INTERVAL } else { SWEEP_INTERVAL } {
            self.swept = now;
            self.sweep(state, now);
        }
    }

    fn remove(&mut self, transfers: &[Transfer]) {
        // Dropping an entry is an atomic operation, which would keep the look-ups from overlapping.
        let removed = transfers.iter().filter_map(|one| self.entries.remove(&one.short_id()));
        drop(Vec::from_iter(removed));
    }

    /// Drops transfers whose nonce is used, and those that have been stuck for too long.
    fn sweep(&mut self, state: &State, now: Duration) {
        self.entries.retain(|_, entry| {
            let (transfer, account) = (&entry.transfer, state.account(&entry.transfer.sender()));
            let ready = transfer.nonce == account.nonce && transfer.amount <= account.balance;
            transfer.nonce >= account.nonce && (ready || now < entry.arrived() + PATIENCE)
        });
    }

    /// For each final block with room to spare. Cuts the transfers that no block can take down to
    /// their share. Those nearest to their sender's nonce stay, so a long queue goes before short ones.
    fn unclog(&mut self, state: &State, now: Duration) {
        self.roomy_at.rotate_left(1);
        let passed_over = std::mem::replace(&mut self.roomy_at[PASSED_OVER - 1], now);
        let (share, is_old) =
            (self.capacity / STUCK_PARTS, |entry: &&Entry| entry.arrived() < passed_over);
        if self.len() <= share || self.entries.values().filter(is_old).count() <= share {
            return;
        }
        let mut applicable = Vec::new();
        self.pack(state, &mut applicable, (usize::MAX, Duration::MAX), |_| true);
        let applicable: HashSet<_> = applicable.iter().map(Transfer::short_id).collect();
        let rank = |entry: &Entry| {
            let (transfer, sender) = (&entry.transfer, entry.transfer.sender());
            let next = state.account(&sender).nonce;
            // A used nonce wraps round to the far end.
            (transfer.nonce.wrapping_sub(next), Reverse(entry.arrival), transfer.short_id(), sender)
        };
        let old = self.entries.values().filter(is_old);
        let mut stuck: Vec<_> =
            old.filter(|one| !applicable.contains(&one.transfer.short_id())).map(rank).collect();
        stuck.sort_unstable();
        if self.stuck.len() > self.capacity {
            self.stuck.clear();
        }
        for (_, _, id, sender) in stuck.into_iter().skip(share) {
            let next = state.account(&sender).nonce;
            if self.entries.remove(&id).is_some_and(|entry| entry.transfer.nonce >= next) {
                self.stuck.insert(sender, next);
            }
        }
    }

    /// Adds to `chosen`, oldest first and up to `limit`, transfers that arrived by `latest`, that
    /// `allowed` lets through, and that apply to `state` in that order.
    pub fn pack(
        &self,
        state: &State,
        chosen: &mut Vec<Transfer>,
        (limit, latest): (usize, Duration),
        allowed: impl Fn(&Transfer) -> bool,
    ) {
        let mut senders = HashMap::<_, _>::from_iter(state.senders_of(&*chosen));
        // Says whether the transfer applies now, and if not, whether it may later.
        let spend = |senders: &mut HashMap<Address, Account>, transfer: &Transfer| {
            let sender = transfer.sender();
            let account = senders.entry(sender).or_insert_with(|| state.account(&sender));
            if transfer.nonce != account.nonce || transfer.amount > account.balance {
                return Err(transfer.nonce > account.nonce);
            }
            *account =
                Account { balance: account.balance - transfer.amount, nonce: account.nonce + 1 };
            Ok(())
        };
        chosen.retain(|transfer| allowed(transfer) && spend(&mut senders, transfer).is_ok());
        if chosen.len() >= limit {
            return;
        }

        let mut queue: Vec<_> =
            self.entries.values().filter(|one| one.arrived() <= latest).collect();
        queue.sort_unstable_by_key(|entry| entry.arrival);
        for (sender, account) in
            state.senders_of(queue.iter().take(limit).map(|one| &*one.transfer))
        {
            senders.entry(sender).or_insert(account);
        }
        let mut parked: BTreeMap<(Address, u64), &Transfer> = BTreeMap::new();
        for entry in queue.into_iter().filter(|entry| allowed(&entry.transfer)) {
            let mut next = Some(&*entry.transfer);
            while let Some(transfer) = next.take() {
                if chosen.len() >= limit {
                    return;
                }
                match spend(&mut senders, transfer) {
                    Ok(()) => {
                        chosen.push(transfer.clone());
                        next = parked.remove(&(transfer.sender(), transfer.nonce + 1));
                    }
                    Err(true) => {
                        _ = parked.entry((transfer.sender(), transfer.nonce)).or_insert(transfer)
                    }
                    Err(false) => {}
                }
            }
        }
    }
}
