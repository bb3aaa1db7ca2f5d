//! A shard's accounts, as a tree of small pages. A change copies only the pages that it touches,
//! and only those are hashed again.
//!
//! The shape follows from the addresses alone. Up to [`PAGE_ACCOUNTS`] are one page, and more are
//! split in two at the first bit in which any of them differ. The hash of a set has that shape too.

use std::borrow::Cow;
use std::fmt;
use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::account_proof::{AccountProof, Branch};
use super::pager::{Kept, Pager};
use crate::{Account, Address, Hash};

/// Part of the format.
pub(crate) const PAGE_ACCOUNTS: usize = 64;
/// A ledger is put together from so many accounts at a time, so that it never is all in memory.
const RUN_ACCOUNTS: usize = 4096;
/// So many searches advance in step, so that their reads from memory overlap.
const SEARCHES_AT_ONCE: usize = 32;

/// The address, and then the balance and the nonce, little-endian. Part of the format.
type Record = [u8; 44];

fn record((address, Account { balance, nonce }): (Address, Account)) -> Record {
    let mut bytes = [0; 44];
    bytes[..20].copy_from_slice(&address.0);
    bytes[20..36].copy_from_slice(&balance.to_le_bytes());
    bytes[36..].copy_from_slice(&nonce.to_le_bytes());
    bytes
}

fn field<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[start + index])
}

fn entry(record: &Record) -> (Address, Account) {
    let (balance, nonce) = (field(record, 20), field(record, 36));
    let (balance, nonce) = (u128::from_le_bytes(balance), u64::from_le_bytes(nonce));
    (Address(field(record, 0)), Account { balance, nonce })
}

/// An address as two numbers, which compare faster than bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(u128, u32);

impl Key {
    /// Of an address or a record.
    pub fn of(bytes: &[u8]) -> Self {
        Self(u128::from_be_bytes(field(bytes, 0)), u32::from_be_bytes(field(bytes, 16)))
    }

    /// Counted from the highest.
    pub fn bit(self, bit: u32) -> usize {
        (if bit < 128 { (self.0 >> (127 - bit)) as u32 } else { self.1 >> (159 - bit) } & 1) as _
    }

    /// 160 if there is none.
    fn first_difference(self, other: Self) -> u32 {
        match self.0 ^ other.0 {
            0 => 128 + (self.1 ^ other.1).leading_zeros(),
            differing => differing.leading_zeros(),
        }
    }
}

/// For sorted records that agree in all bits before this one.
fn split(records: &[Record], bit: u32) -> [&[Record]; 2] {
    records.split_at(records.partition_point(|one| Key::of(one).bit(bit) == 0)).into()
}

/// The bit at which sorted and distinct records are split, unless they are one page.
fn splitting_bit(records: &[Record]) -> Option<u32> {
    let [first, .., last] = records else { return None };
    (records.len() > PAGE_ACCOUNTS).then(|| Key::of(first).first_difference(Key::of(last)))
}

/// It covers the bit, so that a proof shows the one page that could hold an address.
pub(crate) fn fork_hash(bit: u8, [low, high]: [Hash; 2]) -> Hash {
    Hash::of_bytes("accounts/branch", &[&[bit], &low.0, &high.0])
}

/// Folds the tree that these accounts make, from the bytes of its pages up. None unless they are in
/// order of address, each once.
pub(crate) fn fold<T>(
    accounts: &[(Address, Account)],
    page: &impl Fn(&[u8]) -> T,
    fork: &impl Fn([T; 2]) -> T,
) -> Option<T> {
    fn go<T>(records: &[Record], page: &impl Fn(&[u8]) -> T, fork: &impl Fn([T; 2]) -> T) -> T {
        match splitting_bit(records) {
            Some(bit) => fork(split(records, bit).map(|half| go(half, page, fork))),
            None => page(records.as_flattened()),
        }
    }
    let is_sorted = accounts.is_sorted_by(|one, next| one.0 < next.0);
    is_sorted.then(|| go(&Vec::from_iter(accounts.iter().copied().map(record)), page, fork))
}

struct Node {
    shape: Shape,
    count: usize,
    first: Address,
    hash: OnceLock<Hash>,
}

enum Shape {
    Page(Kept),
    Fork(u32, [Arc<Node>; 2]),
}

impl Node {
    /// For at least one record.
    fn build(records: &[Record], pager: &Pager) -> Arc<Self> {
        if let Some(bit) = splitting_bit(records) {
            return Self::fork(bit, split(records, bit).map(|half| Self::build(half, pager)));
        }
        let (shape, first) = (Shape::Page(pager.keep(records.concat())), entry(&records[0]).0);
        Arc::new(Self { shape, count: records.len(), first, hash: OnceLock::new() })
    }

    fn fork(bit: u32, halves: [Arc<Self>; 2]) -> Arc<Self> {
        let (count, first) = (halves[0].count + halves[1].count, halves[0].first);
        Arc::new(Self { shape: Shape::Fork(bit, halves), count, first, hash: OnceLock::new() })
    }

