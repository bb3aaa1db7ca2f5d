//! Defaults that fit the cluster's size, its links and, in a live run, the machine.

use std::time::Duration;

use spchain_proto::Params;
pub(super) use spchain_proto::sizing::default_shards as shards;
use spchain_runtime::load::LoadConfig;
use spchain_runtime::sim::{Costs, Links};
use spchain_runtime::store::StoreConfig;
use spchain_runtime::testnet::Accounts;
use spchain_runtime::units::{Bandwidth, Latency};

use super::{Mode, Rate};

pub(super) const NODES: u32 = 20;
pub(super) const MOST_PROCESSES: u32 = 32;
pub(super) const DURATION: Duration = Duration::from_secs(60);
pub(super) const EXPORT_TRANSFERS: u64 = 500_000;
pub(super) const STORE_BUDGET_MB: u32 = (StoreConfig::DEFAULT_BUDGET_BYTES / 1_000_000) as u32;
pub(crate) const LEDGER_MEMORY_MB: u32 =
    (StoreConfig::DEFAULT_LEDGER_MEMORY_BYTES / 1_000_000) as u32;

// CPU time, in milliseconds.
/// The actors' steps, for each node and height.
const NODE_MS: f64 = 0.14;
/// Checking a height's certificates, on each host that holds the shard.
const HOST_SHARD_MS: f64 = 8.0;
/// A transfer, on each host that holds its shard.
const TRANSFER_MS: f64 = 0.1;
const TRANSFER_SIGNING_MS: f64 = 0.03;

/// The shares of the CPU for consensus and for transfers. The rest absorbs bursts.
const CONSENSUS_SHARE: f64 = 0.25;
const TRANSFER_SHARE: f64 = 0.25;
/// Where that share would put blocks further apart than this, consensus gets a larger one: less
/// so if the load is to have all that it can.
const LONG_INTERVAL_MS: f64 = 1000.0;
const LARGEST_CONSENSUS_SHARE: f64 = 0.4;
const LARGEST_CONSENSUS_SHARE_AT_MAX: f64 = 0.3;
/// Δ in a live run covers this much scheduling and disk delay, and a burst: one height's work. Of a
/// longer burst than the second number it covers a part, since its steps are far apart.
const LIVE_SLACK_MS: f64 = 50.0;
const LONG_BURST_MS: f64 = 250.0;
const LONG_BURST_SHARE: f64 = 0.6;

const STALL_SECONDS: u64 = 24;
const LARGEST_POOL: u64 = 131_072;

pub(super) const TRANSFER_BYTES: u64 = LoadConfig::TRANSFER_BYTES as u64;
/// What a member sends to each other member in a step: an echo, or a vote and a certificate.
const STEP_BYTES: u64 = 600;

pub(super) fn seed(mode: Mode) -> u64 {
    match mode {
        // Short enough to type, and exact in every JSON reader.
        Mode::Live { .. } => rand::random::<u32>().into(),
        Mode::Sim => 1,
    }
}

/// A simulated run has the paper's links.
pub(super) fn links(mode: Mode) -> (Option<Latency>, Option<Bandwidth>) {
    match mode {
        Mode::Live { .. } => (None, None),
        Mode::Sim => (Some(Links::PAPER.latency), Some(Links::PAPER.bandwidth)),
    }
}

/// Every host checks its shards' transfers again, so more hosts pay only for many nodes. There are
/// enough that none holds half of a shard, where sizes allow.
pub(super) fn processes(mode: Mode, nodes: u32, shards: u32) -> u32 {
    let Mode::Live { cores } = mode else { return nodes.min(3) };
    let has_shards_of_four = [nodes / shards, nodes.div_ceil(shards)].contains(&4);
    let least = if has_shards_of_four { 4 } else { 3 };
    cores.min(nodes / 250).clamp(least, MOST_PROCESSES).min(nodes)
}

pub(super) fn drain(params: &Params) -> Duration {
    let slot_ms = u64::from(params.block_interval_ms) + 4 * u64::from(params.delta_ms());
    Duration::from_millis(20 * slot_ms).max(Duration::from_secs(60))
}

/// What the remaining defaults follow from.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) mode: Mode,
    pub(super) nodes: u32,
    pub(super) shards: u32,
    pub(super) processes: u32,
    pub(super) share_hosts: bool,
    pub(super) latency: Option<Latency>,
    pub(super) bandwidth: Option<Bandwidth>,
    pub(super) asked_rate: Option<Rate>,
}

