//! Signs and checks for one chain, and remembers the checks that it has made on the same data.

mod cache;
mod signatures;

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use cache::Cache;

use crate::batch::receipts_root;
use crate::crypto::Prepared;
use crate::error::require;
use crate::genesis::Settings;
use crate::guards::guards;
use crate::{
    Batch, CertifiedHeader, CheckedTransfer, Chunk, Coding, CompactBlock, Decision, Executed,
    FORMAT_VERSION, Genesis, Hash, Invalid, Ledger, Pager, Params, Scheme, ShardId, Signature,
    Table, Tables, Transfer, wire,
};

/// Each certificate for a block takes its own copy of the block's batches and snapshot. So in a
/// simulation of more nodes than this, all who share a block's execution get its first certificate.
const OWN_CERTIFICATES_NODES: usize = 128;

/// Data that a [`Verifier`] has accepted.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Checked<T>(Arc<T>);

impl<T> Checked<T> {
    pub fn shared(&self) -> Arc<T> {
        self.0.clone()
    }
}

impl<T> Clone for Checked<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Checked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl Checked<Batch> {
    /// The source's header, which was checked with the batch.
    pub fn checked_source(&self) -> Checked<CertifiedHeader> {
        Checked(self.0.source.clone())
    }
}

/// The operations that were asked for, remembered or not. The simulator charges time by them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work {
    pub bls_signatures: u64,
    pub bls_verifications: u64,
    /// Keys and signatures added up for those verifications.
    pub bls_additions: u64,
    pub transfer_verifications: u64,
    /// Transfers debited and receipts credited.
    pub account_updates: u64,
    pub coded_bytes: u64,
}

/// One per host. A simulator shares one among all hosts.
pub struct Verifier {
    genesis: Arc<Genesis>,
    settings: Settings,
    chain: Hash,
    table: Arc<Table>,
    /// Those of the genesis, while anybody holds them.
    ledgers: RefCell<Vec<Weak<Ledger>>>,
    pager: Pager,
    work: Cell<Work>,
    /// The part of it that came before the message at hand.
    upkeep: Cell<Work>,
    counts_repeats: bool,
    prepared: Cache<Hash, Rc<Prepared>>,
    verdicts: Cache<Hash, bool>,
    sums: Cache<Hash, Option<Signature>>,
    roots: Cache<Hash, Rc<[Hash]>>,
    tables: Cache<(Hash, Hash, u16), Arc<Table>>,
    outlines: Cache<(Hash, Coding), Result<Arc<CompactBlock>, Invalid>>,
    executed: Cache<Hash, Arc<Executed>>,
}

impl Verifier {
    /// For one host, which keeps its own bodies. The genesis must have passed [`Genesis::check`].
    pub fn new(genesis: Arc<Genesis>) -> Self {
        Self::remembering(genesis, 0)
    }

    /// For many hosts in one process: it also remembers compact blocks and executed blocks.
    pub fn shared(genesis: Arc<Genesis>) -> Self {
        let blocks = 4 * genesis.shards.len() + 16;
        Self::remembering(genesis, blocks)
    }

    /// Its [`Work`] leaves out a signature that it has checked before, as befits a host of many nodes.
    pub fn counting_once(self) -> Self {
        Self { counts_repeats: false, ..self }
    }

    /// Its ledgers, and all that follow from them, keep their accounts there.
    #[doc(hidden)]
    pub fn paging(self, pager: Pager) -> Self {
        Self { pager, ..self }
    }

    #[doc(hidden)]
    pub fn pager(&self) -> &Pager {
        &self.pager
    }

