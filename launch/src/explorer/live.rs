//! A running chain, through its hosts' API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};
use spchain_proto::{Account, Address, Epoch, Hash, Height, NodeId, ShardId};
use spchain_runtime::api::{BlockView, ErrorCode};

use super::recent::Recent;
use super::source::{Assignment, Place, Sheet, Source};
use crate::client::{Client, ClientError, Cluster, contacts};
use crate::folder::RunFolder;

/// Hosts join and restart, so their list is read again after this long.
const LIST_AGE: Duration = Duration::from_secs(20);
const ASSIGNMENTS: usize = 64;

pub(super) struct Hosts {
    dir: RunFolder,
    cluster: Cluster,
    listed: Instant,
    shards: u32,
    assignments: Recent<Epoch, Arc<Assignment>>,
}

impl Hosts {
    pub(super) fn open(dir: &RunFolder) -> Result<Self> {
        let mut cluster = Cluster::open(dir, LIST_AGE * 2)?;
        let shards = cluster.once(Client::genesis)?.shards;
        let (listed, assignments) = (Instant::now(), Recent::new(ASSIGNMENTS));
        Ok(Self { dir: dir.clone(), cluster, listed, shards, assignments })
    }

    fn ask<T>(&mut self, call: impl Fn(&Client) -> Result<T, ClientError>) -> Result<T> {
        if self.listed.elapsed() > LIST_AGE {
            (self.cluster, self.listed) = (Cluster::open(&self.dir, LIST_AGE * 2)?, Instant::now());
        }
        let answer = self.cluster.once(&call);
        if answer.as_ref().is_err_and(|error| error.code().is_none()) {
            self.cluster = Cluster::open(&self.dir, LIST_AGE * 2)?;
        }
        Ok(answer?)
    }

    /// `None` if the hosts that answer do not have it.
    fn find<T>(&mut self, call: impl Fn(&Client) -> Result<T, ClientError>) -> Result<Option<T>> {
        use ErrorCode::{NotFound, NotHeld, Pruned};
        let is_absent =
            |error: &ClientError| matches!(error.code(), Some(NotFound | NotHeld | Pruned));
        match self.ask(call) {
            Err(error) if error.downcast_ref().is_some_and(is_absent) => Ok(None),
            answer => answer.map(Some),
        }
    }
}

impl Source for Hosts {
    fn mode(&self) -> &'static str {
        "live"
    }

    fn shards(&self) -> u32 {
        self.shards
    }

    fn height(&mut self, shard: ShardId) -> Result<Height> {
        Ok(self.find(|host| host.head(shard))?.map_or(Height(0), |head| head.block.header.height))
    }

    fn block(&mut self, (shard, height): Place) -> Result<Option<Arc<Sheet>>> {
        let sheet = |BlockView { block, signers, transfers, .. }| {
            Arc::new(Sheet::new(
                block.header,
                &block.certificate,
                signers,
                &transfers.unwrap_or_default(),
            ))
        };
        Ok(self.find(|host| host.whole_block(shard, height))?.map(sheet))
    }

    fn latest_epoch(&mut self) -> Result<Epoch> {
        Ok(self.ask(|host| host.decisions(Epoch(u64::MAX)))?.latest)
    }

    fn assignment(&mut self, epoch: Epoch) -> Result<Option<Arc<Assignment>>> {
        if let Some(known) = self.assignments.get(&epoch) {
            return Ok(Some(known.clone()));
        }
        let Some(table) = self.find(|host| host.table(Some(epoch)))? else { return Ok(None) };
        let members = table.shards.iter().map(|shard| shard.iter().map(|one| one.id).collect());
        let assignment = Assignment { randomness: table.randomness, members: members.collect() };
        Ok(Some(self.assignments.get_or(epoch, || assignment.into()).clone()))
    }

    fn account(&mut self, address: Address) -> Result<Account> {
        let found = self.ask(|host| host.account(&address))?;
        Ok(Account { balance: found.balance, nonce: found.nonce })
    }

    fn is_pending(&mut self, transfer: Hash) -> bool {
        self.ask(|host| host.transfer(transfer)).is_ok()
    }

    fn status(&mut self, node: NodeId) -> Option<Value> {
        let (_, host) =
            contacts(&self.dir).ok()?.into_iter().find(|(host, _)| host.nodes.contains(&node))?;
        let Ok(checkup) = host.status() else {
            return Some(json!({"state": "its host does not answer"}));
        };
        checkup.status.nodes.iter().find(|one| one.id == node).map(|one| json!(one))
    }
}
