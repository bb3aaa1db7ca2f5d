//! Every shard's ledger, in one sled database.
//!
//! A key is the shard, a tag, and a page's first address, a batch number or a height. The head's entry
//! carries a checksum of all the shard's other entries, so a ledger that sled recovers wrongly is noticed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::io::Errno;
use serde::de::DeserializeOwned;
use spchain_proto::{
    Address, CertifiedHeader, Hash, Height, Ledger, Metadata, Page, Pager, ShardId, wire,
};

use super::StoreError;
use super::error::{At, Result, damaged};
use super::folder::remove_by_extension;

/// What is read often is in memory as pages, so the cache only has to serve writes.
pub(super) const CACHE_BYTES: u64 = 16 << 20;
/// sled's own threads let go of its lock some time after the last handle is dropped.
const LOCK_PATIENCE: Duration = Duration::from_secs(20);
/// sled may hang if a write finds the disk full, so it is given none without this much room, and
/// so many times the bytes that it is to keep.
const LEAST_ROOM_BYTES: u64 = 4 << 20;
const ROOM_PER_BYTE: u64 = 8;
/// Written once sled has made its files. A folder without it holds nothing.
const READY_FILE: &str = "ready";
/// Each opening writes sled's page table with this extension, and renames it. sled takes a draft that
/// a kill or a full disk has cut short for the newest table, and then calls itself corrupt.
const SLED_DRAFT: &str = "generating";

const HEAD: u8 = b'h';
const PAGE: u8 = b'p';
/// In format 1 each account has an entry. A shard's first save replaces them.
const ACCOUNT: u8 = b'a';
const BATCH: u8 = b'b';
const UNRECORDED: u8 = b'u';

type Entry = (sled::IVec, sled::IVec);
type Head = (Arc<CertifiedHeader>, Metadata, u32);

fn key(shard: ShardId, tag: u8, rest: &[u8]) -> Vec<u8> {
    [&shard.0.to_be_bytes()[..], &[tag], rest].concat()
}

pub(super) struct Ledgers {
    path: PathBuf,
    db: sled::Db,
    /// What the database holds for the shards that were saved lately.
    saved: HashMap<ShardId, Saved>,
}

/// Enough to tell what has changed, without keeping an old ledger's accounts alive.
#[derive(Default)]
struct Saved {
    ledger: Weak<Ledger>,
    /// By first address, each with its part of the checksum.
    pages: HashMap<Address, (Hash, Sum)>,
    /// The keys of all other entries.
    others: BTreeSet<Vec<u8>>,
}

/// The CRC-32 and the length of some bytes.
#[derive(Clone, Copy)]
struct Sum(u32, u32);

impl Sum {
    fn of(bytes: &[u8]) -> Self {
        Self(crc32fast::hash(bytes), bytes.len() as u32)
    }

    fn add_to(self, all: &mut crc32fast::Hasher) {
        all.combine(&crc32fast::Hasher::new_with_initial_len(self.0, self.1.into()));
    }
}

impl Ledgers {
    pub fn exist(path: &Path) -> bool {
        path.join(READY_FILE).exists()
    }

    pub fn open(path: &Path) -> Result<Self> {
        let new = !Self::exist(path);
        if new && path.exists() {
            fs::remove_dir_all(path).at(path)?;
        } else if !new {
            remove_by_extension(path, SLED_DRAFT)?;
        }
        let config =
            sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let deadline = Instant::now() + LOCK_PATIENCE;
        let db = loop {
            match guarded(path, || config.open()) {
                Err(StoreError::InUse { .. }) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                opened => break opened?,
            }
        };
        if new {
            guarded(path, || db.flush())?;
            fs::write(path.join(READY_FILE), "").at(path)?;
        }
        Ok(Self { path: path.into(), db, saved: HashMap::new() })
    }

    pub fn shards(&self) -> Result<Vec<ShardId>> {
        let (mut shards, mut from) = (Vec::new(), Some(0u32));
        while let Some(start) = from {
            let next =
                guarded(&self.path, || self.db.range(start.to_be_bytes()..).next().transpose());
            let Some((key, _)) = next? else { break };
            let shard = key.first_chunk().ok_or_else(|| damaged(&self.path, "a key is short"))?;
            let shard = u32::from_be_bytes(*shard);
            shards.push(ShardId(shard));
            from = shard.max(start).checked_add(1);
        }
        Ok(shards)
    }

