//! Checked transfers that wait for a block.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use rustc_hash::FxSeededState;
use spchain_proto::{Account, Address, CheckedTransfer, ShortId, State, Transfer};

/// A transfer that no block has taken for this long, and that the next could not take either, goes.
/// Clients send again what they still want.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Pool {
    entries: HashMap<ShortId, Entry, FxSeededState>,
    capacity: usize,
    arrivals: u64,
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

impl Pool {
    pub fn new(capacity: usize, seed: usize) -> Self {
        let entries = HashMap::with_hasher(FxSeededState::with_seed(seed));
        Self { entries, capacity, arrivals: 0 }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, id: &ShortId) -> Option<&Transfer> {
        self.entries.get(id).map(|entry| &*entry.transfer)
    }

    /// A full pool takes nothing.
    pub fn insert(&mut self, transfer: CheckedTransfer, now: Duration) {
        if self.entries.len() >= self.capacity {
            return;
        }
        self.arrivals = (self.arrivals + 1).max((now.as_millis() as u64) << 20);
        let arrival = self.arrivals;
        self.entries.entry(transfer.short_id()).or_insert(Entry { transfer, arrival });
    }

    /// Takes over those of another pool's transfers that are still to come.
    pub fn salvage(&mut self, other: Self, state: &State) {
        let open = |one: &Transfer| one.nonce >= state.account(&one.sender()).nonce;
        self.entries.extend(other.entries.into_iter().filter(|(_, entry)| open(&entry.transfer)));
        self.arrivals = other.arrivals;
    }

    pub fn remove(&mut self, transfers: &[Transfer]) {
        // Dropping an entry is an atomic operation, which would keep the look-ups from overlapping.
        let removed = transfers.iter().filter_map(|one| self.entries.remove(&one.short_id()));
        drop(Vec::from_iter(removed));
    }

    /// Drops transfers whose nonce is used, and those that have been stuck for too long.
    pub fn sweep(&mut self, state: &State, now: Duration) {
        self.entries.retain(|_, entry| {
            let (transfer, account) = (&entry.transfer, state.account(&entry.transfer.sender()));
            let ready = transfer.nonce == account.nonce && transfer.amount <= account.balance;
            transfer.nonce >= account.nonce && (ready || now < entry.arrived() + PATIENCE)
        });
    }

    /// Drops all transfers that no block can take yet, if they alone fill half of a pool that turns
    /// every client away. Else they would keep out the very transfers that they wait for.
    pub fn unclog(&mut self, state: &State) {
        let half = self.capacity / 2;
        if self.len() < half + half / 2 {
            return;
        }
        let mut applicable = Vec::new();
        self.pack(state, &mut applicable, (usize::MAX, Duration::MAX), |_| true);
        if self.len() - applicable.len() >= half {
            let keep: HashSet<_> = applicable.iter().map(Transfer::short_id).collect();
            self.entries.retain(|id, _| keep.contains(id));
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
        let mut senders: HashMap<Address, Account> = HashMap::new();
        // Says whether the transfer applies now, and if not, whether it may later.
        let mut spend = |transfer: &Transfer| {
            let sender = transfer.sender();
            let account = senders.entry(sender).or_insert_with(|| state.account(&sender));
            if transfer.nonce != account.nonce || transfer.amount > account.balance {
                return Err(transfer.nonce > account.nonce);
            }
            *account =
                Account { balance: account.balance - transfer.amount, nonce: account.nonce + 1 };
            Ok(())
        };
        chosen.retain(|transfer| allowed(transfer) && spend(transfer).is_ok());
        if chosen.len() >= limit {
            return;
        }

        let mut queue: Vec<_> =
            self.entries.values().filter(|one| one.arrived() <= latest).collect();
        queue.sort_unstable_by_key(|entry| entry.arrival);
        let mut parked: BTreeMap<(Address, u64), &Transfer> = BTreeMap::new();
        for entry in queue.into_iter().filter(|entry| allowed(&entry.transfer)) {
            let mut next = Some(&*entry.transfer);
            while let Some(transfer) = next.take() {
                if chosen.len() >= limit {
                    return;
                }
                match spend(transfer) {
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
