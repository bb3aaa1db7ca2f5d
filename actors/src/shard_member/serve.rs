//! Answers from the host's store. A node needs no seat in a shard to serve what its host kept of it.

use std::sync::Arc;

use spchain_proto::{Block, Hash, Height, Message, NodeId, ShardId, wire};

use crate::Host;
use crate::context::Context;

/// An answer stops growing at either limit, and holds at least one block. The asker runs them all in
/// one step, and reads nothing else meanwhile.
const ANSWER_BYTES: usize = 2 << 20;
const ANSWER_BLOCKS: u64 = 16;
/// A node that is further behind a checkpoint than this is sent the snapshot.
const SNAPSHOT_GAP: u64 = 128;

pub(super) fn answer(from: NodeId, question: &Message, context: &mut Context) {
    let host = context.host();
    let answer = match *question {
        Message::GetBlock { shard, block } => find_block(host, shard, block).map(Message::Block),
        Message::GetTransfers { shard, block, ref places } => {
            find_block(host, shard, block).map(|block| {
                let all = &block.body().transfers;
                let asked =
                    places.iter().take(all.len()).filter_map(|place| all.get(*place as usize));
                Message::Fill { shard, transfers: asked.cloned().collect() }
            })
        }
        Message::GetBlocks { shard, from, prefer_snapshot } => {
            Some(history(host, shard, from, prefer_snapshot))
        }
        Message::GetPart { shard, height, index } => Some(Message::Part {
            shard,
            height,
            index,
            part: host.store().part(shard, height, index),
        }),
        _ => None,
    };
    if let Some(answer) = answer {
        context.send(from, answer);
    }
}

fn find_block(host: &Host, shard: ShardId, hash: Hash) -> Option<Arc<Block>> {
    let in_memory = host.replica(shard).and_then(|replica| {
        let replica = replica.borrow();
        let last =
            replica.last.as_ref().map(|last| &last.block).filter(|block| block.hash() == hash);
        last.or(replica.bodies.valid(hash).map(|executed| executed.block())).cloned()
    });
    in_memory.or_else(|| host.store().block(shard, hash))
}

fn history(host: &Host, shard: ShardId, from: Height, prefer_snapshot: bool) -> Message {
    let store = host.store();
    let mut stored =
        (0..ANSWER_BLOCKS).map_while(|step| store.final_block(shard, from.plus(step))).peekable();
    if let Some(manifest) = store.manifest(shard).filter(|manifest| manifest.height() >= from)
        && (prefer_snapshot
            || manifest.height() > from.plus(SNAPSHOT_GAP)
            || stored.peek().is_none())
    {
        return Message::Manifest(manifest);
    }
    let (mut blocks, mut bytes) = (Vec::new(), 0);
    while bytes < ANSWER_BYTES
        && let Some(block) = stored.next()
    {
        bytes += wire::encoded_len(&block);
        blocks.push(block);
    }
    Message::Blocks { shard, blocks: blocks.into() }
}