    pub fn load(&self, shard: ShardId, pager: &Pager) -> Result<Option<Ledger>> {
        let (path, mut sum, mut failure) =
            (&self.path, crc32fast::Hasher::new(), None::<StoreError>);
        let Some((head, metadata, expected)) = self.decoded::<Head>(shard, HEAD)?.pop() else {
            return match self.entries(&shard.0.to_be_bytes()).next().transpose()? {
                Some(_) => Err(damaged(path, format!("the ledger of shard {shard} has no head"))),
                None => Ok(None),
            };
        };
        let single = |entry: Result<Entry>| {
            let (key, value) = entry?;
            let address = key.last_chunk().ok_or_else(|| damaged(path, "a key is short"))?;
            Ok(Page::bytes_of(Address(*address), wire::decode(&value).at(path)?).into())
        };
        let pages = self.entries(&key(shard, PAGE, &[])).map(|entry| Ok(entry?.1));
        let pages = self.entries(&key(shard, ACCOUNT, &[])).map(single).chain(pages);
        let pages =
            pages.map_while(|page: Result<_>| page.map_err(|error| failure = Some(error)).ok());
        let accounts = pages.flat_map(|page: sled::IVec| {
            sum.update(&page);
            Page::accounts_in(&page)
        });
        let (batches, headers) = (self.decoded(shard, BATCH)?, self.decoded(shard, UNRECORDED)?);
        let ledger = Ledger::restore_paged(pager, (head, metadata), accounts, batches, headers);
        failure.map_or(Ok(()), Err)?;
        owed(&ledger).keys().for_each(|key| sum.update(key));
        match sum.finalize() == expected {
            true => Ok(Some(ledger)),
            false => Err(damaged(path, format!("the ledger of shard {shard} fails its checksum"))),
        }
    }

    fn entries(&self, prefix: &[u8]) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        let mut scan = self.db.scan_prefix(prefix);
        std::iter::from_fn(move || guarded(&self.path, || scan.next().transpose()).transpose())
    }

    fn decoded<T: DeserializeOwned>(&self, shard: ShardId, tag: u8) -> Result<Vec<T>> {
        let entries = self.entries(&key(shard, tag, &[]));
        entries.map(|entry| wire::decode(&entry?.1).at(&self.path)).collect()
    }

    pub fn holds(&self, ledger: &Arc<Ledger>) -> bool {
        let saved = self.saved.get(&ledger.state().shard());
        saved.is_some_and(|saved| saved.ledger.as_ptr() == Arc::as_ptr(ledger))
    }

    /// Frees the memory of a shard that is not expected to change.
    pub fn forget(&mut self, shard: ShardId) {
        self.saved.remove(&shard);
    }

    /// For a shard that was not saved lately. All but its pages is marked for removal.
    fn survey(&self, shard: ShardId, batch: &mut Changes) -> Result<Saved> {
        let mut saved = Saved::default();
        for entry in self.entries(&shard.0.to_be_bytes()) {
            let (found, page) = entry?;
            match found.last_chunk().filter(|first| found == key(shard, PAGE, *first)) {
                Some(first) => {
                    saved.pages.insert(Address(*first), (Page::hash_of(&page), Sum::of(&page)));
                }
                None => batch.remove(found),
            }
        }
        Ok(saved)
    }

    /// Moves a shard's ledger on by any number of whole blocks, in one atomic batch that holds only
    /// the difference.
    pub fn save(&mut self, ledger: &Arc<Ledger>) -> Result<()> {
        let (state, shard) = (ledger.state(), ledger.state().shard());
        let Some(head) = ledger.head() else { return Ok(()) };
        let (mut batch, mut sum) = (Changes::default(), crc32fast::Hasher::new());
        let mut old =
            self.saved.remove(&shard).map_or_else(|| self.survey(shard, &mut batch), Ok)?;
        let mut new = Saved { ledger: Arc::downgrade(ledger), ..Saved::default() };
        for page in state.pages() {
            let same = old.pages.remove(&page.first()).filter(|(hash, _)| *hash == page.hash());
            let (hash, part) = same.unwrap_or_else(|| {
                let bytes = page.bytes();
                batch.insert(key(shard, PAGE, &page.first().0), &bytes);
                (page.hash(), Sum::of(&bytes))
            });
            part.add_to(&mut sum);
            new.pages.insert(page.first(), (hash, part));
        }
        old.pages.into_keys().for_each(|gone| batch.remove(key(shard, PAGE, &gone.0)));
        for (key, encode) in owed(ledger) {
            sum.update(&key);
            if !old.others.remove(&key) {
                batch.insert(key.clone(), &encode());
            }
            new.others.insert(key);
        }
        old.others.into_iter().for_each(|key| batch.remove(key));
        batch.insert(
            key(shard, HEAD, &[]),
            &wire::encode(&(head, state.metadata(), sum.finalize())),
        );
        require_room(&self.path, batch.bytes)?;
        guarded(&self.path, || self.db.apply_batch(batch.all))?;
        self.saved.insert(shard, new);
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        guarded(&self.path, || self.db.flush()).map(drop)
    }
}

