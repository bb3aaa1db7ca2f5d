//! The accounts that a test cluster starts with.

use std::collections::VecDeque;
use std::fmt::Write;
use std::ops::Range;
use std::thread;

use spchain_proto::{AccountKey, Address, EdPublicKey, GenesisAccount, Scheme, ShardId};

use super::Seeds;

/// Funded accounts that the workload never touches.
pub const TEST_ACCOUNTS: u32 = 8;
/// A million ether in wei: no run spends it.
const FUNDS: u128 = 10u128.pow(24);
const WORKLOAD: &str = "testnet/account";
/// Keys are made so many at a time at most, and on all cores if each gets at least the second number.
const KEYS_AT_ONCE: usize = 16_384;
const KEYS_PER_THREAD: u64 = 1024;

/// The key of a test account. Account `index` lives in shard `index % shards`.
pub fn test_account(seeds: Seeds, scheme: Scheme, shards: u32, index: u32) -> AccountKey {
    AccountKey::from_seed(scheme, &test_account_secret(seeds, scheme, shards, index))
}

/// The Ed25519 secret key of [`test_account`], for clients in other languages.
pub fn test_account_secret(seeds: Seeds, scheme: Scheme, shards: u32, index: u32) -> [u8; 32] {
    let shards = shards.max(1);
    (0..u64::from(u32::MAX))
        .map(|attempt| seeds.derive("testnet/test-account", u64::from(index) << 32 | attempt))
        .find(|seed| {
            AccountKey::from_seed(scheme, seed).address().shard(shards).0 == index % shards
        })
        .expect("one of four billion addresses is in the shard")
}

/// The workload's accounts, numbered from 0.
pub struct Accounts {
    seeds: Seeds,
    scheme: Scheme,
    shards: u32,
    entries: Vec<Entry>,
    /// The trace's addresses, sorted, one per entry. Empty for synthetic accounts.
    labels: Vec<[u8; 20]>,
}

/// An expanded key is large, so it is made again for each run of transfers that it signs.
struct Entry {
    public: EdPublicKey,
    balance: u128,
    candidate: u64,
}

fn public_keys(seeds: Seeds, scheme: Scheme, Range { start, end }: Range<u64>) -> Vec<EdPublicKey> {
    let public =
        |candidate| AccountKey::from_seed(scheme, &seeds.derive(WORKLOAD, candidate)).public();
    if end - start < 2 * KEYS_PER_THREAD {
        return (start..end).map(public).collect();
    }
    let cores = thread::available_parallelism().map_or(1, usize::from) as u64;
    let share = (end - start).div_ceil(cores).max(KEYS_PER_THREAD);
    thread::scope(|scope| {
        let make = |first| {
            scope.spawn(move || Vec::from_iter((first..end.min(first + share)).map(public)))
        };
        let threads: Vec<_> = (start..end).step_by(share as usize).map(make).collect();
        threads.into_iter().flat_map(|one| one.join().expect("any seed makes a key")).collect()
    })
}

impl Accounts {
    pub const DEFAULT_PER_SHARD: u32 = 1024;

    /// Account `n` is in shard `n % shards`. `count` is rounded up to the same number in each.
    pub fn synthetic(seeds: Seeds, scheme: Scheme, shards: u32, count: u32) -> Self {
        Self::synthetic_reporting((seeds, scheme, shards), count, &|_| {})
    }

    /// `report` is told now and then how many accounts have their key.
    #[doc(hidden)]
    pub fn synthetic_reporting(
        (seeds, scheme, shards): (Seeds, Scheme, u32),
        count: u32,
        report: &dyn Fn(usize),
    ) -> Self {
        let shards = shards.max(1);
        let rounds = 0..count.div_ceil(shards).max(1);
        let wanted = rounds.flat_map(|_| ShardId::all(shards)).map(|shard| (shard, FUNDS));
        Self::grind((seeds, scheme, shards), wanted.collect(), report)
    }

    /// A stand-in for each distinct address, in that address's shard, funded with what it sends.
    pub fn for_trace(seeds: Seeds, scheme: Scheme, shards: u32, sent: &[([u8; 20], u128)]) -> Self {
        Self::for_trace_reporting((seeds, scheme, shards), sent, &|_| {})
    }

