//! Whose messages took longer than Δ, height by height.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;
use spchain_proto::{Height, Message, NodeId, ShardId};

use super::calendar::Nanos;
use super::flight::Payload;

/// For each honest sender, the longest that one of its late digests, votes or certificates took to
/// reach an honest member.
#[derive(Default)]
pub struct Lateness(FxHashMap<(ShardId, Height), FxHashMap<NodeId, Nanos>>);

impl Lateness {
    #[cold]
    pub fn note(&mut self, payload: &Payload, taken: Nanos) {
        let Payload::Message { from, message, .. } = payload else { return };
        let at = match message {
            Message::Digest(digest) => digest.at,
            Message::Votes(votes) => votes.statement.at,
            Message::Certificate(certificate) => certificate.statement.at,
            _ => return,
        };
        let late = self.0.entry((at.shard, at.height)).or_default();
        for sender in message.speaks_for().chain([*from]) {
            let longest = late.entry(sender).or_default();
            *longest = taken.max(*longest);
        }
    }

    pub fn at(&self, shard: ShardId, height: Height) -> BTreeMap<NodeId, Duration> {
        let late = self.0.get(&(shard, height)).into_iter().flatten();
        late.map(|(node, taken)| (*node, Duration::from_nanos(*taken))).collect()
    }
}
