//! A ledger at a checkpoint, cut into parts that can each be checked alone.
//!
//! A part of accounts is a subtree, and its hash is that of its pages' hashes. So two snapshots share
//! all pages that have not changed between them, and a download can tell which it has already.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::accounts::{self, Accounts, Page, Subtree};
use super::owed::Owed;

use crate::error::require;

use crate::guards::guards;
use crate::{
    Account, Address, Batch, CertifiedHeader, FORMAT_VERSION, Hash, Header, Height, Invalid,
    Ledger, Metadata, Pager, Rules, ShardId, State, legacy,
};

/// Each keeps a part to a few megabytes at most. They are part of the format.
pub(crate) const PART_ACCOUNTS: usize = 4096;
const PART_BATCHES: u64 = 4;
const PART_HEADERS: u64 = 256;
/// Stands for the hash of the checkpoint's own header, which its state root cannot hold.
pub(crate) const OWN_HEADER: Hash = Hash::ZERO;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The checkpoint, whose state root covers the other two fields.
    pub head: Arc<CertifiedHeader>,
    pub book: Metadata,
    /// The hashes of the parts that hold accounts. The parts for batches and headers follow them,
    /// and the metadata says which there are. From format 2 on each of those has a hash here too: of its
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

/// The hash of each part of accounts, and the places of those in the order of addresses.
fn account_parts(head: &Header, accounts: &Accounts) -> (Vec<Hash>, Vec<Range<usize>>) {
    if head.version != FORMAT_VERSION {
        return legacy::account_parts(head, accounts);
    }
    let mut end = 0;
    let part = |subtree: Subtree| {
        end += subtree.count();
        let pages = Vec::from_iter(subtree.pages().map(|page| page.hash()));
        (Part::hash_of_pages(&pages), end - subtree.count()..end)
    };
    accounts.subtrees(PART_ACCOUNTS).map(part).unzip()
}

fn part_hash(head: &Header, part: &Part) -> Option<Hash> {
    if head.version != FORMAT_VERSION {
        return legacy::part_hash(head, part);
    }
    Some(Part::hash_of_pages(&Vec::from_iter(part.pages()?.iter().map(|one| Page::hash_of(one)))))
}

fn root_of(metadata: &Metadata, account_parts: &[Hash]) -> Hash {
    Hash::of("state", &(metadata, account_parts))
}

fn headers_hash(headers: &[Hash]) -> Hash {
    Hash::of("owed", headers)
}

/// In `owed`, the checkpoint's header is [`OWN_HEADER`].
pub(crate) fn state_root(
    head: &Header,
    metadata: &Metadata,
    accounts: &Accounts,
    owed: &Owed,
) -> Hash {
    let (mut hashes, _) = account_parts(head, accounts);
    if legacy::pins_what_is_owed(head) {
        hashes.extend(wanted(metadata, head.height).map(|part| match part {
            Wanted::Batches(shard, numbers) => headers_hash(&owed.batches(shard, &numbers)),
            Wanted::Headers(heights) => headers_hash(&owed.unrecorded(&heights)),
        }));
    }
    root_of(metadata, &hashes)
}

fn wanted(metadata: &Metadata, height: Height) -> impl Iterator<Item = Wanted> {
    let batches = (0..).map(ShardId).zip(&metadata.links).flat_map(|(shard, link)| {
        runs(link.acknowledged, link.sent, PART_BATCHES)
            .map(move |numbers| Wanted::Batches(shard, numbers))
    });
    batches.chain(runs(metadata.recorded.0, height.0, PART_HEADERS).map(Wanted::Headers))
}

impl Part {
    /// The bytes of each of its pages. None unless it holds accounts as a part must.
    #[doc(hidden)]
    pub fn pages(&self) -> Option<Vec<Vec<u8>>> {
        let Self::Accounts(all) = self else { return None };
        let join = |[low, high]: [Vec<_>; 2]| low.into_iter().chain(high).collect();
        (all.len() <= PART_ACCOUNTS)
            .then(|| accounts::fold(all, &|page| vec![page.to_vec()], &join))?
    }

    #[doc(hidden)]
    pub fn hash_of_pages(pages: &[Hash]) -> Hash {
        Hash::of("pages", pages)
    }

