//! A line of text for each send, event and fault, for whoever replays a failure.

use std::fmt::Arguments;
use std::io::Write;

use spchain_actors::{Event, To};
use spchain_proto::internal::Message;
use spchain_proto::{Hash, Kind, NodeId, Position, Statement};
use spchain_runtime_core::sim::calendar::Nanos;
use spchain_runtime_core::sim::flight::kind_of;

/// It falls silent when its reader has gone.
#[derive(Default)]
pub(crate) struct Trace(pub Option<Box<dyn Write>>);

impl Trace {
    pub fn line(&mut self, now: Nanos, text: Arguments) {
        let (seconds, micros) = (now / 1_000_000_000, now / 1000 % 1_000_000);
        self.0.take_if(|out| writeln!(out, "{seconds:3}.{micros:06} {text}").is_err());
    }

    pub fn send(&mut self, now: Nanos, node: NodeId, to: &To, message: &Message) {
        if self.0.is_some() {
            let to: Vec<_> = to.nodes().iter().map(|node| node.0).collect();
            self.line(
                now,
                format_args!("node {node} sends {} to {to:?}", describe_message(message)),
            );
        }
    }

    pub fn forged(
        &mut self,
        now: Nanos,
        number: usize,
        (from, to): (NodeId, NodeId),
        message: &Message,
    ) {
        if self.0.is_some() {
            let text = describe_message(message);
            self.line(now, format_args!("move {number}: node {from} sends {text} to [{to}]"));
        }
    }

    pub fn event(&mut self, now: Nanos, node: NodeId, event: &Event) {
        if self.0.is_some() {
            self.line(now, format_args!("node {node} {}", describe_event(event)));
        }
    }
}

fn short(hash: &Hash) -> String {
    hex::encode(&hash.0[..4])
}

fn place(at: &Position) -> String {
    format!("shard {} epoch {} height {} round {}", at.shard, at.epoch, at.height, at.round)
}

fn stated(statement: &Statement) -> String {
    let subject = match &statement.kind {
        Kind::Yes(block) | Kind::Commit(block) => format!(" {}", short(block)),
        Kind::Delay(delay_ms) => format!(" {delay_ms} ms"),
        Kind::Skip => String::new(),
    };
    format!("{}{subject} in {}", statement.kind.name(), place(&statement.at))
}

fn describe_message(message: &Message) -> String {
    match message {
        Message::Digest(digest) => {
            format!("digest {} in {}", short(&digest.block), place(&digest.at))
        }
        Message::Votes(votes) => format!("vote {}", stated(&votes.statement)),
        Message::Certificate(one) => format!("certificate {}", stated(&one.statement)),
        Message::Chunks(chunks) => format!("chunks in {}", place(&chunks.at)),
        Message::Blocks { shard, blocks } => format!("{} blocks of shard {shard}", blocks.len()),
        Message::Manifest(one) => {
            format!("manifest of shard {} height {}", one.shard(), one.height())
        }
        Message::Decisions(decisions) => format!("{} decisions", decisions.len()),
        Message::Parcel(cross_shard) => {
            let batches: Vec<_> = cross_shard.batches.iter().map(|batch| batch.number()).collect();
            let (shard, headers) = (cross_shard.destination, cross_shard.headers.len());
            format!("parcel for shard {shard} with batches {batches:?} and {headers} headers")
        }
        Message::GetBlocks { .. }
        | Message::GetPart { .. }
        | Message::GetDecisions { .. }
        | Message::Resync { .. }
        | Message::Status(_)
        | Message::GetPages { .. }
        | Message::GetSlice { .. }
        | Message::GetCompactBlocks { .. }
        | Message::GetManifest { .. }
        | Message::Pull(_) => {
            format!("{message:?}")
        }
        _ => kind_of(message).replace('_', " "),
    }
}

fn describe_event(event: &Event) -> String {
    match event {
        Event::RoundEntered { at, leader, .. } => format!("enters {}, led by {leader}", place(at)),
        Event::Proposed { digest, transfers, .. } => {
            format!(
                "proposes {} with {transfers} transfers in {}",
                short(&digest.block),
                place(&digest.at)
            )
        }
        Event::Voted(statement) => format!("votes {}", stated(statement)),
        Event::Skipped { at, .. } => format!("skips {}", place(at)),
        Event::Waiting { at, heard, quorum } => {
            format!("waits in {}, hearing {heard} of {quorum}", place(at))
        }
        Event::Final(done) => {
            let ending =
                if done.head.header.epoch_end.is_some() { ", the state block" } else { "" };
            format!(
                "finalises {} in {}{ending}",
                short(&done.block.hash()),
                place(&done.head.certificate.statement.at)
            )
        }
        Event::Evidence(evidence) => {
            format!("blames node {} in {}", evidence.culprit(), place(&evidence.at()))
        }
        Event::Refused { what, from, reason } => {
            format!("refuses a {what} of node {from}: {reason}")
        }
        Event::Pooled { shard, transfers } => {
            format!("pools {} transfers of shard {shard}", transfers.len())
        }
        Event::TableAdopted { table, .. } => {
            let ids = |one: &std::sync::Arc<spchain_proto::Committee>| {
                one.ids().iter().map(|node| node.0).collect()
            };
            let shards: Vec<Vec<u32>> = table.committees().iter().map(ids).collect();
            format!("adopts the table of epoch {}: {shards:?}", table.epoch)
        }
        _ => format!("{event:?}"),
    }
}