    fn with(self: &Arc<Self>, changes: &[Record], pager: &Pager) -> Arc<Self> {
        let Some(ends) = changes.first().zip(changes.last()) else { return self.clone() };
        let (bit, halves) = match &self.shape {
            Shape::Page(kept) => {
                return Self::build(&merge(kept.read().as_chunks().0, changes), pager);
            }
            Shape::Fork(bit, halves) => (*bit, halves),
        };
        let own = Key::of(&self.first.0);
        let apart =
            own.first_difference(Key::of(ends.0)).min(own.first_difference(Key::of(ends.1)));
        let (bit, parts) = (bit.min(apart), split(changes, bit.min(apart)));
        let half = |side: usize| match &self.shape {
            Shape::Fork(old, _) if *old == bit => halves[side].with(parts[side], pager),
            _ if side == own.bit(bit) => self.with(parts[side], pager),
            _ => Self::build(parts[side], pager),
        };
        Self::fork(bit, [half(0), half(1)])
    }

    /// The page that would hold each key.
    fn pages_of(&self, keys: &[Key]) -> Vec<Cow<'_, [u8]>> {
        let mut nodes = vec![self; keys.len()];
        loop {
            let mut forks = 0;
            for (node, key) in nodes.iter_mut().zip(keys) {
                if let Shape::Fork(bit, halves) = &node.shape {
                    (*node, forks) = (&halves[key.bit(*bit)], forks + 1);
                }
            }
            if forks == 0 {
                return nodes.into_iter().filter_map(Self::page).map(Kept::read).collect();
            }
        }
    }

    fn page(&self) -> Option<&Kept> {
        if let Shape::Page(kept) = &self.shape { Some(kept) } else { None }
    }

    fn hash(&self) -> Hash {
        *self.hash.get_or_init(|| match &self.shape {
            Shape::Page(kept) => Page::hash_of(&kept.read()),
            Shape::Fork(bit, [low, high]) => fork_hash(*bit as u8, [low.hash(), high.hash()]),
        })
    }

    /// The halves that have some of these places, each with its own numbers for them.
    fn among(
        [low, high]: &[Arc<Self>; 2],
        Range { start, end }: Range<usize>,
    ) -> impl Iterator<Item = (&Self, Range<usize>)> {
        let upper = start.saturating_sub(low.count)..end.saturating_sub(low.count);
        let both = [(&**low, start..end.min(low.count)), (&**high, upper)];
        both.into_iter().filter(|(_, places)| !places.is_empty())
    }

    fn records(&self, places: Range<usize>) -> Vec<Record> {
        match &self.shape {
            Shape::Page(kept) => kept.read().as_chunks().0[places].to_vec(),
            Shape::Fork(_, halves) => {
                Vec::from_iter(Self::among(halves, places).map(|(half, own)| half.records(own)))
                    .concat()
            }
        }
    }
}

/// Both are sorted, and a change replaces the record of its address.
fn merge(mut old: &[Record], changes: &[Record]) -> Vec<Record> {
    let mut all = Vec::with_capacity(old.len() + changes.len());
    for change in changes {
        let key = Key::of(change);
        let before = old.iter().take_while(|one| Key::of(*one) < key).count();
        all.extend_from_slice(&old[..before]);
        all.push(*change);
        old = &old[before + usize::from(old.get(before).is_some_and(|one| Key::of(one) == key))..];
    }
    all.extend_from_slice(old);
    all
}

/// Immutable, and cheap to clone.
#[derive(Clone)]
pub(crate) struct Accounts {
    root: Option<Arc<Node>>,
    pager: Pager,
}

impl Accounts {
    /// Quickest in order of address. Of two entries for an address, the later counts.
    pub fn new(pager: &Pager, entries: impl IntoIterator<Item = (Address, Account)>) -> Self {
        let (mut all, mut entries) =
            (Self { root: None, pager: pager.clone() }, entries.into_iter());
        loop {
            let mut run = Vec::from_iter(entries.by_ref().take(RUN_ACCOUNTS));
            let is_last = run.len() < RUN_ACCOUNTS;
            run.reverse();
            run.sort_by_key(|(address, _)| *address);
            run.dedup_by_key(|(address, _)| *address);
            all = all.with(&run);
            if is_last {
                return all;
            }
        }
    }

    /// The changes are in order of address, each once.
    pub fn with(&self, changes: &[(Address, Account)]) -> Self {
        let (changes, pager) = (Vec::from_iter(changes.iter().copied().map(record)), &self.pager);
        let root = match &self.root {
            Some(root) => Some(root.with(&changes, pager)),
            None => (!changes.is_empty()).then(|| Node::build(&changes, pager)),
        };
        Self { root, pager: pager.clone() }
    }

    pub fn len(&self) -> usize {
        self.root.as_ref().map_or(0, |root| root.count)
    }

    pub fn is_paged(&self) -> bool {
        self.pager.is_bounded()
    }

    pub fn get(&self, address: &Address) -> Option<Account> {
        let (bytes, key) = (self.page_of(address)?.bytes(), Key::of(&address.0));
        let records: &[Record] = bytes.as_chunks().0;
        let place = records.binary_search_by_key(&key, |one| Key::of(one)).ok()?;
        Some(entry(&records[place]).1)
    }