/// Before sled is given so many bytes.
pub(super) fn require_room(path: &Path, bytes: u64) -> Result<()> {
    require_spare_room(path, ROOM_PER_BYTE * bytes)
}

/// Before so many bytes are written beside sled, which must not find the disk full meanwhile.
pub(super) fn require_spare_room(path: &Path, bytes: u64) -> Result<()> {
    let disk = rustix::fs::statvfs(path).map_err(io::Error::from).at(path)?;
    // Some file systems do not count their blocks.
    let free = if disk.f_blocks == 0 { u64::MAX } else { disk.f_bavail * disk.f_frsize };
    match free < LEAST_ROOM_BYTES + bytes {
        true => Err(io::Error::from(Errno::NOSPC)).at(path),
        false => Ok(()),
    }
}

/// A batch that knows its size.
#[derive(Default)]
struct Changes {
    all: sled::Batch,
    bytes: u64,
}

impl Changes {
    fn insert(&mut self, key: Vec<u8>, value: &[u8]) {
        self.bytes += (key.len() + value.len()) as u64;
        self.all.insert(key, value);
    }

    fn remove(&mut self, key: impl AsRef<[u8]>) {
        self.bytes += key.as_ref().len() as u64;
        self.all.remove(key.as_ref());
    }
}

type Encode<'a> = Box<dyn Fn() -> Vec<u8> + 'a>;

/// The batches and headers that other shards have yet to take, by key. A key's value never changes.
fn owed(ledger: &Ledger) -> BTreeMap<Vec<u8>, Encode<'_>> {
    let (shard, shards) = (ledger.state().shard(), ledger.state().metadata().links.len() as u32);
    let mut all = BTreeMap::<_, Encode>::new();
    for batch in ShardId::all(shards).flat_map(|destination| ledger.outbox(destination, 0)) {
        let place =
            [&batch.destination.0.to_be_bytes()[..], &batch.number().to_be_bytes()].concat();
        all.insert(key(shard, BATCH, &place), Box::new(move || wire::encode(batch)));
    }
    for one in ledger.unrecorded(Height(0)) {
        let height = one.header.height.0.to_be_bytes();
        all.insert(key(shard, UNRECORDED, &height), Box::new(move || wire::encode(one)));
    }
    all
}

/// sled meets some damage with a panic, and reports other damage as an I/O error of its own making.
pub(super) fn guarded<T>(path: &Path, call: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sled::Error::Io(error))) if error.to_string().contains("could not acquire lock") => {
            Err(StoreError::InUse { path: path.into() })
        }
        Ok(Err(sled::Error::Io(error))) if error.raw_os_error().is_some() => Err(error).at(path),
        Ok(Err(error)) => Err(damaged(path, error)),
        Err(_) => Err(damaged(path, "sled cannot read it")),
    }
}