    fn remembering(genesis: Arc<Genesis>, blocks: usize) -> Self {
        let chain = genesis.chain_id();
        Self {
            chain,
            settings: genesis.settings(),
            table: Arc::new(Table::genesis(&genesis, chain)),
            ledgers: RefCell::new(genesis.shards.iter().map(|_| Weak::new()).collect()),
            pager: Pager::default(),
            work: Cell::default(),
            upkeep: Cell::default(),
            counts_repeats: true,
            prepared: Cache::new(256),
            verdicts: Cache::new(8192),
            sums: Cache::new(1024),
            roots: Cache::new(4 * genesis.shards.len()),
            tables: Cache::new(4),
            outlines: Cache::new(blocks),
            executed: Cache::new(blocks),
            genesis,
        }
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        &self.genesis
    }

    pub fn chain(&self) -> Hash {
        self.chain
    }

    pub fn params(&self) -> &Params {
        &self.genesis.params
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn scheme(&self) -> Scheme {
        self.genesis.scheme
    }

    pub fn shards(&self) -> u32 {
        self.genesis.shard_count()
    }

    pub(crate) fn shares_certificates(&self) -> bool {
        self.table.committees().iter().map(|one| one.size()).sum::<usize>() > OWN_CERTIFICATES_NODES
    }

    pub(crate) fn genesis_table(&self) -> Arc<Table> {
        self.table.clone()
    }

    /// A shard's ledger before its first block. The shard must exist.
    pub fn genesis_ledger(&self, shard: ShardId) -> Arc<Ledger> {
        let known = &mut self.ledgers.borrow_mut()[shard.index()];
        known.upgrade().unwrap_or_else(|| {
            let ledger = Arc::new(Ledger::genesis(&self.genesis, self.chain, shard, &self.pager));
            *known = Arc::downgrade(&ledger);
            ledger
        })
    }

    /// The work since the last call.
    pub fn take_work(&self) -> Work {
        self.upkeep.take();
        self.work.take()
    }

    /// Says that the work so far was due anyway, and is not the doing of the message at hand.
    #[doc(hidden)]
    pub fn end_upkeep(&self) {
        self.upkeep.set(self.work.get());
    }

    /// The checks of signatures since [`Self::end_upkeep`] or [`Self::take_work`].
    #[doc(hidden)]
    pub fn checks_for_message(&self) -> Work {
        let (all, upkeep) = (self.work.get(), self.upkeep.get());
        Work {
            bls_verifications: all.bls_verifications.saturating_sub(upkeep.bls_verifications),
            transfer_verifications: all
                .transfer_verifications
                .saturating_sub(upkeep.transfer_verifications),
            ..Work::default()
        }
    }

    /// Leaves what `call` asks for out of the work.
    #[doc(hidden)]
    pub fn uncounted<T>(&self, call: impl FnOnce() -> T) -> T {
        let (work, result) = (self.work.get(), call());
        self.work.set(work);
        result
    }

    pub(crate) fn count(&self, add: impl FnOnce(&mut Work)) {
        let mut work = self.work.get();
        add(&mut work);
        self.work.set(work);
    }

    /// One verdict per transfer, in order.
    pub fn transfers<'a>(
        &'a self,
        transfers: &'a [Transfer],
    ) -> impl Iterator<Item = Result<CheckedTransfer, Invalid>> + 'a {
        self.count(|work| work.transfer_verifications += transfers.len() as u64);
        self.transfers_uncounted(transfers)
    }

    pub(crate) fn transfers_uncounted<'a>(
        &'a self,
        transfers: &'a [Transfer],
    ) -> impl Iterator<Item = Result<CheckedTransfer, Invalid>> + 'a {
        if self.scheme() == Scheme::Real {
            Transfer::verify_ahead(Scheme::Real, transfers);
        }
        transfers.iter().map(|transfer| transfer.check(self.scheme(), self.chain))
    }

    /// Checks that a header is final: its commit certificate, against the table of its epoch.
    pub fn header(
        &self,
        tables: &Tables,
        certified: &Arc<CertifiedHeader>,
    ) -> Result<Checked<CertifiedHeader>, Invalid> {
        let CertifiedHeader { header, certificate } = &**certified;
        require(header.chain == self.chain, Invalid::Chain)?;
        let is_known = [self.genesis.version, FORMAT_VERSION].contains(&header.version);
        require(is_known, Invalid::Header("another format version"))?;
        let proven = match guards().only_commits_prove {
            true => certificate.commits(),
            false => certificate.commits().or(certificate.approves()),
        };
        let at = certificate.statement.at;
        require(
            proven == Some(header.hash())
                && (at.shard, at.epoch, at.height, at.parent)
                    == (header.shard, header.epoch, header.height, header.parent),
            Invalid::NotCommitted,
        )?;
        let shards = self.shards() as usize;
        let lists = [&header.sent, header.split_numbers().0, &header.credited];
        let whole = lists.iter().all(|list| list.len() == shards);
        require(whole, Invalid::Header("a list does not have one entry per shard"))?;
        self.certificate(&*tables.committee(header.epoch, header.shard)?, certificate)?;
        Ok(Checked(certified.clone()))
    }

    /// Checks that a batch is final at its source. Whether it is due is the ledger's question.
    pub fn batch(&self, tables: &Tables, batch: &Arc<Batch>) -> Result<Checked<Batch>, Invalid> {
        let fits = batch.receipts.len() <= self.params().block_transfers as usize;
        require(fits, Invalid::TooLarge("the batch"))?;
        self.header(tables, &batch.source)?;
        batch.check_receipts(|| self.lead_to(batch.roots(), batch.source.header.receipts_root))?;
        Ok(Checked(batch.clone()))
    }

    /// A block's batches all carry the same roots, one for each shard.
    fn lead_to(&self, roots: &[Hash], root: Hash) -> bool {
        if self.roots.get(&root).is_some_and(|proven| *proven == *roots) {
            return true;
        }
        let is_proven = receipts_root(roots) == root;
        if is_proven {
            self.roots.insert(root, roots.into());
        }
        is_proven
    }

    /// Cuts a compact block into chunks for a committee. Returns its length too.
    pub fn disperse(
        &self,
        compact_block: &CompactBlock,
        members: usize,
    ) -> (Hash, u32, Vec<Arc<Chunk>>) {
        let bytes = wire::encode(compact_block);
        self.count(|work| work.coded_bytes += bytes.len() as u64);
        let (root, chunks) = Coding::new(bytes.len(), members).encode(&bytes);
        (root, bytes.len() as u32, chunks)
    }

    /// Rebuilds a compact block from enough distinct chunks that `coding` has proven under `root`.
    pub fn rebuild(
        &self,
        coding: Coding,
        root: Hash,
        chunks: &[Arc<Chunk>],
    ) -> Result<Arc<CompactBlock>, Invalid> {
        require(chunks.len() >= coding.needed(), Invalid::Coding)?;
        self.count(|work| work.coded_bytes += 2 * coding.bytes() as u64);
        self.outlines.remember((root, coding), || {
            let compact_block: CompactBlock = wire::decode(&coding.decode(root, chunks)?)?;
            let fits = compact_block.transfers().len() <= self.params().block_transfers as usize;
            require(fits, Invalid::TooLarge("the number of transfers"))?;
            Ok(Arc::new(compact_block))
        })
    }

    /// `version` is that of the beacon's block that makes the decision.
    pub(crate) fn table_after(
        &self,
        table: &Table,
        decision: &Decision,
        version: u16,
    ) -> Arc<Table> {
        let compute = || Arc::new(table.decided_in(version, decision, self.params()));
        self.tables.remember((table.hash(), decision.hash(), version), compute)
    }

    /// A block's hash covers its parent's, so it is the key for both.
    pub(crate) fn executed(&self, block: Hash) -> Option<Arc<Executed>> {
        self.executed.get(&block)
    }

    pub(crate) fn remember_executed(&self, executed: &Arc<Executed>) {
        self.executed.insert(executed.block().hash(), executed.clone());
    }
}
