//! Answers from the host's store. A node need not be in a shard to serve what its host kept of it.

use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{Block, Hash, Height, NodeId, Page, Part, ShardId, wire};

use crate::context::MemberContext;
use crate::host::Host;
use crate::messages::Question;
use crate::services::Topic;
use crate::trust::ANSWER_BLOCKS;

/// An answer stops growing at this size, and holds at least one block.
const ANSWER_BYTES: usize = 2 << 20;
/// The same for blocks that go out in compact form, before they are made so.
const COMPACTED_BYTES: usize = 6 << 20;

/// A node that is further behind a checkpoint than this is sent the snapshot.
const SNAPSHOT_GAP: u64 = 128;

pub(super) fn answer(
    from: NodeId,
    shard: ShardId,
    question: Question,
    context: &mut MemberContext,
) {
    let (host, now) = (context.host(), context.now);
    // What is read from the disk counts against the allowance, though little of it goes out.
    let charge = |topic, bytes| host.charge(from, (topic, shard), bytes, now);
    let (topic, answer) = match question {
        Question::Block(block) => {
            (Topic::Bodies, find_block(host, shard, block).map(Message::Block))
        }
        Question::CompactBlock(block) => {
            let compact = find_block(host, shard, block).map(|block| block.compact_block().into());
            (Topic::Bodies, compact.map(Message::CompactBlock))
        }
        Question::Transfers { block, height, places } => {
            let stored = || {
                let block = host.store().final_block(shard, height?)?.block;
                charge(Topic::Bodies, wire::encoded_len(&block));
                Some(block)
            };
            let found = find_block(host, shard, block)
                .or_else(|| stored().filter(|one| one.hash() == block));
            let fill = found.map(|block| {
                let all = &block.body().transfers;
                let asked =
                    places.iter().take(all.len()).filter_map(|place| all.get(*place as usize));
                Message::Fill { shard, transfers: asked.cloned().collect() }
            });
            (Topic::Bodies, fill)
        }
        Question::Blocks { first, prefer_snapshot } => {
            (Topic::History, Some(history(host, shard, (first, ANSWER_BYTES), prefer_snapshot)))
        }
        Question::CompactBlocks(first) => {
            let whole = history(host, shard, (first, COMPACTED_BYTES), false);
            charge(Topic::History, wire::encoded_len(&whole));
            (Topic::History, Some(compact(whole)))
        }
        Question::Manifest => {
            let none = || Message::Blocks { shard, blocks: Arc::default() };
            (
                Topic::History,
                Some(host.store().manifest(shard).map_or_else(none, Message::Manifest)),
            )
        }
        Question::Part { height, index } => {
            let part = find_part(host, (shard, height, index));
            (Topic::History, Some(Message::Part { shard, height, index, part }))
        }
        Question::Pages { height, index, places } => {
            (Topic::History, Some(pages(host, (shard, height, index), &places)))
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

/// The parts of a download that is under way are only as good as its manifest, so it gives none.
fn find_part(host: &Host, (shard, height, index): (ShardId, Height, u32)) -> Option<Arc<Part>> {
    let whole = host.store().manifest(shard).is_some_and(|one| one.height() >= height);
    whole.then(|| host.store().part(shard, height, index))?
}

fn pages(
    host: &Host,
    name @ (shard, height, index): (ShardId, Height, u32),
    places: &[u16],
) -> Message {
    let part = find_part(host, name);
    let Some(all) = part.as_ref().and_then(|part| part.pages()).filter(|all| all.len() > 1) else {
        return Message::Part { shard, height, index, part };
    };
    let hashes = all.iter().filter(|_| places.is_empty()).map(|page| Page::hash_of(page)).collect();
    let pages = places.iter().filter_map(|place| all.get(usize::from(*place)).cloned());
    Message::Pages { shard, height, index, hashes, pages: pages.map(Into::into).collect() }
}

fn compact(history: Message) -> Message {
    let Message::Blocks { shard, blocks } = history else { return history };
    let blocks =
        blocks.iter().map(|one| (one.block.compact_block().into(), one.certificate.clone()));
    Message::CompactBlocks { shard, blocks: blocks.collect() }
}

fn history(
    host: &Host,
    shard: ShardId,
    (from, most): (Height, usize),
    prefer_snapshot: bool,
) -> Message {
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
    while bytes < most
        && let Some(block) = stored.next()
    {
        bytes += wire::encoded_len(&block);
        blocks.push(block);
    }
    Message::Blocks { shard, blocks: blocks.into() }
}
