//! Every signature that an honest node has let out, and what the adversary could make of them.

use std::collections::{BTreeMap, BTreeSet};

use spchain_proto::{Digest, Hash, Height, Kind, NodeId, Position, Round, ShardId, Statement};

#[derive(Default)]
pub(super) struct Signatures {
    by_round: BTreeMap<(ShardId, Height, Round), BTreeMap<Statement, BTreeSet<NodeId>>>,
    /// The highest height at which each node has signed, and the last round of it that it voted in.
    reached: BTreeMap<(NodeId, ShardId), (Height, Round)>,
    /// Nodes that have lost their records. They may second a vote of any round.
    pub forgetful: BTreeSet<NodeId>,
    proposals: BTreeMap<(NodeId, Position), (Hash, Hash)>,
}

impl Signatures {
    /// Notes an honest node's vote, and says what is wrong with it. Sending a vote again is fine.
    pub fn vote(&mut self, voter: NodeId, statement: Statement) -> Result<(), String> {
        let Position { shard, height, round, .. } = statement.at;
        let signed = self.by_round.entry((shard, height, round)).or_default();
        if !signed.entry(statement).or_default().insert(voter) {
            return Ok(());
        }
        let kind = statement.kind.name();
        let alike = |other: &Statement| statement.kind != Kind::Skip && other.kind.name() == kind;
        if signed.iter().filter(|(other, voters)| alike(other) && voters.contains(&voter)).count()
            > 1
        {
            return Err(format!("signed {kind} for two blocks"));
        }
        let reached = self.reached.entry((voter, shard)).or_default();
        // A skip promises nothing, and may be for a round that the voter has left.
        let round = match statement.kind {
            Kind::Skip if height == reached.0 => reached.1,
            Kind::Skip => Round(0),
            _ => round,
        };
        if (height, round) < *reached && !self.forgetful.contains(&voter) {
            return Err(format!(
                "signed {kind} after it had signed at height {}, round {}",
                reached.0, reached.1
            ));
        }
        *reached = (height, round).max(*reached);
        Ok(())
    }

    /// Notes that a node has voted in the round that it is in.
    pub fn reach(&mut self, voter: NodeId, at: Position) {
        let reached = self.reached.entry((voter, at.shard)).or_default();
        *reached = (at.height, at.round).max(*reached);
    }

    /// Notes an honest leader's digest, and says what is wrong with it.
    pub fn proposal(&mut self, leader: NodeId, digest: &Digest) -> Result<(), String> {
        let content = (digest.block, digest.root);
        match *self.proposals.entry((leader, digest.at)).or_insert(content) == content {
            true => Ok(()),
            false => Err("proposed two blocks".to_owned()),
        }
    }

    pub fn last_height(&self, node: NodeId, shard: ShardId) -> Height {
        self.reached.get(&(node, shard)).map_or(Height(0), |(height, _)| *height)
    }

    /// Those who signed the block's commit, in any round.
    pub fn committers(&self, shard: ShardId, height: Height, block: Hash) -> Vec<NodeId> {
        let rounds =
            self.by_round.range((shard, height, Round(0))..(shard, height.next(), Round(0)));
        let signed = rounds.flat_map(|(_, signed)| signed);
        let commits = signed.filter(|(statement, _)| statement.kind == Kind::Commit(block));
        commits.flat_map(|(_, voters)| voters).copied().collect()
    }

    pub fn voters(&self, statement: &Statement) -> Option<&BTreeSet<NodeId>> {
        let Position { shard, height, round, .. } = statement.at;
        self.by_round.get(&(shard, height, round))?.get(statement)
    }
}
