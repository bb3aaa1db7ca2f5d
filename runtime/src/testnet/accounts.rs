//! The accounts that a test cluster starts with.

use std::fmt::Write;
use std::sync::OnceLock;

use spchain_proto::{AccountKey, Address, GenesisAccount, Scheme, ShardId};

use super::Seeds;

/// Funded accounts that the workload never touches.
pub const TEST_ACCOUNTS: u32 = 8;
/// A million ether in wei: no run spends it.
const FUNDS: u128 = 10u128.pow(24);
const WORKLOAD: &str = "testnet/account";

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

struct Entry {
    address: Address,
    balance: u128,
    candidate: u64,
    /// Made again on first use: an expanded key is large, and most of a trace's never sign.
    key: OnceLock<AccountKey>,
}

impl Accounts {
    pub const DEFAULT_PER_SHARD: u32 = 1024;

    /// Account `n` is in shard `n % shards`. `count` is rounded up to the same number in each.
    pub fn synthetic(seeds: Seeds, scheme: Scheme, shards: u32, count: u32) -> Self {
        let shards = shards.max(1);
        let rounds = 0..count.div_ceil(shards).max(1);
        let wanted = rounds.flat_map(|_| ShardId::all(shards)).map(|shard| (shard, FUNDS));
        Self::grind(seeds, scheme, shards, wanted.collect())
    }

    /// A stand-in for each distinct address, in that address's shard, funded with what it sends.
    pub fn for_trace(seeds: Seeds, scheme: Scheme, shards: u32, sent: &[([u8; 20], u128)]) -> Self {
        let (shards, mut sent) = (shards.max(1), sent.to_vec());
        sent.sort_unstable();
        let wanted = sent.iter().map(|(label, sum)| (Address(*label).shard(shards), *sum));
        let accounts = Self::grind(seeds, scheme, shards, wanted.collect());
        Self { labels: sent.into_iter().map(|(label, _)| label).collect(), ..accounts }
    }

    /// Each candidate key goes to the next account that wants its shard, so that an account costs
    /// about one key and not one per shard.
    fn grind(seeds: Seeds, scheme: Scheme, shards: u32, wanted: Vec<(ShardId, u128)>) -> Self {
        let mut spare = vec![std::collections::VecDeque::new(); shards as usize];
        let mut missing = vec![0usize; shards as usize];
        wanted.iter().for_each(|(shard, _)| missing[shard.index()] += 1);
        let mut candidate = 0;
        let entries = wanted.into_iter().map(|(shard, balance)| {
            loop {
                if let Some((candidate, address)) = spare[shard.index()].pop_front() {
                    return Entry { address, balance, candidate, key: OnceLock::new() };
                }
                let key = AccountKey::from_seed(scheme, &seeds.derive(WORKLOAD, candidate));
                let address = key.address();
                let home = address.shard(shards).index();
                if missing[home] > 0 {
                    missing[home] -= 1;
                    spare[home].push_back((candidate, address));
                }
                candidate += 1;
            }
        });
        Self { seeds, scheme, shards, entries: entries.collect(), labels: Vec::new() }
    }

    pub fn shards(&self) -> u32 {
        self.shards
    }

    pub fn addresses(&self) -> impl ExactSizeIterator<Item = Address> {
        self.entries.iter().map(|entry| entry.address)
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

    pub(crate) fn count(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn address(&self, account: usize) -> Address {
        self.entries[account].address
    }

    pub(crate) fn key(&self, account: usize) -> &AccountKey {
        let Entry { key, candidate, .. } = &self.entries[account];
        let seed = || self.seeds.derive(WORKLOAD, *candidate);
        key.get_or_init(|| AccountKey::from_seed(self.scheme, &seed()))
    }

    pub(crate) fn stand_in(&self, label: &[u8; 20]) -> Option<usize> {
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
        own.map(|one| GenesisAccount { address: one.address, balance: one.balance })
            .chain(tests)
            .collect()
    }
}