impl Shape {
    /// `delta` is the user's Δ, if any, which the other waits then follow.
    pub(super) fn params(&self, delta: Option<Duration>) -> Params {
        let base = Params::default();
        let hop_ms = self.latency.map_or(0.0, |latency| millis(latency.max));
        let step_ms = self.send_ms(u64::from(self.members()) * STEP_BYTES);
        let (fitted_ms, interval_ms, settle_ms, pack_ms) = match self.threads() {
            Some(threads) => {
                let (burst_ms, link_ms) = (self.height_ms() / threads, hop_ms + step_ms);
                let covered_ms = burst_ms.min(LONG_BURST_MS.max(burst_ms * LONG_BURST_SHARE));
                let fitted_ms = round(LIVE_SLACK_MS + covered_ms + link_ms);
                // A deadline and not a wait, so it allows for busy cores.
                let pack_ms =
                    delta.map_or(fitted_ms.into(), millis) / 2.0 + 5.0 * (burst_ms - covered_ms);
                let largest_share = match self.asked_rate {
                    Some(Rate::Max) => LARGEST_CONSENSUS_SHARE_AT_MAX,
                    _ => LARGEST_CONSENSUS_SHARE,
                };
                let longest_ms = LONG_INTERVAL_MS.max(burst_ms / largest_share);
                let interval_ms = longest_ms.min(burst_ms / CONSENSUS_SHARE);
                (
                    fitted_ms,
                    interval_ms,
                    covered_ms / 4.0 + link_ms,
                    round(pack_ms).max(base.pack_ms),
                )
            }
            None => {
                let fitted =
                    Links::or_paper(self.latency, self.bandwidth).params(self.nodes, self.shards);
                let burst_ms = if self.share_hosts { self.simulated_burst_ms() } else { 0.0 };
                let longer = |millis: u32, share: f64| millis + round(burst_ms * share);
                let settle_ms = longer(fitted.settle_ms, 0.25).into();
                (
                    longer(fitted.delta_ms(), 1.0),
                    f64::max(2.0 * burst_ms, fitted.block_interval_ms.into()),
                    settle_ms,
                    longer(fitted.pack_ms, 0.5),
                )
            }
        };
        let delta_ms = delta.map_or(fitted_ms.into(), millis);
        // A deadline and not a wait, so it allows for a full block that nobody had seen.
        let block = u64::from(base.block_transfers);
        let body_ms =
            3.0 * delta_ms + self.send_ms(block * TRANSFER_BYTES) + block as f64 * TRANSFER_MS;
        let slot_ms = interval_ms.max(delta_ms + 3.0 * hop_ms);
        Params {
            delta_digest_ms: fitted_ms,
            delta_body_ms: round(body_ms),
            delta_vote_ms: fitted_ms,
            pack_ms,
            block_interval_ms: round(interval_ms),
            settle_ms: round(f64::min(settle_ms, 10_000.0)),
            epoch_blocks: epoch_blocks(slot_ms),
            pool_transfers: base.pool_transfers.max(self.stall_pool()),
            ..base
        }
    }

    /// A pool that takes the load through a run of skipped slots. Clients that were turned away come
    /// back all at once, and fill the simulated links that the votes need.
    fn stall_pool(&self) -> u32 {
        let (Mode::Sim, Some(Rate::PerSecond(rate))) = (self.mode, self.asked_rate) else {
            return 0;
        };
        // Hosts are busy at half of it.
        (rate / u64::from(self.shards)).saturating_mul(2 * STALL_SECONDS).min(LARGEST_POOL) as u32
    }

    /// Transfers a second: within the CPU's share, and at most half of what blocks and links carry.
    pub(super) fn rate(&self, params: &Params) -> u64 {
        let hops_ms = self.latency.map_or(0.0, |latency| 3.0 * millis(latency.max));
        let slot_ms =
            f64::from(params.block_interval_ms).max(f64::from(params.delta_ms()) + hops_ms);
        let each_ms =
            (slot_ms / f64::from(params.block_transfers)).max(self.send_ms(TRANSFER_BYTES));
        let carried = f64::from(self.shards) * 1000.0 / each_ms / 2.0;
        let affordable = match self.threads() {
            Some(threads) => {
                let each_ms = self.holders() * TRANSFER_MS + TRANSFER_SIGNING_MS;
                // One thread signs the load.
                1000.0 * TRANSFER_SHARE * (threads / each_ms).min(1.0 / TRANSFER_SIGNING_MS)
            }
            None => 250.0 * f64::from(self.shards),
        };
        round(carried.min(affordable)).max(1).into()
    }

    /// Enough senders that a leader finds some that are not in the block being voted on.
    pub(super) fn accounts(&self) -> u32 {
        (Accounts::DEFAULT_PER_SHARD * self.shards).min(100_000)
    }

    pub(super) fn hosts(&self) -> u32 {
        if self.mode == Mode::Sim && !self.share_hosts { self.nodes } else { self.processes }
    }

    fn members(&self) -> u32 {
        self.nodes.div_ceil(self.shards)
    }

    /// The hosts that hold each shard.
    fn holders(&self) -> f64 {
        self.processes.min(self.members()).into()
    }

    /// The cores that a live cluster can use: a host runs its actors on one thread.
    fn threads(&self) -> Option<f64> {
        let Mode::Live { cores } = self.mode else { return None };
        Some(cores.min(self.processes).into())
    }

    /// The CPU time for one height of every shard.
    fn height_ms(&self) -> f64 {
        f64::from(self.nodes) * NODE_MS + f64::from(self.shards) * self.holders() * HOST_SHARD_MS
    }

    /// The same for one simulated host: two votes a node, as when all send theirs again, and the
    /// certificates of each shard.
    fn simulated_burst_ms(&self) -> f64 {
        let Costs { bls_signature_ns, bls_verification_ns, .. } = Costs::default();
        let signatures = 2.0 * f64::from(self.nodes.div_ceil(self.processes));
        let shards_held = self.shards.min(self.nodes.div_ceil(self.processes));
        let checks = f64::from(shards_held) * (4.0 + 2.0 * self.holders().min(8.0));
        (signatures * bls_signature_ns as f64 + checks * bls_verification_ns as f64) / 1e6
    }

    fn send_ms(&self, bytes: u64) -> f64 {
        self.bandwidth.map_or(0.0, |bandwidth| millis(bandwidth.time_to_send(bytes)))
    }
}

/// About three epochs in a default run, and at least one where blocks are slow.
fn epoch_blocks(slot_ms: f64) -> u64 {
    let blocks = (millis(DURATION) / slot_ms) as u64;
    (blocks / 3).clamp(10, 100).min(blocks.saturating_sub(3)).max(1)
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

/// To two significant digits, since the model knows no better.
fn round(value: f64) -> u32 {
    let step = 10_f64.powf((value.max(1.0).log10().floor() - 1.0).max(0.0));
    ((value / step).round() * step) as u32
}

/// The paper's leaders are known two slots ahead.
pub(super) const ATTACK_AFTER_SLOTS: u32 = 3;
