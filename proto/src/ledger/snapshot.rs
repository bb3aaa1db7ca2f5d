//! A ledger at a checkpoint, cut into parts that can each be checked alone.

use std::ops::RangeInclusive;
use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::error::require;
use crate::{
    Account, Address, Batch, Book, CertifiedHeader, Hash, Height, Invalid, Ledger, Rules, ShardId,
};

/// Each keeps a part to a few megabytes at most. They are part of the format.
const PART_ACCOUNTS: usize = 4096;
const PART_BATCHES: u64 = 4;
const PART_HEADERS: u64 = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The checkpoint, whose state root covers the other two fields.
    pub head: Arc<CertifiedHeader>,
    pub book: Book,
    /// The hashes of the parts that hold accounts. The parts for batches and headers follow them;
    /// the book says which there are, and each carries its own certificates.
    pub account_parts: Vec<Hash>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Part {
    Accounts(Vec<(Address, Account)>),
    Batches(Vec<Arc<Batch>>),
    Headers(Vec<Arc<CertifiedHeader>>),
}

#[derive(Debug)]
pub struct Snapshot {
    pub manifest: Arc<Manifest>,
    pub parts: Vec<Arc<Part>>,
}

enum Wanted {
    Accounts(Hash),
    Batches(ShardId, RangeInclusive<u64>),
    Headers(RangeInclusive<u64>),
}

fn account_parts(accounts: &OrdMap<Address, Account>) -> Vec<Part> {
    let all: Vec<_> = accounts.iter().map(|(address, account)| (*address, *account)).collect();
    all.chunks(PART_ACCOUNTS).map(|accounts| Part::Accounts(accounts.to_vec())).collect()
}

fn part_hash(part: &Part) -> Hash {
    Hash::of("part", part)
}

fn root_of(book: &Book, account_parts: &[Hash]) -> Hash {
    Hash::of("state", &(book, account_parts))
}

pub(super) fn state_root(book: &Book, accounts: &OrdMap<Address, Account>) -> Hash {
    root_of(book, &account_parts(accounts).iter().map(part_hash).collect::<Vec<_>>())
}

/// The numbers after `after` up to `last`, in runs of at most `step`.
fn runs(after: u64, last: u64, step: u64) -> impl Iterator<Item = RangeInclusive<u64>> {
    (after..last).step_by(step as usize).map(move |before| before + 1..=last.min(before + step))
}

impl Manifest {
    pub fn shard(&self) -> ShardId {
        self.head.header.shard
    }

    pub fn height(&self) -> Height {
        self.head.header.height
    }

    pub fn check(&self, rules: Rules) -> Result<(), Invalid> {
        rules.verifier.header(rules.tables, &self.head)?;
        let root = root_of(&self.book, &self.account_parts);
        require(self.head.header.state_root == Some(root), Invalid::Snapshot("another state root"))
    }

    fn wanted(&self) -> impl Iterator<Item = Wanted> {
        let batches = (0..).map(ShardId).zip(&self.book.links).flat_map(|(shard, link)| {
            runs(link.acknowledged, link.sent, PART_BATCHES)
                .map(move |numbers| Wanted::Batches(shard, numbers))
        });
        let headers = runs(self.book.recorded.0, self.height().0, PART_HEADERS);
        let accounts = self.account_parts.iter().copied().map(Wanted::Accounts);
        accounts.chain(batches).chain(headers.map(Wanted::Headers))
    }

    /// For a checked manifest.
    pub fn part_count(&self) -> u32 {
        self.wanted().count() as u32
    }

    /// For a checked manifest.
    pub fn check_part(&self, rules: Rules, index: u32, part: &Part) -> Result<(), Invalid> {
        let wrong = Invalid::Snapshot("a part is not the one asked for");
        match (self.wanted().nth(index as usize), part) {
            (Some(Wanted::Accounts(hash)), _) => require(part_hash(part) == hash, wrong),
            (Some(Wanted::Batches(destination, numbers)), Part::Batches(batches)) => {
                let found =
                    batches.iter().map(|one| (one.source_shard(), one.destination, one.number()));
                require(
                    found.eq(numbers.map(|number| (self.shard(), destination, number))),
                    wrong,
                )?;
                batches.iter().try_for_each(|one| rules.verifier.batch(rules.tables, one).map(drop))
            }
            (Some(Wanted::Headers(heights)), Part::Headers(headers)) => {
                let found = headers.iter().map(|one| (one.header.shard, one.header.height.0));
                require(found.eq(heights.map(|height| (self.shard(), height))), wrong)?;
                headers
                    .iter()
                    .try_for_each(|one| rules.verifier.header(rules.tables, one).map(drop))
            }
            _ => Err(wrong),
        }
    }
}

impl Snapshot {
    pub(super) fn of(ledger: &Ledger, head: &Arc<CertifiedHeader>) -> Self {
        let mut parts = account_parts(&ledger.state().accounts);
        let manifest = Manifest {
            head: head.clone(),
            book: ledger.state().book().clone(),
            account_parts: parts.iter().map(part_hash).collect(),
        };
        parts.extend(manifest.wanted().filter_map(|wanted| match wanted {
            Wanted::Accounts(_) => None,
            Wanted::Batches(destination, numbers) => {
                let batches = ledger.outbox(destination, numbers.start() - 1);
                Some(Part::Batches(batches.take(numbers.count()).cloned().collect()))
            }
            Wanted::Headers(heights) => {
                let headers = ledger.unrecorded(Height(heights.start() - 1));
                Some(Part::Headers(headers.take(heights.count()).cloned().collect()))
            }
        }));
        Self { manifest: Arc::new(manifest), parts: parts.into_iter().map(Arc::new).collect() }
    }

    /// The ledger that checked parts make.
    pub fn ledger(&self) -> Ledger {
        let (mut accounts, mut batches, mut headers) = (Vec::new(), Vec::new(), Vec::new());
        for part in &self.parts {
            match &**part {
                Part::Accounts(some) => accounts.extend_from_slice(some),
                Part::Batches(some) => batches.extend_from_slice(some),
                Part::Headers(some) => headers.extend_from_slice(some),
            }
        }
        let Manifest { head, book, .. } = &*self.manifest;
        Ledger::restore(head.clone(), book.clone(), accounts, batches, headers)
    }
}
