//! Whose messages took longer than Δ, height by height.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spchain_proto::internal::Message;
use spchain_proto::{Height, NodeId, Position, ShardId};

use super::Station;
use super::calendar::Nanos;
use super::flight::Payload;

/// The late digests, votes and certificates of one height, between honest members.
pub struct Late {
    /// Where the first was.
    pub at: Position,
    /// For each sender, the longest that one of its messages took.
    longest: BTreeMap<NodeId, Nanos>,
    /// Each sender, with a computer that it reached late.
    pub pairs: BTreeSet<(NodeId, Station)>,
}

#[derive(Default)]
pub struct Lateness(BTreeMap<(ShardId, Height), Late>);

impl Lateness {
    #[cold]
    pub fn note(&mut self, payload: &Payload, receiver: Station, taken: Nanos) {
        let Payload::Message { from, message, .. } = payload else { return };
        let at = match message {
            Message::Digest(digest) => digest.at,
            Message::Votes(votes) => votes.statement.at,
            Message::Certificate(certificate) => certificate.statement.at,
            _ => return,
        };
        let none = || Late { at, longest: BTreeMap::new(), pairs: BTreeSet::new() };
        let late = self.0.entry((at.shard, at.height)).or_insert_with(none);
        for sender in message.speaks_for().chain([*from]) {
            let longest = late.longest.entry(sender).or_default();
            *longest = taken.max(*longest);
            late.pairs.insert((sender, receiver));
        }
    }

    pub fn at(&self, shard: ShardId, height: Height) -> BTreeMap<NodeId, Duration> {
        let late = self.0.get(&(shard, height)).into_iter().flat_map(|late| &late.longest);
        late.map(|(node, taken)| (*node, Duration::from_nanos(*taken))).collect()
    }

    pub fn heights(&self) -> impl Iterator<Item = &Late> {
        self.0.values()
    }
}