    #[doc(hidden)]
    pub fn for_trace_reporting(
        (seeds, scheme, shards): (Seeds, Scheme, u32),
        sent: &[([u8; 20], u128)],
        report: &dyn Fn(usize),
    ) -> Self {
        let (shards, mut sent) = (shards.max(1), Vec::from_iter(sent));
        sent.sort_unstable();
        let wanted = sent.iter().map(|(label, sum)| (Address(*label).shard(shards), *sum));
        let accounts = Self::grind((seeds, scheme, shards), wanted.collect(), report);
        Self { labels: sent.iter().map(|(label, _)| *label).collect(), ..accounts }
    }

    /// Each candidate key goes to the next account that wants its shard, so that an account costs
    /// about one key and not one per shard.
    fn grind(
        (seeds, scheme, shards): (Seeds, Scheme, u32),
        wanted: Vec<(ShardId, u128)>,
        report: &dyn Fn(usize),
    ) -> Self {
        let (mut places, mut entries) =
            (vec![VecDeque::new(); shards as usize], Vec::with_capacity(wanted.len()));
        for (shard, balance) in wanted {
            places[shard.index()].push_back(entries.len());
            entries.push(Entry { public: EdPublicKey::ZERO, balance, candidate: 0 });
        }
        let (mut missing, mut next) = (entries.len(), 0);
        while missing > 0 {
            let candidates = next..next + missing.min(KEYS_AT_ONCE) as u64;
            next = candidates.end;
            for (candidate, public) in
                candidates.clone().zip(public_keys(seeds, scheme, candidates))
            {
                if let Some(place) = places[Address::of(&public).shard(shards).index()].pop_front()
                {
                    entries[place] = Entry { public, candidate, ..entries[place] };
                    missing -= 1;
                }
            }
            report(entries.len() - missing);
        }
        Self { seeds, scheme, shards, entries, labels: Vec::new() }
    }

    pub fn shards(&self) -> u32 {
        self.shards
    }

    pub fn addresses(&self) -> impl ExactSizeIterator<Item = Address> {
        self.entries.iter().map(|entry| Address::of(&entry.public))
    }

    /// Each stand-in with the trace's address that it stands for.
    pub fn labels(&self) -> impl Iterator<Item = (Address, [u8; 20])> {
        self.addresses().zip(self.labels.iter().copied())
    }

    /// The content of a run's `labels.csv`.
    pub fn labels_csv(&self) -> String {
        self.labels().fold("address,label\n".to_owned(), |mut text, (address, label)| {
            _ = writeln!(text, "{address},0x{}", Address(label));
            text
        })
    }

    #[doc(hidden)]
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    #[doc(hidden)]
    pub fn address(&self, account: usize) -> Address {
        Address::of(&self.entries[account].public)
    }

    #[doc(hidden)]
    pub fn key(&self, account: usize) -> AccountKey {
        let Entry { public, candidate, .. } = self.entries[account];
        AccountKey::again(self.scheme, &self.seeds.derive(WORKLOAD, candidate), public)
    }

    #[doc(hidden)]
    pub fn stand_in(&self, label: &[u8; 20]) -> Option<usize> {
        self.labels.binary_search(label).ok()
    }

    /// The workload's accounts, then the test accounts, which get less if a trace leaves no room
    /// in 128 bits.
    pub fn funded(&self) -> Vec<GenesisAccount> {
        let room =
            self.entries.iter().fold(u128::MAX, |room, one| room.saturating_sub(one.balance));
        let balance = FUNDS.min(room / u128::from(TEST_ACCOUNTS));
        let tests = (0..TEST_ACCOUNTS)
            .map(|index| test_account(self.seeds, self.scheme, self.shards, index).address())
            .map(|address| GenesisAccount { address, balance });
        let own = self.entries.iter();
        own.map(|one| GenesisAccount { address: Address::of(&one.public), balance: one.balance })
            .chain(tests)
            .collect()
    }
}
