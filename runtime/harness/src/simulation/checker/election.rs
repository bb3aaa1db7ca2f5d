//! Who leads, worked out again from one shard's decided blocks.

use std::collections::BTreeSet;

use spchain_proto::internal::guards;
use spchain_proto::{Block, Committee, Hash, Header, Kind, NodeId, Signature};

/// What a block leaves for the draws that use its seed.
#[derive(Clone, Default)]
struct Basis {
    height: u64,
    seed: Option<Signature>,
    /// Who has voted, by the blocks of the last window and of this one.
    voters: [BTreeSet<NodeId>; 2],
    recent: BTreeSet<NodeId>,
}

#[derive(Default)]
pub(super) struct Election {
    parent: Option<Header>,
    basis: Basis,
    /// The grandparent's, if the parent came in the first round.
    older: Option<Basis>,
    members: Vec<NodeId>,
}

impl Basis {
    fn draw(&self, header: &Header, slot: u64, members: &[NodeId], is_narrow: bool) -> NodeId {
        let voters = &self.voters[usize::from((header.height.0 + 2) / 8 != (self.height + 2) / 8)];
        let mut may = BTreeSet::from_iter(members.iter().copied());
        if is_narrow {
            if 5 * voters.len() >= 3 * members.len()
                || !(voters.is_empty() || guards().active_sets_need_most_members)
            {
                may = &may & voters;
            }
            let sit_out =
                |rested: &BTreeSet<_>| rested.len() >= 2 && guards().recent_leaders_sit_out;
            may = Some(&may - &self.recent).filter(sit_out).unwrap_or(may);
        }
        let (shard, seed) = (header.shard.0.to_be_bytes(), self.seed.unwrap_or(Signature::ZERO));
        let hash =
            Hash::of_bytes("leader", &[&header.chain.0, &shard, &seed.0, &slot.to_be_bytes()]);
        let (mut stream, size) =
            (blake3::Hasher::new().update(&hash.0).finalize_xof(), members.len() as u64);
        loop {
            let mut word = [0; 8];
            stream.fill(&mut word);
            let member = members[(u64::from_be_bytes(word) % size) as usize];
            // Words from the uneven end of the range do not count.
            if may.contains(&member) && u64::from_be_bytes(word) < u64::MAX / size * size {
                return member;
            }
        }
    }
}

impl Election {
    /// Enters the next block, and returns who should have led it.
    pub fn enter(
        &mut self,
        block: &Block,
        committee: &Committee,
        (rotates, is_uniform): (bool, bool),
    ) -> NodeId {
        let (header, members) = (block.header(), committee.ids());
        if self.parent.as_ref().is_some_and(|parent| parent.epoch_end.is_some()) {
            let stays = |set: &BTreeSet<NodeId>, node: &NodeId| {
                set.contains(node) || !self.members.contains(node)
            };
            for set in self.basis.voters.iter_mut().filter(|set| !set.is_empty()) {
                *set = members.iter().copied().filter(|node| stays(set, node)).collect();
            }
            self.basis.recent.retain(|node| members.contains(node));
            self.older = None;
        }
        if 2 * self.basis.recent.len() > members.len() {
            self.basis.recent.clear();
        }
        let first = self.parent.as_ref().map_or(0, |parent| parent.slot.0) + 1;
        let round = header.slot.0.saturating_sub(first);
        let staying = self
            .parent
            .as_ref()
            .map(|parent| parent.leader)
            .filter(|one| !rotates && members.contains(one));
        let leader = |round: u64| {
            let basis = self.older.as_ref().filter(|_| round == 0).unwrap_or(&self.basis);
            let drawn = || basis.draw(header, first + round, members, round < 2 && !is_uniform);
            staying.filter(|_| round == 0).unwrap_or_else(drawn)
        };
        let (elected, mut next) = (leader(round), self.basis.clone());
        next.recent.extend((0..round.min(2)).map(leader).chain([elected]));

        if header.height.0 % 8 == 6 {
            next.voters = [std::mem::take(&mut next.voters[1]), BTreeSet::new()];
        }
        let votes = block
            .body()
            .extras
            .reports
            .iter()
            .filter(|one| !matches!(one.statement.kind, Kind::Delay(_)));
        next.voters[1].extend(votes.flat_map(|votes| committee.signers(&votes.signers)));
        (next.height, next.seed) = (header.height.0, Some(header.seed));
        self.older = Some(std::mem::replace(&mut self.basis, next)).filter(|_| round == 0);
        (self.parent, self.members) = (Some(header.clone()), members.to_vec());
        elected
    }
}
