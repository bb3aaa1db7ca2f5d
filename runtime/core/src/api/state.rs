//! What the routes share: the host, and the bounds on work that waits for it.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use spchain_actors::Host;
use spchain_proto::{HostId, Ledger, ShardId, Table};
use tokio::sync::Semaphore;
use tokio::time::{Interval, MissedTickBehavior};

use super::error::{ErrorBody, ErrorCode, Result};
use super::metrics::Metrics;
use super::shares::{Appetites, Shares};
use super::{ChainFacts, limits};
use crate::live::HostHandle;
use crate::store::StoreReader;

#[derive(Clone)]
pub(super) struct Api(Arc<Shared>);

pub(super) struct Shared {
    pub host: HostHandle,
    pub facts: ChainFacts,
    pub token: blake3::Hash,
    pub metrics: Metrics,
    /// Counts bytes.
    pub submissions: Arc<Shares>,
    pub streams: Arc<Shares>,
    pub appetites: Appetites,
    pub dumps: Arc<Semaphore>,
    pub waiting_requests: Semaphore,
    pub request_pace: tokio::sync::Mutex<Interval>,
    /// For decoding and signatures.
    pub checks: Workers,
    reads: Workers,
    crowded_until: Mutex<Instant>,
    recalled_table: Mutex<Option<Arc<Table>>>,
}

impl Deref for Api {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Api {
    pub fn new(host: HostHandle, token: &str, connections: usize) -> Self {
        let genesis = host.genesis();
        let facts = ChainFacts {
            chain: genesis.chain_id(),
            version: genesis.version,
            shards: genesis.shard_count(),
            params: genesis.params.clone(),
            supply: genesis.supply().unwrap_or(u128::MAX),
        };
        let mut request_pace = tokio::time::interval(limits::REQUEST_PACE);
        request_pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // One core is left to the actors.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self(Arc::new(Shared {
            host,
            facts,
            token: super::admin::expected_hash(token),
            metrics: Metrics::default(),
            submissions: Shares::new(limits::SUBMISSIONS_BYTES),
            streams: Shares::new(connections / limits::CONNECTIONS_PER_STREAM),
            appetites: Appetites::new(),
            dumps: Arc::new(Semaphore::new(limits::DUMPS)),
            waiting_requests: Semaphore::new(limits::WAITING_REQUESTS),
            request_pace: request_pace.into(),
            checks: Workers::new((cores - 1).max(1)),
            reads: Workers::new(limits::READS),
            crowded_until: Instant::now().into(),
            recalled_table: Mutex::default(),
        }))
    }

    /// Runs `question` on the actor thread, between two steps. It must be quick.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Host) -> T + Send + 'static,
    ) -> Result<T> {
        Ok(self.host.with_host(question).await?)
    }

    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&StoreReader) -> T + Send + 'static,
    ) -> Result<T> {
        let store = self.host.store().clone();
        self.reads.run(move || read(&store)).await
    }

    pub fn known_shard(&self, shard: ShardId) -> Result<ShardId> {
        let last = self.facts.shards - 1;
        match shard.0 <= last {
            true => Ok(shard),
            false => Err(ErrorCode::NotFound
                .because(format!("there is no shard {shard}: the shards are 0 to {last}"))),
        }
    }

    /// The shard's ledger, or the error that names the hosts to ask in place of this one.
    pub async fn ledger(&self, shard: ShardId) -> Result<Arc<Ledger>> {
        let own = self.host.id();
        self.ask(move |host| held(host, own, shard)).await?
    }

    /// The old table that was computed last; the next one asked for is usually near it.
    pub fn recalled_table(&self) -> MutexGuard<'_, Option<Arc<Table>>> {
        self.recalled_table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_crowded(&self) -> bool {
        Instant::now() < *self.crowded_until.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note_crowding(&self) {
        let until = Instant::now() + limits::CROWDED_TIME;
        *self.crowded_until.lock().unwrap_or_else(PoisonError::into_inner) = until;
    }
}

/// A host has a ledger also while a mover fetches it and after its last member has left. Neither
/// follows the shard, so neither may answer for it.
pub(super) fn held(host: &Host, own: HostId, shard: ShardId) -> Result<Arc<Ledger>> {
    let tables = host.tables();
    let is_current = |ledger: &Arc<Ledger>| {
        let epoch = ledger.state().metadata().epoch;
        epoch.next() >= tables.latest().epoch
            && tables.get(epoch).is_ok_and(|table| hosts_of(&table, shard).contains(&own))
    };
    host.ledger(shard).filter(is_current).ok_or_else(|| {
        let mut hosts = hosts_of(tables.latest(), shard);
        let state = if hosts.remove(&own) { "is still fetching" } else { "does not hold" };
        let message = format!("host {own} {state} shard {shard}; ask one of `hosts`");
        ErrorBody { hosts: hosts.into_iter().collect(), ..ErrorCode::NotHeld.because(message) }
    })
}

pub(super) fn hosts_of(table: &Table, shard: ShardId) -> BTreeSet<HostId> {
    let members = table.committee(shard).into_iter().flat_map(|committee| committee.members());
    members.map(|member| member.host).collect()
}

/// Runs blocking work on tokio's threads, a bounded number of jobs at a time.
pub(super) struct Workers(Arc<Semaphore>);

impl Workers {
    fn new(count: usize) -> Self {
        Self(Arc::new(Semaphore::new(count)))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        // The job owns the permit: it runs on even if its client has gone.
        let permit = self.0.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (job(), permit).0).await;
        done.map_err(|cause| ErrorCode::Unavailable.because(format!("the work failed: {cause}")))
    }
}
