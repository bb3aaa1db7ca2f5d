//! `mixed`: another behaviour at each height. It follows from the shard and the height alone, so
//! the coalitions of all hosts act together.

use spchain_actors::Node;
use spchain_proto::Position;

use super::Behaviour::{self, *};
use super::agent::draw;

const REPERTOIRE: [Behaviour; 11] = [
    Silent,
    Equivocate,
    DoubleVote,
    InvalidBlock,
    Withhold,
    Censor,
    ForgeBatch,
    ReplayBatch,
    BadSignature,
    LateCertificate,
    FalseSync,
];

/// What belongs to no round goes by the height that the node's shard is at.
pub(super) fn choose(node: &Node, at: Option<Position>) -> Behaviour {
    let host = node.host();
    let place = at.map(|at| (at.shard, at.height)).or_else(|| {
        let shard = host.tables().latest().shard_of(node.id())?;
        Some((shard, host.ledger(shard)?.state().height().next()))
    });
    match draw(&(host.verifier().chain(), place), &REPERTOIRE) {
        // A voter is ignored for an epoch after one wrong signature, so most keep their good name.
        BadSignature if !node.id().0.is_multiple_of(3) => DoubleVote,
        behaviour => behaviour,
    }
}
