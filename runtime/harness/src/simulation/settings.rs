//! What a simulated run is made of.

use std::time::Duration;

use spchain_proto::{NodeId, Params, Scheme};
use spchain_runtime_core::sim::{Costs, Links};

use crate::load::{LoadConfig, Rate};
use crate::scenario::Scenario;

/// The cluster, links, load and faults of one simulated run.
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
