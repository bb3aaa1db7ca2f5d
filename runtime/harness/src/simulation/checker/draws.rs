//! Who leads, and who sits where: both worked out again from the decided blocks.

use std::collections::{BTreeMap, BTreeSet};

use spchain_proto::internal::guards;
use spchain_proto::{
    Block, Committee, Decision, Epoch, Hash, Header, Kind, NodeId, Params, Signature, Slot, Table,
    cuckoo,
};

pub(super) struct Draws {
    params: Params,
    /// By shard: the last header entered, and the seeds of the blocks so far by their slots.
    heads: BTreeMap<u32, (Header, BTreeMap<u64, Signature>)>,
    /// By shard.
    active_sets: BTreeMap<u32, ActiveSet>,
    /// By epoch: the XOR of the seeds that count.
    seeds: BTreeMap<Epoch, [u8; 48]>,
    decisions: u64,
    /// By epoch: the nodes whose join or leave was recorded before anybody knew a seed of its draw.
    due: BTreeMap<Epoch, BTreeSet<NodeId>>,
}

/// Who has voted, by the blocks of the last window and of this one.
#[derive(Default)]
struct ActiveSet {
    sets: [BTreeSet<NodeId>; 2],
    members: Vec<NodeId>,
}

impl ActiveSet {
    /// Returns those who may lead the block's height.
    fn enter(&mut self, block: &Block, committee: &Committee) -> BTreeSet<NodeId> {
        let before = std::mem::replace(&mut self.members, committee.ids().to_vec());
        for set in self.sets.iter_mut().filter(|set| !set.is_empty()) {
            let stays = |node: &NodeId| set.contains(node) || before.binary_search(node).is_err();
            *set = self.members.iter().copied().filter(stays).collect();
        }
        if block.header().height.0 % 8 == 6 {
            self.sets = [std::mem::take(&mut self.sets[1]), BTreeSet::new()];
        }
        let votes = block
            .body()
            .extras
            .reports
            .iter()
            .filter(|one| !matches!(one.statement.kind, Kind::Delay(_)));
        self.sets[1].extend(votes.flat_map(|votes| committee.signers(&votes.signers)));
        let binds = 5 * self.sets[0].len() >= 3 * committee.size()
            || !guards().active_sets_need_most_members;
        if binds { self.sets[0].clone() } else { BTreeSet::new() }
    }
}

impl Draws {
    pub fn new(params: Params) -> Self {
        let (heads, active_sets, seeds, due) = Default::default();
        Self { params, heads, active_sets, seeds, decisions: 0, due }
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
        let (parent, mut seeds) = self.heads.remove(&header.shard.0).unzip();
        let seeds = seeds.get_or_insert_default();
        let seed = match header.version {
            2 => seeds.range(..=header.slot.0.saturating_sub(2) / 16 * 16).next_back(),
            _ => seeds.iter().nth_back(1),
        };
        let seed = seed.map_or(Signature::ZERO, |(_, seed)| *seed);
        seeds.insert(header.slot.0, header.seed);
        self.heads.insert(header.shard.0, (header.clone(), std::mem::take(seeds)));
        let Some(committee) = committee else { return Ok(()) };
        let mut active_set =
            self.active_sets.entry(header.shard.0).or_default().enter(block, committee);
        let round = header.slot.0.saturating_sub(parent.as_ref().map_or(0, |one| one.slot.0) + 1);
        let is_fixed = header.version == 2 && header.height.0 % 32 == 30 && round < 2;
        if round >= 2 || is_fixed || header.slot.0.is_multiple_of(16) {
            active_set.clear();
        }
        let elected = match parent {
            Some(parent)
                if !self.params.rotate_leaders
                    && header.slot == parent.slot.next()
                    && committee.ids().contains(&parent.leader) =>
            {
                parent.leader
            }
            _ if is_fixed => {
                let slot = Slot(header.height.0 + round);
                elect(&Header { slot, ..header.clone() }, Signature::ZERO, committee, &active_set)
            }
            _ => elect(header, seed, committee, &active_set),
        };
        match elected == header.leader {
            true => Ok(()),
            false => Err(format!("is led by node {}, and the draw gives {elected}", header.leader)),
        }
    }

    /// Says what is wrong with a new member table.
    pub fn check(&self, before: &Table, decision: &Decision, after: &Table) -> Result<(), String> {
        let seeds = self.seeds.get(&before.epoch).unwrap_or(&[0; 48]);
        let chain = self.heads.values().next().map_or(Hash::ZERO, |(head, _)| head.chain);
        let parts: [&[u8]; 3] = [&chain.0, &after.epoch.0.to_be_bytes(), seeds];
        if after.randomness != Hash::of_bytes("randomness", &parts) {
            return Err("its randomness is not that of the decided seeds".to_owned());
        }
        let joins: Vec<_> = decision.joins.iter().map(|join| join.node).collect();
        let taken: BTreeSet<_> = joins.iter().chain(&decision.leaves).copied().collect();
        if self.due.get(&after.epoch).map_or(!taken.is_empty(), |due| *due != taken) {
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
        let sound = seated.iter().eq(&expected)
            && sizes().max() <= sizes().min().map(|least| least + 1)
            && new == cuckoo::place(&old, &joins, &decision.leaves, &self.params, after.randomness);
        sound.then_some(()).ok_or_else(|| "its members are not where the draw puts them".to_owned())
    }
}

/// The first word of the hash's stream that is not from the uneven end of the range, and that picks
/// a member in the active set, if there is one.
fn elect(
    header: &Header,
    seed: Signature,
    committee: &Committee,
    active_set: &BTreeSet<NodeId>,
) -> NodeId {
    let (shard, slot) = (header.shard.0.to_be_bytes(), header.slot.0.to_be_bytes());
    let hash = Hash::of_bytes("leader", &[&header.chain.0, &shard, &seed.0, &slot]);
    let (mut stream, size) =
        (blake3::Hasher::new().update(&hash.0).finalize_xof(), committee.size() as u64);
    loop {
        let mut word = [0; 8];
        stream.fill(&mut word);
        let member = committee.ids()[(u64::from_be_bytes(word) % size) as usize];
        if u64::from_be_bytes(word) < u64::MAX / size * size
            && (active_set.is_empty() || active_set.contains(&member))
        {
            return member;
        }
    }
}
