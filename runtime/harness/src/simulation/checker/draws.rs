//! Who leads, and who sits where: both worked out again from the decided blocks.

use std::collections::{BTreeMap, BTreeSet};

use spchain_proto::cuckoo::{self, Placement};
use spchain_proto::{
    Block, Committee, Decision, Epoch, Genesis, GenesisSettings, Hash, NodeId, Params, ShardId,
    Table,
};

use super::election::Election;

pub(super) struct Draws {
    params: Params,
    settings: GenesisSettings,
    chain: Hash,
    elections: BTreeMap<ShardId, Election>,
    placement: Placement,
    /// By epoch: the XOR of the seeds that count.
    seeds: BTreeMap<Epoch, [u8; 48]>,
    decisions: u64,
    /// By epoch: the nodes whose join or leave was recorded before anybody knew a seed of its draw.
    due: BTreeMap<Epoch, Vec<NodeId>>,
}

impl Draws {
    pub fn new(genesis: &Genesis) -> Self {
        let (params, settings) = (genesis.params.clone(), genesis.settings());
        let (elections, placement, seeds, due) = Default::default();
        Self { params, settings, chain: Hash::ZERO, elections, placement, seeds, decisions: 0, due }
    }

    /// Enters a shard's next decided block, and says what is wrong with its leader.
    pub fn enter(&mut self, block: &Block, committee: Option<&Committee>) -> Result<(), String> {
        let header = block.header();
        let requests = block.body().extras.requests.iter().map(|request| request.node());
        self.due.entry(Epoch(self.decisions + 2)).or_default().extend(requests);
        self.decisions += u64::from(header.decision.is_some());
        if header.height < header.epoch_start.plus(self.params.seed_blocks()) {
            let sum = self.seeds.entry(header.epoch).or_insert([0; 48]);
            sum.iter_mut().zip(header.seed.0).for_each(|(sum, byte)| *sum ^= byte);
        }
        self.chain = header.chain;
        let Some(committee) = committee else { return Ok(()) };
        let rules = (self.params.rotate_leaders, self.settings.uniform_leaders);
        let elected =
            self.elections.entry(header.shard).or_default().enter(block, committee, rules);
        match elected == header.leader {
            true => Ok(()),
            false => Err(format!("is led by node {}, and the draw gives {elected}", header.leader)),
        }
    }

    /// Says what is wrong with a new member table.
    pub fn check(
        &mut self,
        before: &Table,
        decision: &Decision,
        after: &Table,
    ) -> Result<(), String> {
        let seeds = self.seeds.get(&before.epoch).unwrap_or(&[0; 48]);

        let parts: [&[u8]; 3] = [&self.chain.0, &after.epoch.0.to_be_bytes(), seeds];
        if after.randomness != Hash::of_bytes("randomness", &parts) {
            return Err("its randomness is not that of the decided seeds".to_owned());
        }
        let joins: Vec<_> = decision.joins.iter().map(|join| join.node).collect();

        let due = self.due.remove(&after.epoch).unwrap_or_default();
        let most = match after.committees().len() {
            1 => usize::MAX,
            shards @ ..16 => shards.min(4),
            shards => shards / 4,
        };
        let is_member = |node: &NodeId| before.member(*node).is_some();
        let (leaving, joining): (Vec<_>, Vec<_>) = due.into_iter().partition(is_member);
        let (admitted, waiting) = joining.split_at(most.min(joining.len()));
        self.due.entry(after.epoch.next()).or_default().splice(..0, waiting.iter().copied());
        if (admitted, &leaving) != (&joins, &decision.leaves) {
            return Err("its joins and leaves were not fixed before its seeds".to_owned());
        }
        let shards = |table: &Table| -> Vec<_> {
            table.committees().iter().map(|committee| committee.ids().to_vec()).collect()
        };
        let (old, new) = (shards(before), shards(after));
        let mut expected: BTreeSet<_> = old.concat().into_iter().chain(joins.clone()).collect();
        expected.retain(|node| !decision.leaves.contains(node));
        let mut seated = new.concat();
        seated.sort_unstable();
        let sizes = || new.iter().map(Vec::len);
        let (params, leaves) = (&self.params, &decision.leaves);
        let drawn = match self.settings.redraw_every_epoch {
            true => cuckoo::place(&old, &joins, leaves, params, after.randomness),
            false => self.placement.advance(&old, (&joins, leaves), params, after.randomness),
        };
        let sound = seated.iter().eq(&expected)
            && sizes().max() <= sizes().min().map(|least| least + 1)
            && new == drawn;
        sound.then_some(()).ok_or_else(|| "its members are not where the draw puts them".to_owned())
    }
}
