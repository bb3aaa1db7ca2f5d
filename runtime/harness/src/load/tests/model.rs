//! A toy cluster for the workload to talk to: pools, nonces and blocks at a fixed beat.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Address, Epoch, Hash, Height, NodeId, Params, Scheme, ShardId, Slot, Transfer,
};
use spchain_runtime_core::testnet::{Accounts, Seeds};

use crate::load::{Answer, BlockReport, LoadConfig, Rate, Source, TraceRow, Workload};
use crate::summary::{Mode, Outcome, Setup, Summary};
use crate::timeline::Timeline;

pub const SHARDS: u32 = 4;
pub const BLOCK_TRANSFERS: usize = 64;
const TICK: Duration = Duration::from_millis(50);

pub fn setup(shards: u32, rate: Rate) -> Setup {
    let (workload, notes) = ("synthetic".to_owned(), Vec::new());
    let (nodes, processes) = (shards * 5, 3);
    Setup {
        mode: Mode::Sim,
        nodes,
        shards,
        processes,
        seed: 1,
        delta_ms: 100,
        rate,
        workload,
        notes,
    }
}

pub fn config(rate: Rate, seconds: Option<u64>) -> LoadConfig {
    let block_transfers = BLOCK_TRANSFERS as u32;
    let params =
        Params { block_transfers, pool_transfers: 8 * block_transfers, ..Params::default() };
    LoadConfig::new(Hash::ZERO, &params, 1, rate, seconds.map(Duration::from_secs))
}

pub fn synthetic(config: LoadConfig) -> Workload {
    let accounts = Accounts::synthetic(Seeds::from_number(1), Scheme::StandIn, SHARDS, 64);
    let timeline = Timeline::new(setup(SHARDS, config.rate));
    Workload::new(config, Arc::new(accounts), Source::Synthetic, timeline)
}

/// Addresses are one byte repeated, below 10.
pub fn replay(rate: Rate, rows: Vec<Result<TraceRow, String>>) -> Workload {
    let sent: Vec<_> = (0..10).map(|byte| ([byte; 20], 0)).collect();
    let accounts = Accounts::for_trace(Seeds::from_number(1), Scheme::StandIn, SHARDS, &sent);
    let (source, timeline) =
        (Source::Trace(Box::new(rows.into_iter())), Timeline::new(setup(SHARDS, rate)));
    Workload::new(config(rate, None), Arc::new(accounts), source, timeline)
}

#[derive(Default)]
pub struct Shard {
    pub pool: VecDeque<Transfer>,
    pub down: bool,
    incoming: Vec<Transfer>,
    height: u64,
    slot: u64,
}

pub struct Model {
    pub workload: Workload,
    pub now: Duration,
    pub beat: Duration,
    pub capacity: usize,
    /// So many of every ten slots are skipped, in a row.
    pub skipped_in_ten: u64,
    pub shards: Vec<Shard>,
    pub nonces: HashMap<Address, u64>,
    pub credited: BTreeMap<Hash, Transfer>,
    pub most_outstanding: usize,
}

impl Model {
    /// Carries 512 transfers a second.
    pub fn new(workload: Workload) -> Self {
        Self {
            workload,
            now: Duration::ZERO,
            beat: Duration::from_millis(500),
            capacity: BLOCK_TRANSFERS,
            skipped_in_ten: 0,
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            nonces: HashMap::new(),
            credited: BTreeMap::new(),
            most_outstanding: 0,
        }
    }

    /// Hands the chain, pools included, to another workload.
    pub fn resume(&mut self, mut workload: Workload) {
        let heights: Vec<_> = self.shards.iter().map(|shard| Height(shard.height)).collect();
        workload.resume(&heights, |address| self.nonces.get(address).copied().unwrap_or(0));
        (self.workload, self.now) = (workload, Duration::ZERO);
    }

    pub fn run(&mut self, seconds: u64) -> &mut Self {
        let end = self.now + Duration::from_secs(seconds);
        while self.now < end {
            self.tick();
        }
        self
    }

    pub fn drain(&mut self) -> Summary {
        self.drain_within(120)
    }

    pub fn drain_within(&mut self, seconds: u64) -> Summary {
        let end = self.now + Duration::from_secs(seconds);
        while !self.workload.is_drained() && self.now < end {
            self.tick();
        }
        Summary::new(&self.workload, Outcome { ended_at: self.now, ..Outcome::default() })
    }

    fn tick(&mut self) {
        self.now += TICK;
        if self.now.as_millis().is_multiple_of(self.beat.as_millis()) {
            self.finalise();
        }
        for submission in self.workload.poll(self.now, usize::MAX) {
            for transfer in submission.transfers {
                assert_eq!(transfer.sender().shard(SHARDS), submission.shard);
                let answer = self.admit(&transfer);
                self.workload.answered(self.now, transfer.id(), answer);
            }
        }
        self.most_outstanding = self.most_outstanding.max(self.workload.outstanding());
    }

    fn admit(&mut self, transfer: &Transfer) -> Answer {
        let shard = &mut self.shards[transfer.sender().shard(SHARDS).index()];
        let next = self.nonces.get(&transfer.sender()).copied().unwrap_or(0);
        if shard.down {
            return Answer::Unreachable;
        } else if transfer.nonce < next {
            return Answer::NonceUsed;
        } else if shard.pool.iter().all(|one| one.id() != transfer.id()) {
            if shard.pool.len() >= 4 * BLOCK_TRANSFERS && transfer.nonce > next {
                return Answer::Busy;
            }
            shard.pool.push_back(transfer.clone());
        }
        Answer::Accepted
    }

    fn finalise(&mut self) {
        let mut crossing = Vec::new();
        for (id, shard) in ShardId::all(SHARDS).zip(&mut self.shards).filter(|one| !one.1.down) {
            shard.slot += 1;
            if shard.slot % 10 < self.skipped_in_ten {
                continue;
            }
            let mut taken = Vec::new();
            shard.pool.retain(|transfer| {
                let next = self.nonces.entry(transfer.sender()).or_default();
                if transfer.nonce == *next && taken.len() < self.capacity {
                    taken.push(transfer.clone());
                    *next += 1;
                }
                transfer.nonce >= *next
            });
            let debited = taken.iter().map(Transfer::short_id).collect();
            let (mut arrived, leaving): (Vec<_>, _) =
                taken.into_iter().partition(|one| one.recipient.shard(SHARDS) == id);
            crossing.extend(leaving);
            arrived.append(&mut shard.incoming);
            shard.height += 1;
            let report = BlockReport {
                shard: id,
                height: Height(shard.height),
                slot: Slot(shard.slot),
                epoch: Epoch(shard.height / 10),
                leader: NodeId(shard.height as u32 % 5),
                debited,
                credited: arrived.iter().map(Transfer::short_id).collect(),
            };
            self.credited.extend(arrived.into_iter().map(|one| (one.id(), one)));
            assert!(self.workload.observe(self.now, &report));
            assert!(!self.workload.observe(self.now, &report), "a second host's report");
        }
        for transfer in crossing {
            self.shards[transfer.recipient.shard(SHARDS).index()].incoming.push(transfer);
        }
    }
}
