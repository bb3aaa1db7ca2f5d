//! A snapshot that is being fetched, and the pages of accounts that outlast it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spchain_proto::{
    Address, CertifiedHeader, Epoch, FORMAT_VERSION, Hash, Height, Manifest, NodeId, Page, Part,
    State,
};

const PARTS_IN_FLIGHT: usize = 8;

pub(crate) struct Download {
    pub manifest: Arc<Manifest>,
    /// The committee on whose word the manifest was taken.
    pub vouched_by: Epoch,
    pub parts: Vec<Option<Arc<Part>>>,
    /// So many of the first parts hold accounts.
    accounts: usize,
    /// The host's own ledger, and the first address of each of its pages.
    own: (Arc<State>, HashMap<Hash, Address>),
    /// By part: whom it was asked of, from when and until when.
    pub asked: BTreeMap<u32, (NodeId, Range<Duration>)>,
    /// All who have been asked for a part and have not answered. Each may do so once.
    pub owing: BTreeSet<(u32, NodeId)>,
    pub sources: BTreeSet<NodeId>,
    /// Those whose parts did not match. The blame ends with the download, unless that succeeds.
    pub blamed: BTreeSet<NodeId>,
    pub misses: u32,
}

/// All that downloads have fetched since the last snapshot was installed. Only its hash says what a
/// page is, so it serves any later snapshot, whoever vouched for the one that it came with.
#[derive(Default)]
pub(crate) struct Gains {
    pages: HashMap<Hash, Bytes>,
    /// A page replaces the one with the same first address, which bounds them.
    newest: HashMap<Address, Hash>,
    /// By a part's hash: those of its pages.
    lists: HashMap<Hash, Arc<[Hash]>>,
}

impl Gains {
    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    pub fn add_page(&mut self, hash: Hash, bytes: Bytes) {
        let first = Address(bytes.first_chunk().copied().unwrap_or_default());
        self.newest.insert(first, hash).into_iter().for_each(|old| _ = self.pages.remove(&old));
        self.pages.insert(hash, bytes);
    }

    pub fn add_list(&mut self, pages: Arc<[Hash]>) {
        self.lists.insert(Part::hash_of_pages(&pages), pages);
    }

    pub fn add_part(&mut self, part: &Part) {
        let Some(pages) = part.pages() else { return };
        let hashes: Arc<[Hash]> = pages.iter().map(|page| Page::hash_of(page)).collect();
        hashes.iter().zip(pages).for_each(|(hash, page)| self.add_page(*hash, page.into()));
        self.add_list(hashes);
    }
}

impl Download {
    /// For a checked manifest. It has no part yet.
    pub fn new(
        manifest: Arc<Manifest>,
        vouched_by: Epoch,
        own: Arc<State>,
        gains: &mut Gains,
    ) -> Self {
        own.pages_by_part().for_each(|pages| gains.add_list(pages.into()));
        let named = BTreeSet::from_iter(&manifest.account_parts);
        gains.lists.retain(|part, _| named.contains(part));
        let firsts = own.pages().map(|page| (page.hash(), page.first())).collect();
        let (asked, owing, sources, blamed) = Default::default();
        let (parts, accounts) =
            (vec![None; manifest.part_count() as usize], manifest.account_part_count());
        let own = (own, firsts);
        Self {
            manifest,
            vouched_by,
            parts,
            accounts,
            own,
            asked,
            owing,
            sources,
            blamed,
            misses: 0,
        }
    }

    pub fn head(&self) -> &Arc<CertifiedHeader> {
        &self.manifest.head
    }

    pub fn awaits(&self, peer: NodeId, height: Height, index: u32) -> bool {
        height == self.manifest.height() && self.owing.contains(&(index, peer))
    }

    pub fn has_accounts(&self) -> bool {
        self.parts[..self.accounts].iter().all(Option::is_some)
    }

    pub fn next_to_ask(&self, only_accounts: bool) -> Option<u32> {
        let lacking =
            |index: &u32| self.parts[*index as usize].is_none() && !self.asked.contains_key(index);
        let count = if only_accounts { self.accounts } else { self.parts.len() };
        (0..count as u32).find(lacking).filter(|_| self.asked.len() < PARTS_IN_FLIGHT)
    }

    /// The hash of a part that can be fetched page by page.
    pub fn paged(&self, index: u32) -> Option<Hash> {
        let is_paged =
            self.head().header.version == FORMAT_VERSION && (index as usize) < self.accounts;
        is_paged.then(|| self.manifest.account_parts[index as usize])
    }

    pub fn list<'a>(&self, index: u32, gains: &'a Gains) -> Option<&'a Arc<[Hash]>> {
        gains.lists.get(&self.paged(index)?)
    }

    /// The places of the pages of a part that the host lacks. None while it does not know its pages.
    pub fn lacking(&self, index: u32, gains: &Gains) -> impl Iterator<Item = u16> {
        let pages = (0..).zip(self.list(index, gains).into_iter().flat_map(|list| list.iter()));
        let lacks = |page| !self.own.1.contains_key(page) && !gains.pages.contains_key(page);
        pages.filter(move |(_, page)| lacks(*page)).map(|(place, _)| place)
    }

    /// The part, if the host has all its pages; and whether any of them was fetched.
    pub fn assemble(&self, index: u32, gains: &Gains) -> Option<(Part, bool)> {
        let list =
            self.list(index, gains).filter(|_| self.lacking(index, gains).next().is_none())?;
        let ((state, firsts), mut accounts) = (&self.own, Vec::new());
        for page in list.iter() {
            accounts.extend(match firsts.get(page) {
                Some(first) => Page::accounts_in(&state.page_of(first)?.bytes()),
                None => Page::accounts_in(&gains.pages[page]),
            });
        }
        Some((Part::Accounts(accounts), list.iter().any(|page| !firsts.contains_key(page))))
    }
}
