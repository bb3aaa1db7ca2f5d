//! The explorer: answers a search for a transfer, an account, a block, a fork, an epoch or a node.
//!
//! It does nothing until it is asked, so it costs a measured run nothing. It then reads the chain and
//! the logs into memory, a slice of time for each question, and writes nothing.

mod ended;
mod events;
mod forks;
mod index;
mod live;
mod query;
mod recent;
mod source;
#[cfg(test)]
mod tests;
mod views;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};
use spchain_proto::Address;
use spchain_runtime::store::StoreConfig;

use crate::export::Ended;
use crate::folder::{self, RunFolder, SETTINGS, SUMMARY};
use crate::logs::Tail;
use events::Events;
use index::Index;
use query::Query;
use source::Source;

/// For each of the chain and the logs.
const SLICE: Duration = Duration::from_millis(750);
/// The index of blocks, and that of the logs, each get one part in so many of a store's budget.
const BUDGET_PARTS: u64 = 16;

pub(crate) struct Explorer {
    dir: RunFolder,
    source: Box<dyn Source>,
    index: Index,
    logs: Tail,
    events: Events,
    labels: HashMap<Address, String>,
    /// Of a run on one machine.
    seed: Option<u64>,
    /// The verdict and the reason, if the run has ended and did not pass.
    failure: Option<Value>,
}

impl Explorer {
    /// Over the hosts that `dir` lists.
    pub(crate) fn live(dir: &RunFolder) -> Result<Self> {
        Self::over(dir, |_| Ok(Box::new(live::Hosts::open(dir)?)))
    }

    /// No host can open the run's stores while this exists.
    pub(crate) fn ended(dir: &RunFolder) -> Result<Self> {
        let summary = read_if_there(dir, SUMMARY)?;
        let (verdict, reason) = (summary["verdict"].as_str(), summary["reason"].as_str());
        let failure = verdict.zip(reason).filter(|(verdict, _)| *verdict != "pass");
        let failure =
            failure.map(|(verdict, reason)| json!({"verdict": verdict, "reason": reason}));
        let explorer = Self::over(dir, |events| {
            Ok(Box::new(ended::Remains::read(Ended::open(dir)?, (dir, &summary), events)?))
        })?;
        Ok(Self { failure, ..explorer })
    }

    fn over(
        dir: &RunFolder,
        open: impl FnOnce(&mut Events) -> Result<Box<dyn Source>>,
    ) -> Result<Self> {
        let settings = read_if_there(dir, SETTINGS)?;
        let budget = settings["store_budget_mb"].as_u64().map(|mb| mb.saturating_mul(1_000_000));
        let budget = (budget.unwrap_or(StoreConfig::DEFAULT_BUDGET_BYTES) / BUDGET_PARTS) as usize;
        let mut events = Events::new(budget);
        let source = open(&mut events)?;
        let index = Index::new(source.shards(), budget);
        Ok(Self {
            dir: dir.clone(),
            source,
            index,
            logs: Tail::new(dir.join("logs")),
            events,
            labels: dir.named_labels()?,
            seed: settings["seed"].as_u64(),
            failure: None,
        })
    }

    /// While `reading` is true, the same question may get a fuller answer.
    pub(crate) fn answer(&mut self, text: &str, page: usize) -> Result<Value> {
        let has_chain = self.index.extend(&mut *self.source, Instant::now() + SLICE)?;
        let has_logs = self.events.extend(&mut self.logs, Instant::now() + SLICE)?;
        let found = match Query::parse(text) {
            Query::Overview => Some(self.overview()?),
            Query::Hash(hash) if let Some(fork) = self.fork_of(hash) => Some(self.fork(fork)),
            Query::Fork(place) => self.fork_at(place).map(|fork| self.fork(fork)),
            Query::Hash(hash) => match self.index.place_of_block(hash) {
                Some(place) => self.block(place, page)?,
                None => self.transfer(hash)?,
            },
            Query::Block(place) => self.block(place, page)?,
            Query::Epoch(epoch) => self.epoch(epoch)?,
            Query::Node(node) => self.node(node)?,
            Query::Account(name) => self.account(name, page)?,
        };
        let mut answer = found.unwrap_or_else(|| json!({"kind": "nothing"}));
        answer["mode"] = self.source.mode().into();
        answer["reading"] = (!(has_chain && has_logs)).into();
        answer["blocks_read"] = self.index.blocks().into();
        answer["whole"] = self.index.is_whole().into();
        answer["unrecorded"] = self.index.unrecorded().into();
        Ok(answer)
    }
}

fn read_if_there(dir: &RunFolder, name: &str) -> Result<Value> {
    if dir.has(name) { folder::read_json(&dir.join(name)) } else { Ok(Value::Null) }
}
