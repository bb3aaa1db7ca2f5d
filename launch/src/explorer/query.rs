//! What a search means.

use spchain_proto::{Epoch, Hash, Height, NodeId, ShardId};

use super::source::Place;

#[derive(Debug, PartialEq)]
pub(super) enum Query<'a> {
    Overview,
    /// A transfer's id, or a block's.
    Hash(Hash),
    Block(Place),
    Fork(Place),
    Epoch(Epoch),
    Node(NodeId),
    /// An address, a name of the trace, or an account as commands name it.
    Account(&'a str),
}

impl<'a> Query<'a> {
    pub(super) fn parse(text: &'a str) -> Self {
        let (text, lower) = (text.trim(), text.trim().to_lowercase());
        let after =
            |word: &str| lower.strip_prefix(word).map(|rest| rest.trim_start_matches([' ', ':']));
        let place = |text: &str| {
            let (shard, height) = text.split_once([':', '/', ' '])?;
            Some((ShardId(shard.parse().ok()?), Height(height.trim().parse().ok()?)))
        };
        (text.is_empty().then_some(Self::Overview))
            .or_else(|| after("0x").unwrap_or(&lower).parse().ok().map(Self::Hash))
            .or_else(|| place(after("block").unwrap_or(&lower)).map(Self::Block))
            .or_else(|| place(after("fork")?).map(Self::Fork))
            .or_else(|| Some(Self::Epoch(Epoch(after("epoch")?.parse().ok()?))))
            .or_else(|| Some(Self::Node(NodeId(after("node")?.parse().ok()?))))
            .unwrap_or(Self::Account(text))
    }
}