    /// Each address with its account, which is empty if there is none. In a large ledger this is
    /// much quicker than one [`Self::get`] after another.
    pub fn get_all(&self, addresses: &[Address]) -> Vec<(Address, Account)> {
        let mut all = Vec::from_iter(addresses.iter().map(|one| (*one, Account::default())));
        let Some(root) = self.root.as_deref() else { return all };
        for group in all.chunks_mut(SEARCHES_AT_ONCE) {
            let keys = Vec::from_iter(group.iter().map(|(address, _)| Key::of(&address.0)));
            let pages = root.pages_of(&keys);
            let mut ranges: Vec<&[Record]> = pages.iter().map(|page| page.as_chunks().0).collect();
            for _ in 0..PAGE_ACCOUNTS.ilog2() {
                for (range, key) in ranges.iter_mut().zip(&keys) {
                    let (low, high) = range.split_at(range.len() / 2);
                    *range = select_unpredictable(*key < Key::of(&high[0]), low, high);
                    *range = select_unpredictable(range.is_empty(), high, range);
                }
            }
            for (wanted, range) in group.iter_mut().zip(ranges) {
                *wanted = Some(entry(&range[0])).filter(|one| one.0 == wanted.0).unwrap_or(*wanted);
            }
        }
        all
    }

    pub fn root_hash(&self) -> Hash {
        self.root.as_ref().map_or_else(|| Page::hash_of(&[]), |root| root.hash())
    }

    pub fn prove(&self, address: Address) -> AccountProof {
        let (mut next, key) = (self.root.as_deref(), Key::of(&address.0));
        let mut proof = AccountProof { address, page: Vec::new(), path: Vec::new() };
        while let Some(node) = next.take() {
            match &node.shape {
                Shape::Page(kept) => proof.page = kept.read().into(),
                Shape::Fork(bit, halves) => {
                    let side = key.bit(*bit);
                    proof
                        .path
                        .insert(0, Branch { bit: *bit as u8, sibling: halves[1 - side].hash() });
                    next = Some(&halves[side]);
                }
            }
        }
        proof
    }

    /// The one that holds this address, if any does.
    pub fn page_of(&self, address: &Address) -> Option<Page<'_>> {
        let (mut node, key) = (self.root.as_deref()?, Key::of(&address.0));
        while let Shape::Fork(bit, halves) = &node.shape {
            node = &halves[key.bit(*bit)];
        }
        Some(Page { node, kept: node.page()? })
    }

    /// In order of address.
    pub fn pages(&self) -> impl Iterator<Item = Page<'_>> {
        Subtree(self.root.as_deref()).pages()
    }

    /// The largest subtrees of at most so many accounts, in order of address.
    pub fn subtrees(&self, most: usize) -> impl Iterator<Item = Subtree<'_>> {
        Subtree(self.root.as_deref()).cut(most).map(|node| Subtree(Some(node)))
    }

    /// The accounts at these places in the order of addresses.
    pub fn between(&self, places: Range<usize>) -> Vec<(Address, Account)> {
        self.root
            .iter()
            .flat_map(|root| root.records(places.clone()))
            .map(|one| entry(&one))
            .collect()
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Subtree<'a>(Option<&'a Node>);

impl<'a> Subtree<'a> {
    fn cut(self, most: usize) -> impl Iterator<Item = &'a Node> {
        let mut ahead = Vec::from_iter(self.0);
        std::iter::from_fn(move || {
            loop {
                let node = ahead.pop()?;
                match &node.shape {
                    Shape::Fork(_, [low, high]) if node.count > most => {
                        ahead.extend([&**high, &**low])
                    }
                    _ => return Some(node),
                }
            }
        })
    }

    pub fn pages(self) -> impl Iterator<Item = Page<'a>> {
        self.cut(0).filter_map(|node| Some(Page { node, kept: node.page()? }))
    }

    pub fn count(self) -> usize {
        self.0.map_or(0, |node| node.count)
    }
}

impl fmt::Debug for Accounts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} accounts", self.len())
    }
}

/// Some accounts in a row, for a store that writes only what has changed.
pub struct Page<'a> {
    node: &'a Node,
    kept: &'a Kept,
}

impl<'a> Page<'a> {
    /// The lowest address.
    pub fn first(&self) -> Address {
        self.node.first
    }

    /// [`Self::hash_of`] its bytes, worked out once.
    pub fn hash(&self) -> Hash {
        self.node.hash()
    }

    pub fn bytes(&self) -> Cow<'a, [u8]> {
        self.kept.read()
    }

    pub fn hash_of(bytes: &[u8]) -> Hash {
        Hash::of_bytes("accounts/page", &[bytes])
    }

    /// The accounts in a page's bytes.
    pub fn accounts_in(bytes: &[u8]) -> Vec<(Address, Account)> {
        bytes.as_chunks().0.iter().map(entry).collect()
    }

    /// The bytes of a page that holds only this account.
    pub fn bytes_of(address: Address, account: Account) -> Vec<u8> {
        record((address, account)).into()
    }
}

#[cfg(test)]
mod tests;
