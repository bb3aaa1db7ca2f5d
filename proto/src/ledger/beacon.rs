//! The beacon shard's record of all shards, from which it decides each epoch.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::require;
use crate::{Decision, Epoch, Hash, Header, Height, Invalid, Params, Request, Signature};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BeaconMetadata {
    /// By shard: the last header recorded.
    pub recorded: Vec<Height>,
    /// For the undecided epochs, at most two: the XOR of the seeds so far, and how many shards
    /// have reached their closing height.
    seeds: BTreeMap<Epoch, (Signature, u32)>,
    /// Joins and leaves that wait for a decision, oldest first.
    pub requests: Vec<Arc<Request>>,
    /// How many of them the next decision takes: those that were recorded by the last one. The
    /// others wait, since their leader may have known seeds, and so where they would land.
    due: u32,
}

impl BeaconMetadata {
    pub(crate) fn new(shards: usize) -> Self {
        let recorded = vec![Height(0); shards];
        Self { recorded, seeds: BTreeMap::new(), requests: Vec::new(), due: 0 }
    }

    /// The last height of an epoch whose seed counts. It is fixed when the epoch begins.
    pub fn closing_height(params: &Params, epoch_start: Height) -> Height {
        epoch_start.plus(params.seed_blocks() - 1)
    }

    pub(crate) fn record(&mut self, params: &Params, header: &Header) -> Result<(), Invalid> {
        let recorded = &mut self.recorded[header.shard.index()];
        require(header.height == recorded.next(), Invalid::Body("a header is out of order"))?;
        *recorded = header.height;
        let closing = Self::closing_height(params, header.epoch_start);
        if params.epoch_blocks > 0 && header.height <= closing {
            let (sum, closed) = self.seeds.entry(header.epoch).or_insert((Signature::ZERO, 0));
            sum.0.iter_mut().zip(header.seed.0).for_each(|(sum, byte)| *sum ^= byte);
            *closed += u32::from(header.height == closing);
        }
        Ok(())
    }

    pub(crate) fn mark_requests_due(&mut self) {
        self.due = self.requests.len() as u32;
    }

    /// The decision on the next epoch, once every shard's closing header is recorded. Joins past `most`
    /// wait for the next.
    pub(crate) fn decide(&mut self, chain: Hash, epoch: Epoch, most: usize) -> Option<Decision> {
        let shards = self.recorded.len() as u32;
        let (seeds, _) = *self.seeds.get(&epoch).filter(|(_, closed)| *closed == shards)?;
        self.seeds.remove(&epoch);
        let randomness = Decision::randomness(chain, epoch.next(), &seeds.0);
        let (mut joins, mut leaves) = (Vec::new(), Vec::new());
        let mut room = 0..most;
        let is_taken = |one: &mut Arc<Request>| one.as_join().is_none() || room.next().is_some();
        for request in self.requests.extract_if(..self.due as usize, is_taken) {
            match &*request {
                Request::Join(join) => joins.push((**join).clone()),
                Request::Leave(leave) => leaves.push(leave.node),
            }
        }
        self.mark_requests_due();
        Some(Decision { epoch: epoch.next(), randomness, joins, leaves })
    }
}
