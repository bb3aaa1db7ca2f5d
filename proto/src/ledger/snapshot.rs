//! A ledger at a checkpoint, cut into parts that can each be checked alone.

use std::ops::RangeInclusive;
use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use super::owed::Owed;
use super::vouch::UNPINNED_EPOCHS;
use crate::error::require;
use crate::format::Format;
use crate::weaken::{self, Hole};
use crate::{
    Account, Address, Batch, Book, CertifiedHeader, Hash, Header, Height, Invalid, Ledger, Rules,
    ShardId,
};

/// Each keeps a part to a few megabytes at most. They are part of the format.
const PART_ACCOUNTS: usize = 4096;
const PART_BATCHES: u64 = 4;
const PART_HEADERS: u64 = 256;
/// Stands for the hash of the checkpoint's own header, which its state root cannot hold.
pub(super) const OWN_HEADER: Hash = Hash::ZERO;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The checkpoint, whose state root covers the other two fields.
    pub head: Arc<CertifiedHeader>,
    pub book: Book,
    /// The hashes of the parts that hold accounts. The parts for batches and headers follow them,
    /// and the book says which there are. From format 2 on each of those has a hash here too: of its
    /// headers' hashes, since members hold different certificates.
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

/// A part that holds no accounts.
enum Wanted {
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

fn headers_hash(headers: &[Hash]) -> Hash {
    Hash::of("owed", headers)
}

/// In `owed`, the checkpoint's header is [`OWN_HEADER`].
pub(super) fn state_root(
    head: &Header,
    book: &Book,
    accounts: &OrdMap<Address, Account>,
    owed: &Owed,
) -> Hash {
    let mut hashes: Vec<_> = account_parts(accounts).iter().map(part_hash).collect();
    if Format(head.version).pins_what_is_owed() {
        hashes.extend(wanted(book, head.height).map(|part| match part {
            Wanted::Batches(shard, numbers) => headers_hash(&owed.batches(shard, &numbers)),
            Wanted::Headers(heights) => headers_hash(&owed.unrecorded(&heights)),
        }));
    }
    root_of(book, &hashes)
}

fn wanted(book: &Book, height: Height) -> impl Iterator<Item = Wanted> {
    let batches = (0..).map(ShardId).zip(&book.links).flat_map(|(shard, link)| {
        runs(link.acknowledged, link.sent, PART_BATCHES)
            .map(move |numbers| Wanted::Batches(shard, numbers))
    });
    batches.chain(runs(book.recorded.0, height.0, PART_HEADERS).map(Wanted::Headers))
}

impl Part {
    fn headers(&self) -> Vec<&Header> {
        match self {
            Self::Accounts(_) => Vec::new(),
            Self::Batches(batches) => batches.iter().map(|one| &one.source.header).collect(),
            Self::Headers(headers) => headers.iter().map(|one| &one.header).collect(),
        }
    }

    fn headers_hash(&self, head: &Header) -> Hash {
        let hash = |header: &Header| if header == head { OWN_HEADER } else { header.hash() };
        headers_hash(&Vec::from_iter(self.headers().into_iter().map(hash)))
    }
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
        let root = root_of(&self.book, &self.account_parts);
        require(
            self.head.header.state_root == Some(root),
            Invalid::Snapshot("another state root"),
        )?;
        let (epoch, _) = self.head.header.closed(self.shard());
        require(self.book.epoch == epoch, Invalid::Snapshot("a book of another epoch"))?;
        rules.verifier.header(rules.tables, &self.head).map(drop)
    }

    fn wanted(&self) -> impl Iterator<Item = Wanted> {
        wanted(&self.book, self.height())
    }

    fn is_pinned(&self) -> bool {
        Format(self.head.header.version).pins_what_is_owed()
    }

    /// For a checked manifest: how many of the first parts hold accounts.
    pub fn account_part_count(&self) -> usize {
        let others = if self.is_pinned() { self.wanted().count() } else { 0 };
        self.account_parts.len().saturating_sub(others)
    }

    /// For a checked manifest.
    pub fn part_count(&self) -> u32 {
        (self.account_part_count() + self.wanted().count()) as u32
    }

    /// For a checked manifest.
    pub fn check_part(&self, rules: Rules, index: u32, part: &Part) -> Result<(), Invalid> {
        let wrong = Invalid::Snapshot("a part is not the one asked for");
        let (index, Rules { verifier, tables }) = (index as usize, rules);
        let Some(other) = index.checked_sub(self.account_part_count()) else {
            return require(part_hash(part) == self.account_parts[index], wrong);
        };
        match (self.wanted().nth(other), part) {
            (Some(Wanted::Batches(destination, numbers)), Part::Batches(batches)) => {
                let found =
                    batches.iter().map(|one| (one.source_shard(), one.destination, one.number()));
                let numbered = found.eq(numbers.map(|number| (self.shard(), destination, number)));
                let plain = batches.iter().all(|one| one.pin_path().is_empty());
                require(numbered && plain && self.covers(index, part), wrong)?;
                batches.iter().try_for_each(|one| verifier.batch(tables, one).map(drop))
            }
            (Some(Wanted::Headers(heights)), Part::Headers(headers)) => {
                let found = headers.iter().map(|one| (one.header.shard, one.header.height.0));
                let numbered = found.eq(heights.map(|height| (self.shard(), height)));
                require(numbered && self.covers(index, part), wrong)?;
                headers.iter().try_for_each(|one| verifier.header(tables, one).map(drop))
            }
            _ => Err(wrong),
        }
    }

    /// Whether a part's headers are the checkpoint's ancestors. Without pins there is only their
    /// epoch to go by, and the parents of those that come in a row.
    fn covers(&self, index: usize, part: &Part) -> bool {
        let head = &self.head.header;
        if weaken::is_open(Hole::UnaskedSnapshot) {
            return true;
        }
        if self.is_pinned() {
            return self.account_parts.get(index) == Some(&part.headers_hash(head));
        }
        let headers = part.headers();
        let dated = |header: &&Header| match header.height >= head.epoch_start {
            true => header.epoch == head.epoch && (header.height < head.height || *header == head),
            false => header.epoch < head.epoch && header.epoch.plus(UNPINNED_EPOCHS) >= head.epoch,
        };
        let linked = |pair: &[&Header]| {
            pair[1].height != pair[0].height.next() || pair[1].parent == pair[0].hash()
        };
        headers.iter().all(dated) && headers.windows(2).all(linked)
    }
}

impl Snapshot {
    pub(super) fn of(ledger: &Ledger, head: &Arc<CertifiedHeader>) -> Self {
        let (state, mut parts) = (ledger.state(), account_parts(&ledger.state().accounts));
        let mut hashes: Vec<_> = parts.iter().map(part_hash).collect();
        for wanted in wanted(state.book(), state.height()) {
            let part = match wanted {
                Wanted::Batches(destination, numbers) => {
                    let batches = ledger.outbox(destination, numbers.start() - 1);
                    Part::Batches(batches.take(numbers.count()).cloned().collect())
                }
                Wanted::Headers(heights) => {
                    let headers = ledger.unrecorded(Height(heights.start() - 1));
                    Part::Headers(headers.take(heights.count()).cloned().collect())
                }
            };
            if state.format().pins_what_is_owed() {
                hashes.push(part.headers_hash(&head.header));
            }
            parts.push(part);
        }
        let manifest =
            Manifest { head: head.clone(), book: state.book().clone(), account_parts: hashes };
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
