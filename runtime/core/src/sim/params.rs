//! The protocol's waits, fitted to the links of a simulated run.

use std::time::Duration;

use spchain_proto::Params;

use super::Links;
use crate::testnet::TRANSFER_BYTES;

/// What a member sends to each other member for a height, however empty its block. All of it may be
/// queued at once. Blocks are so far apart that it takes one part in so many of a link.
const HEIGHT_BYTES: u64 = 1750;
const HEIGHT_PARTS: u64 = 5;
/// What may be ahead of a vote on a leader's downlink: batches from other shards.
const BURST_BYTES: u64 = 128_000;
/// And on any downlink, from each member, while all of them spread a backlog of transfers.
const BACKLOG_BYTES: u64 = 1500;
const SLACK_MS: u32 = 10;
/// A leader may first have to run the block before its own, which has a proof from each shard.
const PACK_MS_PER_SHARD: u32 = 3;

impl Links {
    /// The defaults, with waits that these links keep under the default [`Costs`](super::Costs).
    pub fn params(&self, nodes: u32, shards: u32) -> Params {
        let base = Params::default();
        let millis = |span: Duration| span.as_millis().min(600_000) as u32;
        let send_ms = |bytes: u64| millis(self.bandwidth.time_to_send(bytes));
        let (hop_ms, members) =
            (millis(self.latency.max), u64::from(nodes.div_ceil(shards.max(1))));
        let queued =
            members * (HEIGHT_BYTES + BACKLOG_BYTES) + if shards > 1 { BURST_BYTES } else { 0 };
        // With a range of latencies, few copies meet both a long one and a long queue.
        let range_ms = hop_ms.saturating_sub(millis(self.latency.min));
        let spared_ms = (range_ms * 27 / 100).min(send_ms(queued) * 64 / 100);
        let delta_ms = (hop_ms + send_ms(queued) - spared_ms + SLACK_MS).next_multiple_of(10);
        let transfer_bytes = TRANSFER_BYTES as u64;
        Params {
            delta_digest_ms: delta_ms,
            // A deadline and not a wait, so it allows for a full block that nobody had seen.
            delta_body_ms: 3 * delta_ms + send_ms(u64::from(base.block_transfers) * transfer_bytes),
            delta_vote_ms: delta_ms,
            pack_ms: base.pack_ms + PACK_MS_PER_SHARD * shards.min(64),
            block_interval_ms: send_ms(members * HEIGHT_BYTES * HEIGHT_PARTS),
            // The chunks take two more hops, in which a transfer reaches the other members.
            settle_ms: send_ms(3 * members * transfer_bytes).min(10_000),
            ..base
        }
    }
}
