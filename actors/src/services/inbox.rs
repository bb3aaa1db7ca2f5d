//! What waits for a block from other shards: their batches and headers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Batch, CertifiedHeader, Checked, Header, Height, Invalid, Metadata, NodeId, ShardId, State,
};

/// How far past what the ledger has taken a source's batches and headers are kept.
const BATCH_WINDOW: u64 = 64;
const HEADER_WINDOW: u64 = 256;

/// A verified batch, and the verified header that pins it if its own committee has retired.
pub(crate) struct Waiting {
    pub batch: Checked<Batch>,
    pub voucher: Option<Arc<CertifiedHeader>>,
}

#[derive(Default)]
pub(crate) struct Inbox {
    batches: BTreeMap<(ShardId, u64), Waiting>,
    /// The newest header of each other shard.
    newest: BTreeMap<ShardId, Checked<CertifiedHeader>>,
    /// On the beacon: headers to record.
    headers: BTreeMap<(ShardId, Height), Checked<CertifiedHeader>>,
    /// By source: who was last pulled from and when, unless it has answered.
    pulled: BTreeMap<ShardId, (NodeId, Duration)>,
}

impl Inbox {
    /// Returns false if the answer would come together with that to the last pull.
    pub fn open_pull(
        &mut self,
        (source, peer): (ShardId, NodeId),
        now: Duration,
        patience: Duration,
    ) -> bool {
        let is_due = self.pulled.get(&source).is_none_or(|(_, last)| now >= *last + patience);
        self.pulled.extend(is_due.then_some((source, (peer, now))));
        is_due
    }

    /// Returns whether this peer was asked.
    pub fn close_pull(&mut self, source: ShardId, peer: NodeId) -> bool {
        self.pulled.extract_if(source..=source, |_, (asked, _)| *asked == peer).count() > 0
    }

    /// Whether a batch is worth verifying: it is new, and near enough.
    pub fn wants_batch(&self, metadata: &Metadata, batch: &Batch) -> Result<bool, Invalid> {
        let source = batch.source_shard();
        let link = metadata.links.get(source.index()).ok_or(Invalid::Shard(source))?;
        link.expects(batch)?;
        Ok(batch.number() <= link.credited + BATCH_WINDOW
            && !self.batches.contains_key(&(source, batch.number())))
    }

    pub fn add_batch(&mut self, batch: Checked<Batch>, voucher: Option<Arc<CertifiedHeader>>) {
        self.batches.insert((batch.source_shard(), batch.number()), Waiting { batch, voucher });
    }

    /// Whether a header is worth verifying.
    pub fn wants_header(&self, state: &State, header: &Header) -> bool {
        header.shard != state.shard()
            && header.epoch >= state.oldest_trusted(header.shard)
            && (self.is_newest(header) || self.is_to_record(state.metadata(), header))
    }

    /// A later epoch wins over any height, so that a retired committee cannot hide its successor.
    fn is_newest(&self, header: &Header) -> bool {
        let held = self.newest.get(&header.shard).map(|held| &held.header);
        held.is_none_or(|held| (header.epoch, header.height) > (held.epoch, held.height))
    }

    fn is_to_record(&self, metadata: &Metadata, header: &Header) -> bool {
        let recorded =
            metadata.beacon.as_ref().and_then(|one| one.recorded.get(header.shard.index()));
        recorded
            .is_some_and(|last| header.height > *last && header.height <= last.plus(HEADER_WINDOW))
            && !metadata.is_past_recording(header)
            && !self.headers.contains_key(&(header.shard, header.height))
    }

    pub fn add_header(&mut self, metadata: &Metadata, certified: Checked<CertifiedHeader>) {
        let header = &certified.header;
        if self.is_to_record(metadata, header) {
            self.headers.insert((header.shard, header.height), certified.clone());
        }
        if self.is_newest(header) {
            self.newest.insert(header.shard, certified);
        }
    }

    pub fn newest(&self, source: ShardId) -> Option<&Checked<CertifiedHeader>> {
        self.newest.get(&source)
    }

    /// Those that a child of this metadata could credit.
    pub fn receipts_after(&self, metadata: &Metadata) -> usize {
        let sources = (0..).map(ShardId).zip(&metadata.links);
        let waiting = sources.flat_map(|(source, link)| self.batches(source, link.credited));
        waiting.map(|one| one.batch.receipts.len()).sum()
    }

    /// A source's batches after a number, up to the first gap.
    pub fn batches(&self, source: ShardId, after: u64) -> impl Iterator<Item = &Waiting> {
        (after + 1..).map_while(move |number| self.batches.get(&(source, number)))
    }

    /// A source's headers after a height, up to the first gap.
    pub fn headers(
        &self,
        source: ShardId,
        after: Height,
    ) -> impl Iterator<Item = &Checked<CertifiedHeader>> {
        (1..).map_while(move |step| self.headers.get(&(source, after.plus(step))))
    }

    /// Drops what the ledger has taken or can no longer take.
    pub fn prune(&mut self, state: &State) {
        let metadata = state.metadata();
        self.batches.retain(|(source, _), Waiting { batch, voucher }| {
            metadata.links[source.index()].expects(batch).is_ok()
                && state.voucher(batch, voucher.as_slice()).is_ok()
        });
        // Retired keys could sign any height, and a pull asks only for higher ones.
        self.newest.retain(|source, one| one.header.epoch >= state.oldest_trusted(*source));
        if let Some(beacon) = &metadata.beacon {
            self.headers.retain(|(source, height), one| {
                *height > beacon.recorded[source.index()]
                    && !metadata.is_past_recording(&one.header)
            });
        }
    }
}
