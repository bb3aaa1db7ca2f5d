//! `late-certificate`: the coalition keeps its votes to itself, and completes certificates in secret.
//!
//! Its leader gives the body to so few that only the coalition has the yes certificate. That is
//! shown to one member just as the others close the round. Whatever proves the block, or seems to,
//! goes to the other shards at once, and to that one member only when the next round is under way.

use std::sync::Arc;

use spchain_actors::{Input, To};
use spchain_proto::internal::{Message as Current, Stage, Status};
use spchain_proto::{
    Batch, Block, Certificate, CertifiedHeader, CrossShardMessage, Kind, Message, ReceiptProof,
    ShardId, Transfer,
};

use super::agent::{Agent, draw};
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

/// The members of another shard that are shown a certificate.
const WITNESSES: usize = 8;
/// When the one member sees the yes certificate, in quarters of Δv after the others see the skip:
/// before the skip can reach it, as it does, and while it closes the round.
const LAGS: [u32; 5] = [0, 1, 2, 4, 9];

pub(super) struct LateCertificate;

impl Tactic for LateCertificate {
    /// A block that must be proposed again is replaced with a new one, which tries the locks.
    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        let rival = proposal.digest.justification.as_ref().and_then(|_| proposal.rival(agent));
        let offer = proposal.offer(rival.as_ref().unwrap_or(&proposal.block), agent);
        proposal.confine(&offer, &proposal.fewest_voters(agent), agent);
        agent.count("gave a body to few");
        Fate::Drop
    }

    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        match message {
            // Else it would pass for dead, and be sent no transfers and no bodies.
            Message::Votes(votes) if !matches!(votes.statement.kind, Kind::Delay(_)) => {
                let status = Status {
                    shard: votes.statement.at.shard,
                    stage: Stage::Following,
                    nonce: None,
                };
                agent.send(to, Current::Status(status).into());
                Fate::Drop
            }
            Message::Certificate(_) | Message::Chunks(_) => Fate::Drop,
            _ => Fate::Pass,
        }
    }

    fn hear(&self, input: &Input, agent: &mut Agent) -> Fate {
        if let Input::Message { message: Message::Votes(votes), .. } = input
            && !matches!(votes.statement.kind, Kind::Delay(_))
        {
            agent.overhear(votes);
            if let Some(certificate) = agent.complete(votes.statement) {
                exploit(certificate, agent);
            }
        }
        Fate::Pass
    }
}

fn exploit(certificate: Arc<Certificate>, agent: &mut Agent) -> Option<()> {
    let at = certificate.statement.at;
    let (outsiders, timing) = (agent.outsiders(&*agent.committee(at)?), agent.timing(at));
    let (victim, others) = outsiders.split_last()?;
    match certificate.statement.kind {
        Kind::Yes(block) => {
            if show_other_shards(&*agent.block(at, block)?, &certificate, agent) {
                agent.count("showed a yes certificate to another shard");
            }
        }
        Kind::Skip => {
            let completed = agent.round(at).completed.clone();
            let yes = completed.into_iter().find(|one| one.approves().is_some())?;
            agent.show(others, Message::Certificate(certificate));
            let lag = timing.vote * draw(&at, &LAGS) / 4;
            agent.show_after(lag, &[*victim], Message::Certificate(yes));
            agent.count("showed a yes certificate to one member");
        }
        Kind::Commit(block) => {
            agent.show_after(
                timing.delta * 6,
                &[*victim],
                Message::Certificate(certificate.clone()),
            );
            agent.count("showed a commit certificate to one member");
            if show_other_shards(&*agent.block(at, block)?, &certificate, agent) {
                agent.count("showed a commit certificate to another shard");
            }
        }
        Kind::Delay(_) => {}
    }
    Some(())
}

/// Returns whether the block has any batch.
fn show_other_shards(block: &Block, certificate: &Arc<Certificate>, agent: &mut Agent) -> bool {
    let (table, batches) = (agent.host().tables().latest().clone(), batches(block, certificate));
    for batch in &batches {
        let (destination, batches) = (batch.destination, vec![batch.clone()]);
        let members = table.committee(destination).map_or(Vec::new(), |one| agent.outsiders(one));
        let cross_shard =
            CrossShardMessage { destination, relay: true, headers: Vec::new(), batches };
        agent
            .show(&members[..members.len().min(WITNESSES)], Message::Parcel(Arc::new(cross_shard)));
    }
    !batches.is_empty()
}

/// The batches that the block would send, with this certificate as their proof.
pub(super) fn batches(block: &Block, certificate: &Arc<Certificate>) -> Vec<Arc<Batch>> {
    let (header, transfers) = (block.header().clone(), &block.body().transfers);
    let proof = transfers.first().and_then(|first| ReceiptProof::from_block(block, first.id()));
    let Some(ReceiptProof { subtree_roots, .. }) = proof else { return Vec::new() };
    let (own, shards) = (header.shard, subtree_roots.len() as u32);
    let source = Arc::new(CertifiedHeader { header, certificate: certificate.clone() });
    let batch = |destination| {
        let bound = transfers.iter().filter(|one| one.recipient.shard(shards) == destination);
        let mut receipts: Vec<_> = bound.map(Transfer::receipt).collect();
        receipts.sort_unstable_by_key(|receipt| receipt.transfer);
        let (source, subtree_roots) = (source.clone(), subtree_roots[..].into());
        (destination != own && !receipts.is_empty())
            .then(|| Arc::new(Batch { source, destination, subtree_roots, receipts }))
    };
    ShardId::all(shards).filter_map(batch).collect()
}
