//! The live [`Store`], and the state that its threads share.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{
    Arc, Condvar, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spchain_actors::{Record, RecordKey, Store, Write};
use spchain_proto::{
    Block, CertifiedDecision, Checkpoint, FinalBlock, Hash, Height, Ledger, Manifest, Pager, Part,
    ShardId,
};
use tokio::sync::watch;

use super::attic::Attic;
use super::catalog::{Catalog, ShardFiles};
use super::error::At;
use super::folder::Folder;
use super::fresh::{Fresh, FreshShard};
use super::ledgers::Ledgers;
use super::open::{Opened, open};
use super::{Recovery, StoreConfig, StoreError, StoreReader, keeper};
use crate::anchor::Lock;
use crate::locking::lock;

/// Writes that nobody commits are made durable after this long.
const UNCOMMITTED_WAIT: Duration = Duration::from_millis(200);

/// Stands for all writes made before it was issued.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub(crate) u64);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Durability {
    /// This ticket and all earlier ones are durable.
    pub durable: Ticket,
    /// While the disk refuses the next group: the error, which names the file.
    pub failure: Option<Arc<str>>,
}

/// A host's store on disk. Writes are seen at once, and become durable in groups.
pub struct DiskStore {
    reader: StoreReader,
    recovery: Recovery,
    running: Mutex<Option<Running>>,
    finals: Arc<AtomicU64>,
}

struct Running {
    writer: JoinHandle<()>,
    keeper: JoinHandle<()>,
    _lock: Lock,
}

impl DiskStore {
    /// Opens or creates a store, and keeps all that damage has spared. One of a newer format or another
    /// chain is refused and left untouched.
    pub fn open(config: StoreConfig) -> Result<Self, StoreError> {
        Self::open_within(config, StoreConfig::DEFAULT_LEDGER_MEMORY_BYTES)
    }

    /// Ledgers that use its [`Self::pager`] keep at most so many bytes of accounts in memory.
    pub(crate) fn open_within(config: StoreConfig, memory_bytes: u64) -> Result<Self, StoreError> {
        let Opened { folder, lock, recovery, fresh, catalog, ledgers, pager, writer } =
            open(&config, usize::try_from(memory_bytes).unwrap_or(usize::MAX))?;
        let shared = Arc::new(Shared {
            folder,
            budget_bytes: config.budget_bytes,
            fresh: fresh.into(),
            for_writer: Condvar::new(),
            for_waiters: Condvar::new(),
            catalog: catalog.into(),
            ledgers: Some(ledgers).into(),
            pager,
            durable: AtomicU64::new(0),
            notice: watch::Sender::default(),
            disk_bytes: AtomicU64::new(0),
            saves: AtomicU64::new(0),
            writer_ended: AtomicBool::new(false),
        });
        let keeper = spawn("store-keeper", &shared, keeper::run)?;
        let to_wake = keeper.thread().clone();
        let writer = spawn("store-writer", &shared, move |shared| writer.run(shared, &to_wake));
        let writer = writer.inspect_err(|_| shared.writer_ended.store(true, Ordering::Release))?;
        let running = Some(Running { writer, keeper, _lock: lock }).into();
        Ok(Self { reader: StoreReader(shared), recovery, running, finals: Arc::default() })
    }

    pub(super) fn shared(&self) -> &Shared {
        &self.reader.0
    }

    pub(crate) fn pager(&self) -> Pager {
        self.shared().pager.clone()
    }

    /// Counts the final blocks that it is given, replayed ones too.
    pub(crate) fn finals(&self) -> Arc<AtomicU64> {
        self.finals.clone()
    }

    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    pub fn reader(&self) -> StoreReader {
        self.reader.clone()
    }

    /// While sled is at work: a number that tells this time from any other.
    pub(crate) fn save_under_way(&self) -> Option<u64> {
        Some(self.shared().saves.load(Ordering::Relaxed)).filter(|count| count % 2 == 1)
    }

    /// Whether a panic has ended the writer or the keeper.
    pub(crate) fn has_lost_a_thread(&self) -> bool {
        lock(&self.running)
            .as_ref()
            .is_some_and(|it| it.writer.is_finished() || it.keeper.is_finished())
    }

    /// Whether any node has voted from it, or has its amnesia on record.
    pub(crate) fn has_records(&self) -> bool {
        !self.shared().fresh().records.is_empty()
    }