    pub(crate) fn headers(&self) -> Vec<&Header> {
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
        legacy::pins_what_is_owed(&self.head.header)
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
            return require(
                part_hash(&self.head.header, part) == Some(self.account_parts[index]),
                wrong,
            );
        };
        match (self.wanted().nth(other), part) {
            (Some(Wanted::Batches(destination, numbers)), Part::Batches(batches)) => {
                let found =
                    batches.iter().map(|one| (one.source_shard(), one.destination, one.number()));
                let numbered = found.eq(numbers.map(|number| (self.shard(), destination, number)));
                let plain = batches.iter().all(|one| one.outbox_path().is_empty());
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

    /// Whether a part's headers are the checkpoint's ancestors.
    fn covers(&self, index: usize, part: &Part) -> bool {
        let head = &self.head.header;
        if !guards().snapshots_need_trusted_keys {
            return true;
        }
        match self.is_pinned() {
            true => self.account_parts.get(index) == Some(&part.headers_hash(head)),
            false => legacy::covers(head, &part.headers()),
        }
    }
}

impl State {
    /// The hashes of the pages of each part that a snapshot of this state would have.
    #[doc(hidden)]
    pub fn pages_by_part(&self) -> impl Iterator<Item = Vec<Hash>> {
        self.accounts
            .subtrees(PART_ACCOUNTS)
            .map(|part| part.pages().map(|one| one.hash()).collect())
    }
}

/// A snapshot whose accounts stay in their ledger until a part is asked for.
pub struct Checkpoint {
    manifest: Arc<Manifest>,
    accounts: Accounts,
    places: Vec<Range<usize>>,
    /// The parts after those of the accounts.
    others: Vec<Arc<Part>>,
}

impl Checkpoint {
    /// None unless the ledger's head is a checkpoint.
    pub fn of(ledger: &Ledger) -> Option<Self> {
        let head = ledger.head().filter(|head| head.header.state_root.is_some())?;
        let (state, mut others) = (ledger.state(), Vec::new());
        let (mut hashes, places) = account_parts(&head.header, &state.accounts);
        for wanted in wanted(state.metadata(), state.height()) {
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
            if legacy::pins_what_is_owed(&head.header) {
                hashes.push(part.headers_hash(&head.header));
            }
            others.push(Arc::new(part));
        }
        let manifest =
            Manifest { head: head.clone(), book: state.metadata().clone(), account_parts: hashes };
        Some(Self {
            manifest: Arc::new(manifest),
            accounts: state.accounts.clone(),
            places,
            others,
        })
    }

    pub fn manifest(&self) -> &Arc<Manifest> {
        &self.manifest
    }

    pub fn part(&self, index: usize) -> Option<Arc<Part>> {
        match self.places.get(index) {
            Some(places) => Some(Arc::new(Part::Accounts(self.accounts.between(places.clone())))),
            None => self.others.get(index - self.places.len()).cloned(),
        }
    }

    pub fn parts(&self) -> impl Iterator<Item = Arc<Part>> {
        (0..).map_while(|index| self.part(index))
    }
}

impl Snapshot {
    /// At a checkpoint. A ledger that is paged to bound its memory is not copied for it.
    pub(crate) fn unless_large(ledger: &Ledger) -> Option<Arc<Self>> {
        let accounts = &ledger.state().accounts;
        let is_large = accounts.is_paged() && accounts.len() > PART_ACCOUNTS;
        let checkpoint = (!is_large).then(|| Checkpoint::of(ledger))??;
        Some(Arc::new(Self { parts: checkpoint.parts().collect(), manifest: checkpoint.manifest }))
    }

    /// The ledger that checked parts make.
    pub fn ledger(&self) -> Ledger {
        self.paged_ledger(&Pager::default())
    }

    #[doc(hidden)]
    pub fn paged_ledger(&self, pager: &Pager) -> Ledger {
        let (mut accounts, mut batches, mut headers) = (Vec::new(), Vec::new(), Vec::new());
        for part in &self.parts {
            match &**part {
                Part::Accounts(some) => accounts.push(some),
                Part::Batches(some) => batches.extend_from_slice(some),
                Part::Headers(some) => headers.extend_from_slice(some),
            }
        }
        let (Manifest { head, book: metadata, .. }, accounts) =
            (&*self.manifest, accounts.into_iter().flatten());
        Ledger::restore_paged(
            pager,
            (head.clone(), metadata.clone()),
            accounts.copied(),
            batches,
            headers,
        )
    }
}
