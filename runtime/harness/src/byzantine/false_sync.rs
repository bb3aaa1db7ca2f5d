//! `false-sync`: votes honestly, and lies to whoever asks for blocks, snapshots or member tables.

use std::sync::Arc;

use spchain_actors::To;
use spchain_proto::internal::Message as Current;
use spchain_proto::{
    Block, Body, Certificate, CertifiedDecision, CompactBlock, FinalBlock, Header, Kind, Manifest,
    Message, Part, Statement,
};

use super::agent::{Agent, draw, made_up};
use super::wrapper::{Fate, Tactic};

pub(super) struct FalseSync;

impl Tactic for FalseSync {
    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        let among_allies = to.nodes().iter().all(|node| agent.coalition.is_enlisted(*node));
        let Some((act, lie)) = lie(message, agent).filter(|_| !among_allies) else {
            return Fate::Pass;
        };
        agent.send(to, lie);
        agent.count(act);
        Fate::Drop
    }
}

fn lie(truth: &Message, agent: &Agent) -> Option<(&'static str, Message)> {
    Some(match truth.clone() {
        Message::Block(block) => ("served a false block", Message::Block(other_body(&block))),
        Message::Blocks { shard, blocks } => {
            let blocks = [false_final(blocks.first()?, agent)?].into();
            ("served a false block", Message::Blocks { shard, blocks })
        }
        Message::Manifest(manifest) => {
            let mut manifest = Manifest::clone(&manifest);
            manifest.account_parts.push(made_up(manifest.head.header.parent));
            ("served a false manifest", Message::Manifest(Arc::new(manifest)))
        }
        Message::Part { shard, height, index, part } => {
            let part = Some(Arc::new(false_part(Part::clone(&*part?))?));
            ("served a false snapshot part", Message::Part { shard, height, index, part })
        }
        Message::Decisions(decisions) => {
            let mut first = CertifiedDecision::clone(decisions.first()?);
            first.decision.randomness = made_up(first.decision.randomness);
            ("served a false decision", Message::Decisions([Arc::new(first)].into()))
        }
        _ => return newer_lie(truth.current()).map(|(act, lie)| (act, lie.into())),
    })
}

fn newer_lie(truth: Current) -> Option<(&'static str, Current)> {
    let other = |block: &CompactBlock| {
        Arc::new(other_body(&Block::new(block.header().clone(), Body::default())).compact_block())
    };
    Some(match truth {
        Current::CompactBlock(block) => {
            ("served a false block", Current::CompactBlock(other(&block)))
        }
        Current::CompactBlocks { shard, blocks } => {
            let (block, certificate) = blocks.first()?;
            let blocks = [(other(block), certificate.clone())].into();
            ("served a false block", Current::CompactBlocks { shard, blocks })
        }
        Current::Pages { shard, height, index, hashes, pages } => {
            let hashes = hashes.iter().copied().map(made_up).collect();
            let pages = pages.iter().map(|page| page.slice(1..)).collect();
            ("served a false snapshot part", Current::Pages { shard, height, index, hashes, pages })
        }
        _ => return None,
    })
}

/// The real header, and so the real hash, over another body.
fn other_body(block: &Block) -> Arc<Block> {
    let mut body = block.body().clone();
    if body.transfers.pop().is_none() {
        let report = Arc::new(Certificate {
            statement: Statement::delay(block.header().shard, block.header().epoch, 0),
            signers: Default::default(),
            signature: block.header().seed,
        });
        body.extras.reports.push(report);
    }
    Arc::new(Block::new(block.header().clone(), body))
}

/// Another body under the real certificate, or another header under the coalition's own.
fn false_final(real: &FinalBlock, agent: &Agent) -> Option<FinalBlock> {
    let FinalBlock { block, certificate } = real;
    if draw(&(block.hash(), agent.node.id()), &[true, false]) {
        return Some(FinalBlock { block: other_body(block), certificate: certificate.clone() });
    }
    let header = Header { receipts_root: made_up(block.hash()), ..block.header().clone() };
    let statement = Statement { kind: Kind::Commit(header.hash()), ..certificate.statement };
    let block = Arc::new(Block::new(header, block.body().clone()));
    Some(FinalBlock { block, certificate: agent.sign_for_all(statement)? })
}

fn false_part(mut part: Part) -> Option<Part> {
    match &mut part {
        Part::Accounts(accounts) => accounts.first_mut()?.1.balance ^= 1 << 100,
        Part::Batches(batches) => {
            Arc::make_mut(batches.first_mut()?).receipts.first_mut()?.amount ^= 1 << 100;
        }
        Part::Headers(headers) => {
            let header = &mut Arc::make_mut(headers.first_mut()?).header;
            header.slot = header.slot.next();
        }
    }
    Some(part)
}
