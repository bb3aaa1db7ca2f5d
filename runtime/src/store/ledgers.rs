//! Every shard's ledger, in one sled database.
//!
//! A key is the shard, a tag, and the address, batch number or height. The head's entry carries a
//! checksum of all the shard's other entries, so a ledger that sled recovers wrongly is noticed.

use std::collections::{BTreeMap, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::io::Errno;
use spchain_proto::{Account, Address, Book, CertifiedHeader, Height, Ledger, ShardId, wire};

use super::StoreError;
use super::error::{At, Result, damaged};

/// Ledgers are read whole and seldom, so the cache only has to serve writes.
const CACHE_BYTES: u64 = 16 << 20;
/// sled's own threads let go of its lock some time after the last handle is dropped.
const LOCK_PATIENCE: Duration = Duration::from_secs(20);
/// sled may hang if a write finds the disk full, so it is given none without this much room, and
/// so many times the bytes that it is to keep.
const LEAST_ROOM_BYTES: u64 = 4 << 20;
const ROOM_PER_BYTE: u64 = 8;
/// Written once sled has made its files. A folder without it holds nothing.
const READY_FILE: &str = "ready";

const HEAD: u8 = b'h';
const ACCOUNT: u8 = b'a';
const BATCH: u8 = b'b';
const UNRECORDED: u8 = b'u';

type Head = (Arc<CertifiedHeader>, Book, u32);

fn key(shard: ShardId, tag: u8, rest: &[u8]) -> Vec<u8> {
    [&shard.0.to_be_bytes()[..], &[tag], rest].concat()
}

pub(super) struct Ledgers {
    path: PathBuf,
    db: sled::Db,
    /// What the database holds for the shards that were saved lately.
    saved: HashMap<ShardId, Arc<Ledger>>,
}

impl Ledgers {
    pub fn exist(path: &Path) -> bool {
        path.join(READY_FILE).exists()
    }

    pub fn open(path: &Path) -> Result<Self> {
        let new = !Self::exist(path);
        if new && path.exists() {
            fs::remove_dir_all(path).at(path)?;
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

    pub fn load(&self, shard: ShardId) -> Result<Option<Ledger>> {
        let (path, entries) = (&self.path, self.entries(shard)?);
        let (mut accounts, mut batches, mut headers) = (Vec::new(), Vec::new(), Vec::new());
        let mut head = None::<Head>;
        for (key, value) in &entries {
            match (key.get(4).copied(), key.last_chunk()) {
                (Some(HEAD), _) => head = Some(wire::decode(value).at(path)?),
                (Some(BATCH), _) => batches.push(wire::decode(value).at(path)?),
                (Some(UNRECORDED), _) => headers.push(wire::decode(value).at(path)?),
                (Some(ACCOUNT), Some(address)) => {
                    accounts.push((Address(*address), wire::decode(value).at(path)?));
                }
                _ => return Err(damaged(path, format!("shard {shard} has an unknown key"))),
            }
        }
        let ledger = head.map(|(head, book, sum)| {
            (Ledger::restore(head, book, accounts, batches, headers), sum)
        });
        match ledger {
            None if entries.is_empty() => Ok(None),
            Some((ledger, sum)) if sum == checksum(&ledger) => Ok(Some(ledger)),
            _ => Err(damaged(path, format!("the ledger of shard {shard} fails its checksum"))),
        }
    }

    fn entries(&self, shard: ShardId) -> Result<Vec<(sled::IVec, sled::IVec)>> {
        guarded(&self.path, || self.db.scan_prefix(shard.0.to_be_bytes()).collect())
    }

    pub fn holds(&self, ledger: &Arc<Ledger>) -> bool {
        self.saved.get(&ledger.state().shard()).is_some_and(|saved| Arc::ptr_eq(saved, ledger))
    }

    /// Frees the memory of a shard that is not expected to change.
    pub fn forget(&mut self, shard: ShardId) {
        self.saved.remove(&shard);
    }

    /// Moves a shard's ledger on by any number of whole blocks, in one atomic batch that holds only
    /// the difference.
    pub fn save(&mut self, ledger: &Arc<Ledger>) -> Result<()> {
        let (state, shard) = (ledger.state(), ledger.state().shard());
        let Some(head) = ledger.head() else { return Ok(()) };
        let mut batch = Changes::default();
        let before = self.saved.remove(&shard).or_else(|| self.load(shard).ok()?.map(Arc::new));
        if before.is_none() {
            self.entries(shard)?.into_iter().for_each(|(key, _)| batch.remove(key));
        }
        let mut old = before.iter().flat_map(|before| before.state().accounts()).peekable();
        for (address, account) in state.accounts() {
            while let Some((gone, _)) = old.next_if(|(old, _)| *old < address) {
                batch.remove(key(shard, ACCOUNT, &gone.0));
            }
            if old.next_if(|(old, _)| *old == address) != Some((address, account)) {
                batch.insert(key(shard, ACCOUNT, &address.0), wire::encode(&account));
            }
        }
        old.for_each(|(gone, _)| batch.remove(key(shard, ACCOUNT, &gone.0)));
        let mut old = before.as_deref().map(owed).unwrap_or_default();
        for (key, encode) in owed(ledger) {
            if old.remove(&key).is_none() {
                batch.insert(key, encode());
            }
        }
        old.into_keys().for_each(|key| batch.remove(key));
        batch.insert(key(shard, HEAD, &[]), wire::encode(&(head, state.book(), checksum(ledger))));
        self.require_room(batch.bytes)?;
        guarded(&self.path, || self.db.apply_batch(batch.all))?;
        self.saved.insert(shard, ledger.clone());
        Ok(())
    }

    fn require_room(&self, bytes: u64) -> Result<()> {
        let disk = rustix::fs::statvfs(&self.path).map_err(io::Error::from).at(&self.path)?;
        // Some file systems do not count their blocks.
        let free = if disk.f_blocks == 0 { u64::MAX } else { disk.f_bavail * disk.f_frsize };
        match free < LEAST_ROOM_BYTES + ROOM_PER_BYTE * bytes {
            true => Err(io::Error::from(Errno::NOSPC)).at(&self.path),
            false => Ok(()),
        }
    }

    pub fn flush(&self) -> Result<()> {
        guarded(&self.path, || self.db.flush()).map(drop)
    }
}

/// A batch that knows its size.
#[derive(Default)]
struct Changes {
    all: sled::Batch,
    bytes: u64,
}

impl Changes {
    fn insert(&mut self, key: Vec<u8>, value: Vec<u8>) {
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
    let (shard, shards) = (ledger.state().shard(), ledger.state().book().links.len() as u32);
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

fn checksum(ledger: &Ledger) -> u32 {
    let mut sum = crc32fast::Hasher::new();
    for (address, Account { balance, nonce }) in ledger.state().accounts() {
        let mut bytes = [0; 44];
        bytes[..20].copy_from_slice(&address.0);
        bytes[20..36].copy_from_slice(&balance.to_le_bytes());
        bytes[36..].copy_from_slice(&nonce.to_le_bytes());
        sum.update(&bytes);
    }
    owed(ledger).keys().for_each(|key| sum.update(key));
    sum.finalize()
}

/// sled meets some damage with a panic, and reports other damage as an I/O error of its own making.
fn guarded<T>(path: &Path, call: impl FnOnce() -> sled::Result<T>) -> Result<T> {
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
