//! Whose keys a ledger believes. All of it is cheap, and comes before any signature is checked.

use std::sync::Arc;

use super::owed::{self, MAX_OUTBOX_PATH};
use crate::error::require;
use crate::guards::guards;
use crate::{
    Batch, Block, CertifiedHeader, Epoch, Extras, FORMAT_VERSION, Header, Invalid, Params, ShardId,
    State,
};

impl State {
    /// The oldest committee of another shard that this ledger has not seen hand over. The beacon
    /// decides an epoch only when every shard has reached the one before.
    pub fn oldest_trusted(&self, source: ShardId) -> Epoch {
        let open = self.metadata().links.get(source.index()).map(|link| link.open_epoch);
        let decided = Epoch(self.metadata().known_epoch().0.saturating_sub(1));
        open.max(guards().decisions_retire.then_some(decided)).unwrap_or_default()
    }

    /// Whether the next block may take in another shard's header.
    pub fn trusts_header(&self, header: &Header) -> Result<(), Invalid> {
        self.knows_table_of(header)?;
        let live = header.epoch >= self.oldest_trusted(header.shard);
        require(live || !guards().retired_headers_are_refused, Invalid::Retired(header.epoch))
    }

    /// A state block counts as the next epoch's. Else a ledger could see the beacon's committee hand
    /// over, and then take a decision from it.
    fn knows_table_of(&self, header: &Header) -> Result<(), Invalid> {
        let (next, _) = header.closed(self.shard());
        let epoch = if guards().state_blocks_need_their_table { next } else { header.epoch };
        require(epoch <= self.metadata().known_epoch(), Invalid::UnknownEpoch(epoch))
    }

    /// The header among `headers` that a batch needs beside it: none while its own committee is
    /// trusted, and else one of a trusted committee that pins it.
    pub fn voucher<'a>(
        &self,
        batch: &Batch,
        headers: &'a [Arc<CertifiedHeader>],
    ) -> Result<Option<&'a Arc<CertifiedHeader>>, Invalid> {
        let header = &batch.source.header;
        let trusted = self.oldest_trusted(header.shard);
        let retired = Invalid::Retired(header.epoch);
        if header.epoch >= trusted || !guards().retired_batches_need_pins {
            return Ok(None);
        }
        require(batch.outbox_path().len() <= MAX_OUTBOX_PATH, Invalid::TooLarge("the path"))?;
        let root = owed::climb(header.hash(), batch.outbox_path());
        let pins = |later: &Header| {
            later.shard == header.shard && later.epoch >= trusted && later.pin() == Some(root)
        };
        headers.iter().find(|later| pins(&later.header)).map(Some).ok_or(retired)
    }

    /// Like [`Self::voucher`], for a batch that the next block is to credit.
    pub fn trusts_batch<'a>(
        &self,
        batch: &Batch,
        headers: &'a [Arc<CertifiedHeader>],
    ) -> Result<Option<&'a Arc<CertifiedHeader>>, Invalid> {
        self.knows_table_of(&batch.source.header)?;
        self.voucher(batch, headers)
    }

    pub(crate) fn trusts_extras(&self, extras: &Extras) -> Result<(), Invalid> {
        extras.headers.iter().try_for_each(|one| self.trusts_header(&one.header))?;
        extras.batches.iter().try_for_each(|one| self.trusts_batch(one, &extras.headers).map(drop))
    }

    /// One of this shard's batches with its path to this state's outbox root, if its own committee
    /// has handed over.
    pub fn pinned(&self, batch: &Arc<Batch>) -> Option<Arc<Batch>> {
        self.appendix.as_ref().filter(|_| batch.source.header.epoch < self.head().epoch)?;
        let path = self.outbox().path(batch.source.header.hash())?;
        Some(Arc::new(batch.with_outbox_path(path)))
    }

    /// Whether the next block may be the state block, given a quorum's reports.
    pub fn ends_epoch(&self) -> bool {
        self.metadata().may_end_epoch(self.height().next())
    }

    /// Whether an honest member votes for a valid, new child. A block of an earlier format is valid
    /// only because the chain may hold it already.
    pub fn endorses(&self, _: &Params, child: &Block) -> Result<(), Invalid> {
        require(child.header().version == FORMAT_VERSION, Invalid::Header("an earlier format"))
    }
}
