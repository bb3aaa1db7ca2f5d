//! The log lines by which one transfer is followed from its submission to its credit.

use std::fmt::Write;
use std::time::Instant;

use spchain_proto::{Block, Hash, NodeId, ShardId, Transfer};
use tracing::Level;

/// At `info`. A transfer takes up to four lines, and an id 67 bytes: at most 16 MB a minute.
const IDS_PER_SECOND: f64 = 4_000.0;
/// A short trace that is replayed at full speed is logged whole.
const BURST_IDS: f64 = 50_000.0;
const NOTICE_SECONDS: u64 = 60;

pub(super) struct Trail {
    is_wanted: bool,
    shards: u32,
    allowance: f64,
    refilled: Instant,
    unlogged: u64,
    noticed: Option<Instant>,
}

impl Trail {
    pub fn new(is_wanted: bool, shards: u32) -> Self {
        let refilled = Instant::now();
        Self { is_wanted, shards, allowance: BURST_IDS, refilled, unlogged: 0, noticed: None }
    }

    pub fn submitted(&mut self, node: NodeId, shard: ShardId, all: &[Transfer]) {
        if let Some(transfers) = self.list(all.len(), all.iter().map(Transfer::id)) {
            tracing::info!(
                event = "transfers_submitted",
                node = node.0,
                shard = shard.0,
                transfers
            );
        }
    }

    pub fn pooled(&mut self, node: NodeId, actor: &str, shard: ShardId, all: &[Transfer]) {
        if let Some(transfers) = self.list(all.len(), all.iter().map(Transfer::id)) {
            let (node, shard) = (node.0, shard.0);
            tracing::info!(event = "transfers_pooled", node, actor, shard, transfers);
        }
    }

    /// Returns how many transfers the block debits, and how many it credits.
    pub fn settled(&mut self, block: &Block) -> (usize, usize) {
        let (header, body, shards) = (block.header(), block.body(), self.shards);
        let (shard, epoch, height, slot) =
            (header.shard.0, header.epoch.0, header.height.0, header.slot.0);
        let debits = body.transfers.len();
        if let Some(transfers) = self.list(debits, body.transfers.iter().map(Transfer::id)) {
            tracing::info!(event = "transfers_debited", shard, epoch, height, slot, transfers);
        }
        let within =
            body.transfers.iter().filter(|one| one.recipient.shard(shards) == header.shard);
        let across = body.extras.batches.iter().flat_map(|batch| &batch.receipts);
        let credited = within.map(Transfer::id).chain(across.map(|receipt| receipt.transfer));
        let credits = credited.clone().count();
        if let Some(transfers) = self.list(credits, credited) {
            tracing::info!(event = "transfers_credited", shard, epoch, height, slot, transfers);
        }
        (debits, credits)
    }

    /// The ids as the log wants them, if they are to be logged.
    fn list(&mut self, count: usize, ids: impl Iterator<Item = Hash>) -> Option<String> {
        let is_logged = count > 0
            && (tracing::enabled!(Level::DEBUG)
                || (self.is_wanted && tracing::enabled!(Level::INFO) && self.spend(count)));
        is_logged.then(|| {
            let mut text = String::with_capacity(65 * count);
            ids.for_each(|id| _ = write!(text, "{id} "));
            text
        })
    }

    fn spend(&mut self, count: usize) -> bool {
        let now = Instant::now();
        let earned = (now - std::mem::replace(&mut self.refilled, now)).as_secs_f64();
        self.allowance = (self.allowance + earned * IDS_PER_SECOND).min(BURST_IDS);
        if self.allowance >= count as f64 {
            self.allowance -= count as f64;
            return true;
        }
        self.unlogged += count as u64;
        if self.noticed.is_none_or(|at| (now - at).as_secs() >= NOTICE_SECONDS) {
            self.noticed = Some(now);
            let advice = "at this volume only the level `debug` logs every transfer";
            tracing::info!(event = "transfers_unlogged", ids = self.unlogged, advice);
        }
        false
    }
}
