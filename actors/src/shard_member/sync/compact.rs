//! Blocks that a peer was asked for in compact form, and then the transfers that the mempool lacks.

use std::collections::HashMap;
use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{Block, Certificate, CompactBlock, FinalBlock, NodeId, Transfer};

use super::{ask, blocks, peers};
use crate::context::MemberContext;
use crate::services::{Outlines, Replica, StateSync, matching};

type FinalOutline = (Arc<CompactBlock>, Arc<Certificate>);

fn outlines(
    peer: NodeId,
    blocks: impl Iterator<Item = (Arc<CompactBlock>, Option<Arc<Certificate>>)>,
) -> Outlines {
    Outlines { peer, blocks: blocks.collect(), transfers: HashMap::new(), missing: Vec::new() }
}

/// Takes the first block if it is whole now. Else it gives the question for what that lacks.
fn fill(replica: &Replica, outlines: &mut Outlines) -> Option<Result<Arc<Block>, Message>> {
    let (mempool, (block, _)) = (replica.mempool.read(), outlines.blocks.front()?);
    let filled =
        block.fill_places(|place, id| outlines.transfers.get(&place).or_else(|| mempool.get(id)));
    let (shard, height, block) = (replica.shard, block.header().height, block.header().hash());
    Some(filled.map_err(|missing| {
        outlines.missing = missing;
        Message::GetMissing { shard, height, block, places: outlines.missing[..].into() }
    }))
}

/// Its header has the hash that was asked for. Nothing vouches for the rest, so each answer is followed up.
pub(super) fn on_block(
    replica: &Replica,
    sync: &mut StateSync,
    (from, block): (NodeId, Arc<CompactBlock>),
    context: &mut MemberContext,
) {
    sync.holders.remove(&from);
    if replica.blocks.read().get(block.header().hash()).is_none() {
        complete(replica, sync, outlines(from, [(block, None)].into_iter()), context);
    }
}

fn complete(
    replica: &Replica,
    sync: &mut StateSync,
    mut outline: Outlines,
    context: &mut MemberContext,
) {
    match fill(replica, &mut outline) {
        Some(Ok(block)) => blocks::on_block(replica, sync, (outline.peer, &block), context),
        Some(Err(question)) => {
            sync.fetch_until(context.now + peers::shortest_timeout(replica, context.host()));
            context.send(outline.peer, question);
            sync.outlines.insert(outline.peer, outline);
        }
        None => {}
    }
}

pub(super) fn on_final_blocks(
    replica: &Replica,
    sync: &mut StateSync,
    (from, blocks): (NodeId, &[FinalOutline]),
    context: &mut MemberContext,
) {
    sync.answered(from);
    let blocks =
        blocks.iter().map(|(block, certificate)| (block.clone(), Some(certificate.clone())));
    catch_up(replica, sync, outlines(from, blocks), context);
}

/// Applies the blocks as far as they are whole.
fn catch_up(
    replica: &Replica,
    sync: &mut StateSync,
    mut all: Outlines,
    context: &mut MemberContext,
) {
    let (before, peer) = (replica.state().height(), all.peer);
    while all.blocks.pop_front_if(|(block, _)| block.header().height <= before).is_some() {
        all.transfers.clear();
    }
    let mut whole = Vec::new();
    let question = loop {
        match fill(replica, &mut all) {
            Some(Ok(block)) => {
                let certificate = all.blocks.pop_front().and_then(|(_, certificate)| certificate);
                whole.extend(certificate.map(|certificate| FinalBlock { block, certificate }));
                all.transfers.clear();
            }
            lacking => break lacking.and_then(Result::err),
        }
    };
    if !blocks::apply(replica, sync, (peer, &whole), context) {
        return;
    }
    let next = all.blocks.front().map(|(block, _)| block.header().parent);
    match question.filter(|_| next == Some(replica.state().hash())) {
        Some(question) => {
            sync.final_outlines = Some(all);
            ask::pose(replica, sync, (peer, question), context);
        }
        None if replica.state().height() > before => ask::next(replica, sync, Some(peer), context),
        None => {}
    }
}

/// A peer holds every block that it sent the outline of, so it must give all that was asked for.
pub(super) fn on_transfers(
    replica: &Replica,
    sync: &mut StateSync,
    (from, transfers): (NodeId, &[Transfer]),
    context: &mut MemberContext,
) {
    let is_answered = |one: &mut Outlines| {
        let Some((block, _)) = one.blocks.front().filter(|_| one.peer == from) else {
            return false;
        };
        let found = matching(block, &one.missing, transfers.iter());
        (found.len() == one.missing.len()).then(|| one.transfers.extend(found)).is_some()
    };
    if sync.outlines.get_mut(&from).is_some_and(is_answered)
        && let Some(outline) = sync.outlines.remove(&from)
    {
        complete(replica, sync, outline, context);
    }
    if let Some(all) = sync.final_outlines.take_if(is_answered) {
        sync.answered(from);
        catch_up(replica, sync, all, context);
    }
}
