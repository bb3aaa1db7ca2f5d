//! Whose keys a ledger believes. All of it is cheap, and comes before any signature is checked.

use std::sync::Arc;

use super::owed::{self, MAX_PIN_PATH};
use crate::error::require;
use crate::format::Format;
use crate::guards::guards;
use crate::{
    Batch, BeaconMetadata, Block, CertifiedHeader, Epoch, Extras, Header, Invalid, Params, ShardId,
    State,
};

/// Without pins, a batch or a snapshot's part is believed on its own certificate for so many epochs.
pub(super) const UNPINNED_EPOCHS: u64 = 6;
/// So a source without pins does not end an epoch while it owes anything older than this.
const OWED_EPOCHS: u64 = UNPINNED_EPOCHS - 2;

impl State {
    pub(crate) fn format(&self) -> Format {
        Format(self.head().version)
    }

    /// The oldest committee of another shard that this ledger has not seen hand over. The beacon
    /// decides an epoch only when every shard has reached the one before.
    pub fn oldest_trusted(&self, source: ShardId) -> Epoch {
        let open = self.metadata().links.get(source.index()).map(|link| link.open_epoch);
        Epoch(self.metadata().known_epoch().0.saturating_sub(1)).max(open.unwrap_or_default())
    }

    /// Whether the next block may take in another shard's header.
    pub fn trusts_header(&self, header: &Header) -> Result<(), Invalid> {
        self.knows_table_of(header)?;
        let live = header.epoch >= self.oldest_trusted(header.shard);
        require(live, Invalid::Retired(header.epoch))
    }

    /// A state block counts as the next epoch's. Else a ledger could see the beacon's committee hand
    /// over, and then take a decision from it.
    fn knows_table_of(&self, header: &Header) -> Result<(), Invalid> {
        let (epoch, _) = header.closed(self.shard());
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
        if !self.format().pins_what_is_owed() {
            let recent = header.epoch.plus(UNPINNED_EPOCHS) >= self.metadata().known_epoch();
            return require(recent, retired).map(|()| None);
        }
        require(batch.pin_path().len() <= MAX_PIN_PATH, Invalid::TooLarge("the path"))?;
        let root = owed::climb(header.hash(), batch.pin_path());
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

    pub(super) fn trusts_extras(&self, extras: &Extras) -> Result<(), Invalid> {
        extras.headers.iter().try_for_each(|one| self.trusts_header(&one.header))?;
        extras.batches.iter().try_for_each(|one| self.trusts_batch(one, &extras.headers).map(drop))
    }

    /// One of this shard's batches with the path by which this state's header pins it, if it does.
    pub fn pinned(&self, batch: &Arc<Batch>) -> Option<Arc<Batch>> {
        self.head().pin().filter(|_| batch.source.header.epoch < self.head().epoch)?;
        let path = self.pins().path(batch.source.header.hash())?;
        let subtree_roots = batch.roots().iter().copied().chain(path).collect();
        Some(Arc::new(Batch { subtree_roots, ..Batch::clone(batch) }))
    }

    /// Whether the beacon's next block can record requests for a draw of which nobody knows a seed.
    pub fn takes_requests(&self, params: &Params) -> bool {
        let closing = BeaconMetadata::closing_height(params, self.metadata().epoch_start);
        self.format().fixes_requests_an_epoch_ahead()
            || (self.metadata().handover.is_none() && self.height().next() >= closing)
    }

    /// Whether the next block should be the state block, given a quorum's reports.
    pub fn ends_epoch(&self) -> bool {
        let recent = |oldest: Epoch| oldest.plus(OWED_EPOCHS) >= self.metadata().epoch;
        self.metadata().may_end_epoch(self.height().next())
            && (self.format().pins_what_is_owed() || self.owed.oldest_epoch().is_none_or(recent))
    }

    /// Whether an honest member votes for a valid, new child. It can fail in format 1 only, whose
    /// chains may hold blocks that later formats forbid.
    pub fn endorses(&self, params: &Params, child: &Block) -> Result<(), Invalid> {
        let extras = &child.body().extras;
        let in_time = extras.requests.is_empty() || self.takes_requests(params);
        require(in_time, Invalid::Body("its requests come after seeds of their draw"))?;
        let settled = extras.split_reports().0.is_empty() || self.ends_epoch();
        require(settled, Invalid::Body("it ends the epoch while old batches wait"))?;
        match self.format().pins_what_is_owed() {
            true => Ok(()),
            false => self.trusts_extras(extras),
        }
    }
}
