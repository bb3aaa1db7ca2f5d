//! What is known of every block that was proposed, in case it turns out to be one of a fork.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Block, Certificate, Epoch, Hash, Height, NodeId, Position, ShardId};

use super::Checker;
use crate::summary::{Fork, Rival};

#[derive(Default)]
pub(super) struct Rivals {
    blocks: BTreeMap<(ShardId, Height, Hash), Sighting>,
    /// The first few heights with two decided blocks, in the order found, and when.
    pub forks: Vec<(ShardId, Height, Duration)>,
}

#[derive(Default)]
struct Sighting {
    /// Its epoch, its leader and how many transfers it has.
    stored: Option<(Epoch, NodeId, usize)>,
    /// Where the first commit vote for it was cast, and when.
    voted: Option<(Position, Duration)>,
    byzantine_voters: BTreeSet<NodeId>,
    /// The first.
    certificate: Option<Arc<Certificate>>,
    final_on: usize,
}

impl Rivals {
    fn of(&mut self, at: Position, block: Hash) -> &mut Sighting {
        self.blocks.entry((at.shard, at.height, block)).or_default()
    }

    pub fn stored(&mut self, block: &Block) {
        let header = block.header();
        let sighting = self.blocks.entry((header.shard, header.height, block.hash())).or_default();
        sighting.stored = Some((header.epoch, header.leader, block.body().transfers.len()));
    }

    pub fn voted(
        &mut self,
        now: Duration,
        (at, block): (Position, Hash),
        byzantine: impl Iterator<Item = NodeId>,
    ) {
        let sighting = self.of(at, block);
        sighting.voted.get_or_insert((at, now));
        sighting.byzantine_voters.extend(byzantine);
    }

    pub fn certified(&mut self, certificate: &Arc<Certificate>, is_final: bool) {
        if let Some(block) = certificate.commits() {
            let sighting = self.of(certificate.statement.at, block);
            sighting.certificate.get_or_insert_with(|| certificate.clone());
            sighting.final_on += usize::from(is_final);
        }
    }

    fn at(&self, shard: ShardId, height: Height) -> impl Iterator<Item = &Sighting> {
        let all = self.blocks.range((shard, height, Hash::ZERO)..);
        all.take_while(move |(key, _)| (key.0, key.1) == (shard, height)).map(|(_, one)| one)
    }
}

impl Checker {
    /// Each with about when its height began. Who was late is left to the caller.
    pub fn forks(&self) -> Vec<(Fork, Duration)> {
        let fork = |&(shard, height, found_at): &(ShardId, Height, Duration)| {
            let decided = &self.chains[shard.index()].decided[&height];
            let sighting = |hash: &Hash| self.rivals.blocks.get(&(shard, height, *hash));
            let epoch = decided.iter().filter_map(sighting).find_map(|one| {
                one.voted.map(|(at, _)| at.epoch).or(one.stored.map(|(epoch, ..)| epoch))
            });
            let epoch = epoch.unwrap_or(self.committee(shard).epoch);
            let committee = self.tables.get(epoch.0 as usize).and_then(|it| it.committee(shard));
            let members = committee.map_or(Vec::new(), |committee| committee.ids().to_vec());
            let among = |nodes: &BTreeSet<NodeId>| {
                Vec::from_iter(members.iter().copied().filter(|node| nodes.contains(node)))
            };
            let fork = Fork {
                shard,
                height,
                epoch,
                at_ms: Some(found_at.as_millis() as u64),
                blocks: decided.iter().map(|hash| self.rival((shard, height, *hash))).collect(),
                byzantine: among(&self.byzantine),
                lost_votes: among(&self.signatures.forgetful),
                members,
                ..Fork::default()
            };
            let parents = self.rivals.at(shard, Height(height.0.saturating_sub(1)));
            (fork, parents.filter_map(|one| Some(one.voted?.1)).min().unwrap_or_default())
        };
        self.rivals.forks.iter().map(fork).collect()
    }

    fn rival(&self, key @ (shard, height, hash): (ShardId, Height, Hash)) -> Rival {
        let Some(sighting) = self.rivals.blocks.get(&key) else { return Rival::new(hash) };
        let certificate = sighting.certificate.as_ref();
        let in_certificate = certificate
            .and_then(|one| Some(self.committee_at(one.statement.at)?.signers(&one.signers)));
        let mut signers = sighting.byzantine_voters.clone();
        signers.extend(in_certificate.into_iter().flatten());
        signers.extend(self.signatures.committers(shard, height, hash));
        Rival {
            hash,
            round: certificate.map(|one| one.round()).or(sighting.voted.map(|(at, _)| at.round)),
            leader: sighting.stored.map(|(_, leader, _)| leader),
            transfers: sighting.stored.map(|(.., transfers)| transfers),
            signers: Vec::from_iter(signers),
            certified: certificate.is_some(),
            final_on: sighting.final_on,
        }
    }
}
