//! Answers from the host's store. A node need not be in a shard to serve what its host kept of it.

use std::sync::Arc;

use spchain_proto::{Block, Hash, Height, Message, NodeId, ShardId, wire};

use crate::context::MemberContext;
use crate::host::Host;
use crate::messages::Question;
use crate::services::Topic;
use crate::trust::ANSWER_BLOCKS;

/// An answer stops growing at this size, and holds at least one block.
const ANSWER_BYTES: usize = 2 << 20;
/// A node that is further behind a checkpoint than this is sent the snapshot.
const SNAPSHOT_GAP: u64 = 128;

pub(super) fn answer(
    from: NodeId,
    shard: ShardId,
    question: Question,
    context: &mut MemberContext,
) {
    let host = context.host();
    let (topic, answer) = match question {
        Question::Block(block) => {
            (Topic::Bodies, find_block(host, shard, block).map(Message::Block))
        }
        Question::Transfers { block, places } => {
            let fill = find_block(host, shard, block).map(|block| {
                let all = &block.body().transfers;
                let asked =
                    places.iter().take(all.len()).filter_map(|place| all.get(*place as usize));
                Message::Fill { shard, transfers: asked.cloned().collect() }
            });
            (Topic::Bodies, fill)
        }
        Question::Blocks { first, prefer_snapshot } => {
            (Topic::History, Some(history(host, shard, first, prefer_snapshot)))
        }
        Question::Part { height, index } => {
            // The parts of a download that is under way are only as good as its manifest.
            let whole = host.store().manifest(shard).is_some_and(|one| one.height() >= height);
            let part = whole.then(|| host.store().part(shard, height, index)).flatten();
            (Topic::History, Some(Message::Part { shard, height, index, part }))
        }
        // A node that has given up its membership holds the state block, which is a checkpoint.
        Question::Checkpoint => {
            let certificate = host.store().manifest(shard).map(|one| one.head.certificate.clone());
            (Topic::History, certificate.map(Message::Certificate))
        }
    };
    if let Some(answer) = answer {
        context.answer(from, (topic, shard), answer);
    }
}

fn find_block(host: &Host, shard: ShardId, hash: Hash) -> Option<Arc<Block>> {
    let in_memory = host.replica(shard).and_then(|replica| {
        let (chain, blocks) = (replica.chain.read(), replica.blocks.read());
        let last = chain.last.as_ref().map(|last| &last.block).filter(|block| block.hash() == hash);
        last.or(blocks.get(hash).map(|executed| executed.block())).cloned()
    });
    in_memory.or_else(|| host.store().block(shard, hash))
}

fn history(host: &Host, shard: ShardId, from: Height, prefer_snapshot: bool) -> Message {
    let store = host.store();
    let mut stored = (0..ANSWER_BLOCKS as u64)
        .map_while(|step| store.final_block(shard, from.plus(step)))
        .peekable();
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
