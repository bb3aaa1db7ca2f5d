//! `grind-beacon`: whoever leads the last block whose seed counts for an epoch sees the placement that
//! it would bring. The coalition withholds that block if another draw promises more. Before it, it
//! withholds the blocks that would give that last slot to an honest member, which also makes the
//! shard close later than the others.

use std::collections::BTreeMap;

use spchain_proto::{
    BeaconMetadata, Decision, Epoch, Hash, Header, Height, NodeId, Round, ShardId, Signature, Table,
};

use super::agent::Agent;
use super::proposal::Proposal;
use super::wrapper::Fate;

/// The random values by which it judges what an unknown seed would bring.
const SAMPLES: u32 = 16;

/// The seeds that count, as far as the coalition has seen them final, and how far it has looked.
#[derive(Default)]
pub(super) struct Seeds {
    known: BTreeMap<(Epoch, ShardId, Height), Signature>,
    read: BTreeMap<ShardId, Height>,
}

fn counts(header: &Header, agent: &Agent) -> bool {
    header.height <= BeaconMetadata::closing_height(agent.verifier().params(), header.epoch_start)
}

pub(super) fn note_seeds(agent: &Agent) {
    let seeds = &mut agent.coalition.secrets.borrow_mut().seeds;
    for shard in agent.host().shards() {
        let read = seeds.read.entry(shard).or_default();
        while let Some(next) = agent.host().store().final_block(shard, read.next()) {
            let header = next.block.header();
            *read = header.height;
            if counts(header, agent) {
                seeds.known.insert((header.epoch, shard, header.height), header.seed);
                seeds.known.retain(|(epoch, ..), _| epoch.plus(2) >= header.epoch);
            }
        }
    }
}

pub(super) fn propose(proposal: &Proposal, agent: &mut Agent) -> Fate {
    let (params, own) = (agent.verifier().params(), proposal.block.header());
    let act = if own.height == BeaconMetadata::closing_height(params, own.epoch_start) {
        prefers_another_draw(proposal, agent)
            .unwrap_or(false)
            .then_some("withheld a block for another placement")
    } else {
        loses_the_last_slot(proposal, agent)
            .unwrap_or(false)
            .then_some("withheld a block to lead the closing one")
    };
    act.map_or(Fate::Pass, |act| {
        agent.count(act);
        Fate::Drop
    })
}

fn loses_the_last_slot(proposal: &Proposal, agent: &Agent) -> Option<bool> {
    let (child, params) = (proposal.child(agent)?, agent.verifier().params());
    let closing = BeaconMetadata::closing_height(params, child.metadata().epoch_start);
    let ahead = closing.0.checked_sub(child.height().next().0)?;
    Some(!agent.coalition.is_enlisted(*proposal.next_leaders(agent)?.get(ahead as usize)?))
}

fn prefers_another_draw(proposal: &Proposal, agent: &Agent) -> Option<bool> {
    let (verifier, own, parent) = (agent.verifier(), proposal.block.header(), &proposal.parent);
    let (params, table) = (verifier.params(), agent.host().tables().get(own.epoch).ok()?);
    let ally_of = |round: Round| {
        let key = agent.coalition.key(parent.leader(params, &proposal.committee, round))?;
        Some(
            verifier
                .uncounted(|| verifier.sign_seed(&key, own.shard, own.epoch, parent.slot(round))),
        )
    };
    let first = proposal.at().round.next();
    let allies_seeds = Vec::from_iter((first.0..first.0 + 8).map(Round).map_while(ally_of));
    let Some(others) = other_seeds(proposal, agent) else {
        // Another shard has yet to close, so it waits for as long as its allies lead.
        return Some(!allies_seeds.is_empty());
    };
    let worth = |randomness| {
        let decision =
            Decision { epoch: own.epoch.next(), randomness, joins: Vec::new(), leaves: Vec::new() };
        u64::from(SAMPLES) * strength(&table.after(&decision, params), agent)
    };
    let of_seed = |seed: &Signature| {
        let sum = std::array::from_fn(|byte| others[byte] ^ seed.0[byte]);
        worth(Decision::randomness(own.chain, own.epoch.next(), &sum))
    };
    let samples =
        (0..SAMPLES).map(|sample| worth(Hash::of("byzantine/sample", &(own.seed, sample))));
    let blind = samples.sum::<u64>() / u64::from(SAMPLES);
    Some(allies_seeds.iter().map(of_seed).fold(blind, u64::max) > of_seed(&own.seed))
}

/// The XOR of all of the epoch's seeds but this block's, if they are known.
fn other_seeds(proposal: &Proposal, agent: &Agent) -> Option<[u8; 48]> {
    let (own, parent, verifier) =
        (proposal.block.header(), proposal.parent.head(), agent.verifier());
    let mut known = agent.coalition.secrets.borrow().seeds.known.clone();
    known.insert((parent.epoch, parent.shard, parent.height), parent.seed);
    known.retain(|(epoch, _, height), _| *epoch == own.epoch && height.0 > 0);
    let all = u64::from(verifier.shards()) * verifier.params().seed_blocks();
    let xor =
        |sum: [u8; 48], seed: &Signature| std::array::from_fn(|byte| sum[byte] ^ seed.0[byte]);
    (known.len() as u64 + 1 == all).then(|| known.values().fold([0; 48], xor))
}

/// The most allies in one shard, under this table or at any later point of its period.
fn strength(table: &Table, agent: &Agent) -> u64 {
    let is_ally = |node: &NodeId| agent.coalition.is_enlisted(*node);
    let of_shard =
        table.committees().iter().map(|one| one.ids().iter().filter(|node| is_ally(node)).count());
    let mut allies = Vec::from_iter(of_shard.map(|count| count as u64));
    let mut most = allies.iter().copied().max().unwrap_or(0);
    for round in table.placement().map_or(&[][..], |placement| placement.rounds()) {
        for (node, to) in round.iter().filter(|(node, _)| is_ally(node)) {
            let Some(from) = table.shard_of(*node) else { continue };
            allies[from.index()] -= 1;
            allies[*to] += 1;
        }
        most = allies.iter().copied().fold(most, u64::max);
    }
    most
}
