//! What a simulated run is made of.

use std::time::Duration;

use spchain_proto::{NodeId, Params, Scheme};

use crate::load::{LoadConfig, Rate};
use crate::scenario::Scenario;
use crate::sim::{Costs, Links};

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
    /// The defaults, with waits that these links keep under the default [`Costs`].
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
        let transfer_bytes = LoadConfig::TRANSFER_BYTES as u64;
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

#[derive(Clone, Debug)]
pub struct Settings {
    pub nodes: u32,
    pub shards: u32,
    /// The hosts of a live run. Unless they are [shared](super::Shape), it only says which nodes a
    /// fault on `host:N` hits.
    pub processes: u32,
    pub seed: u64,
    pub scheme: Scheme,
    pub params: Params,
    pub links: Links,
    pub costs: Costs,
    pub rate: Rate,
    /// The synthetic load's accounts, over all shards.
    pub accounts: u32,
    /// The size on the wire that transfers are padded to.
    pub transfer_bytes: usize,
    /// How long load is offered; [`Duration::MAX`] for the whole of a trace.
    pub duration: Duration,
    /// How long after the load and the faults the run may take to recover.
    pub drain_limit: Duration,
    pub scenario: Scenario,
    /// When newcomers ask to join. They get the next node ids, in this order.
    pub joins: Vec<Duration>,
    /// When which members ask to leave.
    pub leaves: Vec<(Duration, NodeId)>,
}

impl Settings {
    /// Ten quiet seconds of light load on the paper's links.
    pub fn new(nodes: u32, shards: u32, seed: u64) -> Self {
        Self {
            nodes,
            shards,
            processes: nodes.min(3),
            seed,
            scheme: Scheme::StandIn,
            params: Links::PAPER.params(nodes, shards),
            links: Links::PAPER,
            costs: Costs::default(),
            rate: Rate::PerSecond(10 * u64::from(shards)),
            accounts: 8 * shards,
            transfer_bytes: LoadConfig::TRANSFER_BYTES,
            duration: Duration::from_secs(10),
            drain_limit: Duration::from_secs(60),
            scenario: Scenario::default(),
            joins: Vec::new(),
            leaves: Vec::new(),
        }
    }

    pub(super) fn check(&self) -> Result<(), String> {
        self.params.check()?;
        if self.costs.cores == 0 {
            return Err("a node needs at least one core".to_owned());
        }
        if !(1..=self.nodes).contains(&self.processes) {
            return Err(format!("{} nodes cannot fill {} processes", self.nodes, self.processes));
        }
        if self.params.epoch_blocks == 0 && self.joins.len() + self.leaves.len() > 0 {
            return Err("nodes can join or leave only where there are epochs".to_owned());
        }
        if let Some((_, node)) = self.leaves.iter().find(|(_, node)| node.0 >= self.nodes) {
            return Err(format!("node {node} cannot leave: the genesis has {} nodes", self.nodes));
        }
        let checked = self.scenario.check(self.nodes, self.processes, self.shards);
        checked.map_err(|error| error.to_string())
    }
}