    pub(super) fn wake_keeper(&self) {
        lock(&self.running).iter().for_each(|running| running.keeper.thread().unpark());
    }

    /// Lists damage to files that the host keeps beside the store.
    pub(crate) fn note_damage(&self, found: &[(&str, String)]) -> Result<(), StoreError> {
        let mut attic = Attic::new(&self.shared().folder);
        for (name, reason) in found {
            attic.note(&self.shared().folder.root.join("..").join(name), reason.clone());
        }
        attic.record()
    }

    /// Ends a group: the writer starts on every write so far.
    pub fn commit(&self) -> Ticket {
        let mut fresh = self.shared().fresh();
        if !fresh.queue.is_empty() && !std::mem::replace(&mut fresh.wanted, true) {
            self.shared().for_writer.notify_one();
        }
        Ticket(fresh.written)
    }

    pub fn is_durable(&self, ticket: Ticket) -> bool {
        self.shared().durable.load(Ordering::Acquire) >= ticket.0
    }

    /// Changes when a group becomes durable, and when the disk fails. The store tries a failing
    /// disk again by itself; stop writing meanwhile, as writes wait in memory.
    pub fn watch(&self) -> watch::Receiver<Durability> {
        self.shared().notice.subscribe()
    }

    /// Returns whether the ticket became durable in time.
    pub fn wait(&self, ticket: Ticket, timeout: Duration) -> bool {
        let (shared, waiting) = (self.shared(), |_: &mut Fresh| !self.is_durable(ticket));
        drop(shared.for_waiters.wait_timeout_while(shared.fresh(), timeout, waiting));
        self.is_durable(ticket)
    }

    /// Makes all writes durable unless the disk fails, saves the ledgers and unlocks the store.
    /// Later writes never become durable.
    pub fn close(&self) {
        let mut running = lock(&self.running);
        let Some(Running { writer, keeper, _lock }) = running.take() else { return };
        let shared = self.shared();
        shared.fresh().closing = true;
        shared.for_writer.notify_one();
        // A panic of either has been reported, and what it left undone is as after a kill.
        let _ = writer.join();
        shared.writer_ended.store(true, Ordering::Release);
        keeper.thread().unpark();
        let _ = keeper.join();
        lock(&shared.ledgers).take();
    }

    fn fresh<T>(&self, shard: ShardId, read: impl FnOnce(&FreshShard) -> Option<T>) -> Option<T> {
        self.shared().fresh().shards.get(&shard).and_then(read)
    }
}

impl Drop for DiskStore {
    fn drop(&mut self) {
        self.close();
    }
}

fn spawn(
    name: &str,
    shared: &Arc<Shared>,
    run: impl FnOnce(&Shared) + Send + 'static,
) -> Result<JoinHandle<()>, StoreError> {
    let (own, span) = (shared.clone(), tracing::Span::current());
    let thread = thread::Builder::new().name(name.into());
    thread.spawn(move || span.in_scope(|| run(&own))).at(&shared.folder.root)
}

/// Each read looks among the fresh writes first: the catalog lists a write before those let it go.
impl Store for DiskStore {
    fn write(&self, write: Write) {
        self.finals.fetch_add(matches!(write, Write::Final(_)).into(), Ordering::Relaxed);
        // It may read pages from the disk, so not under the lock.
        let checkpoint = match &write {
            Write::Final(done) => Checkpoint::of(&done.ledger),
            Write::Install(_, ledger) => Checkpoint::of(ledger),
            _ => None,
        };
        self.shared().fresh().note(write, checkpoint);
    }

    fn record(&self, key: RecordKey) -> Option<Arc<Record>> {
        self.shared().fresh().records.get(&key.number()).cloned()
    }

    fn ledger(&self, shard: ShardId) -> Option<Arc<Ledger>> {
        self.fresh(shard, |fresh| fresh.ledger.clone()).or_else(|| self.reader.saved_ledger(shard))
    }

    fn block(&self, shard: ShardId, hash: Hash) -> Option<Arc<Block>> {
        let fresh = self.fresh(shard, |fresh| fresh.blocks.get(&hash).cloned());
        fresh.or_else(|| self.reader.waiting_block(shard, hash))
    }

    fn final_block(&self, shard: ShardId, height: Height) -> Option<FinalBlock> {
        let fresh = self.fresh(shard, |fresh| fresh.finals.get(&height).cloned());
        fresh.or_else(|| self.reader.final_block(shard, height))
    }

