//! What one message may cost the node that gets it.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use spchain_actors::Host;
use spchain_proto::internal::Message;
use spchain_proto::{NodeId, Params, Work, wire};
use spchain_runtime_core::sim::flight::kind_of;

/// What one sender's messages may keep alive on one node: the chunks of a largest compact block, and a
/// megabyte of all else.
const HELD_BYTES: usize = 6 << 20;
/// Twelve digests and eight chunks for each of two memberships, and as many tallies and certificates.
const HELD_MESSAGES: usize = 256;

/// Says what is too much about the work of reading one message.
pub(crate) fn excess(message: &Message, work: Work, host: &Host) -> Option<String> {
    use Message::*;
    let (params, members) =
        (host.verifier().params(), host.tables().latest().committees()[0].size() as u64 + 1);
    let block_proofs =
        (Params::BLOCK_BATCHES + Params::BLOCK_HEADERS + 2 * Params::BLOCK_REQUESTS) as u64;
    let block = u64::from(params.block_transfers);
    let (signatures, transfers) = match message {
        // A bisection, and a pair of signatures for each voter.
        Votes(_) => (4 * members, 0),
        Digest(_) | Certificate(_) | Request(_) => (3, 0),
        Chunks(_) | Ping { .. } | Pong { .. } | Pull(_) | GetDecisions { .. } => (0, 0),
        GetTransfers { .. } | GetBlock { .. } | GetBlocks { .. } | GetPart { .. } => (0, 0),
        GetCompactBlock { .. } | GetCompactBlocks { .. } | GetMissing { .. } => (0, 0),
        GetManifest { .. } | GetPages { .. } | GetSlice { .. } | Slice { .. } => (0, 0),
        Resync { .. } | Status(_) | Pages { .. } => (0, 0),
        // It may complete compact blocks.
        Fill { .. } => (17 * (block_proofs + members), block),
        Forward { .. } | Spread { .. } => (0, 1024),
        Decisions(_) => (8, 0),
        Parcel(_) => (256, 0),
        Block(_) | CompactBlock(_) | Part { .. } | Manifest(_) => (block_proofs + members, 0),
        Blocks { .. } | CompactBlocks { .. } => (16 * (block_proofs + members), 0),
    };
    (work.bls_verifications > signatures || work.transfer_verifications > transfers).then(|| {
        let checks = work.bls_verifications + work.transfer_verifications;
        format!("one message of {} cost {checks} checks of signatures", kind_of(message))
    })
}

/// Sees which messages a node still holds. Each must have been decoded for that node alone.
#[derive(Default)]
pub(crate) struct Holdings(BTreeMap<(NodeId, NodeId), Vec<Held>>);

/// A message's content, and its bytes on the wire.
type Held = (Weak<dyn Any>, usize);

impl Holdings {
    /// Call it before a message is sent. Says if the sender's earlier ones take too much.
    pub fn add(&mut self, from: NodeId, to: NodeId, message: &Message) -> Option<String> {
        let content: Arc<dyn Any> = match message.clone() {
            Message::Digest(one) => one,
            Message::Votes(one) => one,
            Message::Certificate(one) => one,
            Message::Chunks(one) => one,
            Message::Block(one) => one,
            Message::CompactBlock(one) => one,
            Message::Manifest(one) => one,
            Message::Part { part: Some(one), .. } => one,
            Message::Parcel(one) => one,
            Message::Request(one) => one,
            _ => return None,
        };
        let held = self.0.entry((from, to)).or_default();
        held.retain(|(content, _)| content.strong_count() > 0);
        let (count, bytes) = (held.len(), held.iter().map(|(_, bytes)| bytes).sum::<usize>());
        held.push((Arc::downgrade(&content), wire::encoded_len(message)));
        (count > HELD_MESSAGES || bytes > HELD_BYTES)
            .then(|| format!("node {to} holds {count} messages of node {from}, with {bytes} bytes"))
    }
}