    fn manifest(&self, shard: ShardId) -> Option<Arc<Manifest>> {
        let fresh =
            self.fresh(shard, |fresh| Some(fresh.snapshots.values().last()?.manifest().clone()));
        let filed = |files: &ShardFiles| Some(files.snapshots.values().last()?.manifest.clone());
        fresh.into_iter().chain(self.shared().files(shard, filed)).max_by_key(|one| one.height())
    }

    fn part(&self, shard: ShardId, height: Height, index: u32) -> Option<Arc<Part>> {
        let whole = self.fresh(shard, |fresh| fresh.snapshots.get(&height).cloned());
        (whole.and_then(|whole| whole.part(index as usize)))
            .or_else(|| self.fresh(shard, |fresh| fresh.loose.get(&height)?.get(&index).cloned()))
            .or_else(|| self.reader.part(shard, height, index))
    }

    fn loose_parts(&self, shard: ShardId) -> Vec<Arc<Part>> {
        let all = |fresh: &FreshShard| {
            Some(fresh.loose.values().flat_map(|one| one.values().cloned()).collect())
        };
        self.fresh(shard, all).unwrap_or_default()
    }

    fn reached(&self, shard: ShardId) -> Height {
        self.shared().files(shard, |files| Some(files.reached())).unwrap_or_default()
    }

    fn decisions(&self) -> Vec<Arc<CertifiedDecision>> {
        self.reader.decisions()
    }
}

/// No thread holds `fresh` and `catalog` together, or either during I/O.
pub(super) struct Shared {
    pub folder: Folder,
    pub budget_bytes: u64,
    fresh: Mutex<Fresh>,
    for_writer: Condvar,
    for_waiters: Condvar,
    catalog: RwLock<Catalog>,
    /// None after an error, until the keeper has opened it again, and once the store is closed.
    pub ledgers: Mutex<Option<Ledgers>>,
    pub pager: Pager,
    durable: AtomicU64,
    notice: watch::Sender<Durability>,
    pub disk_bytes: AtomicU64,
    /// Counts the starts and the ends of saving the ledgers.
    pub saves: AtomicU64,
    pub writer_ended: AtomicBool,
}

/// An actor that panics during a read leaves the store whole.
impl Shared {
    pub fn fresh(&self) -> MutexGuard<'_, Fresh> {
        lock(&self.fresh)
    }

    pub fn catalog(&self) -> RwLockReadGuard<'_, Catalog> {
        self.catalog.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn catalog_mut(&self) -> RwLockWriteGuard<'_, Catalog> {
        self.catalog.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn files<T>(
        &self,
        shard: ShardId,
        read: impl FnOnce(&ShardFiles) -> Option<T>,
    ) -> Option<T> {
        self.catalog().get(&shard).and_then(read)
    }

    pub fn catalog_find<T>(&self, find: impl Fn(ShardId, &ShardFiles) -> Option<T>) -> Option<T> {
        self.catalog().iter().find_map(|(shard, files)| find(*shard, files))
    }

    /// Waits for writes. None once the store is closed and all are taken.
    pub fn next_group(&self) -> Option<(Vec<Write>, Ticket)> {
        let mut fresh = self.fresh();
        loop {
            let idle = |fresh: &mut Fresh| !fresh.wanted && !fresh.closing;
            let waited = self.for_writer.wait_timeout_while(fresh, UNCOMMITTED_WAIT, idle);
            fresh = waited.unwrap_or_else(PoisonError::into_inner).0;
            fresh.wanted = false;
            if !fresh.queue.is_empty() {
                return Some((std::mem::take(&mut fresh.queue), Ticket(fresh.written)));
            } else if fresh.closing {
                return None;
            }
        }
    }

    pub fn announce(&self, group: &[Write], ticket: Ticket) {
        let mut fresh = self.fresh();
        group.iter().for_each(|write| fresh.release(write));
        self.durable.store(ticket.0, Ordering::Release);
        drop(fresh);
        self.notice.send_replace(Durability { durable: ticket, failure: None });
        self.for_waiters.notify_all();
    }

    /// Returns whether this is news.
    pub fn report_failure(&self, failure: String) -> bool {
        self.notice.send_if_modified(|notice| {
            notice.failure.replace(failure.as_str().into()).as_deref() != Some(&failure)
        })
    }
}
