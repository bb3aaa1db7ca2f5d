//! `equivocate`: a leader gives each half of the shard a valid block of its own. The coalition
//! signs for both, and shows each half every certificate that it can complete for that half's
//! block. With a majority that is a fork.

use std::sync::Arc;

use spchain_actors::{Input, To};
use spchain_proto::{Certificate, Hash, Kind, Message, NodeId, Position, Statement};

use super::agent::Agent;
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic, position_of};

pub(super) struct Equivocate;

impl Tactic for Equivocate {
    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        let Some(rival) = proposal.rival(agent) else { return Fate::Pass };
        let mut blocks = [proposal.block.clone(), rival];
        blocks.sort_by_key(|block| block.hash());
        agent.round(proposal.at()).announced = blocks.iter().map(|block| block.hash()).collect();
        let allies = agent.allies(&proposal.committee);
        for (block, half) in blocks.iter().zip(halves(&agent.outsiders(&proposal.committee))) {
            let (offer, audience) = (proposal.offer(block, agent), [half, &allies].concat());
            agent.show(&audience, offer.announcement());
            offer.hand_to(&audience, agent);
        }
        agent.count("proposed two blocks");
        Fate::Drop
    }

    /// The coalition of another host learns of the two blocks from the honest members' echoes.
    fn hear(&self, input: &Input, agent: &mut Agent) -> Fate {
        let Input::Message { message, .. } = input else { return Fate::Pass };
        let Some(at) = position_of(message) else { return Fate::Pass };
        match message {
            Message::Votes(votes) => agent.overhear(votes),
            Message::Digest(digest) => {
                let announced = &mut agent.round(at).announced;
                if announced.len() < 2 && !announced.contains(&digest.block) {
                    announced.push(digest.block);
                    announced.sort_unstable();
                }
            }
            _ => return Fate::Pass,
        }
        let Some(blocks) = rivals(at, agent) else { return Fate::Pass };
        if agent.back(at, &blocks) {
            agent.count("voted for two blocks");
        }
        for (side, block) in blocks.into_iter().enumerate() {
            for kind in [Kind::Yes(block), Kind::Commit(block)] {
                if let Some(certificate) = agent.complete(Statement { at, kind }) {
                    show(certificate, side, agent);
                }
            }
        }
        Fate::Pass
    }

    /// In a split round the coalition gives nothing away, and does not help to end it.
    fn say(&self, _: &To, message: &Message, agent: &mut Agent) -> Fate {
        match position_of(message).and_then(|at| rivals(at, agent)) {
            Some(_) => Fate::Drop,
            None => Fate::Pass,
        }
    }
}

fn rivals(at: Position, agent: &Agent) -> Option<[Hash; 2]> {
    agent.round(at).announced[..].try_into().ok()
}

fn halves(nodes: &[NodeId]) -> [&[NodeId]; 2] {
    nodes.split_at(nodes.len() / 2).into()
}

fn show(certificate: Arc<Certificate>, side: usize, agent: &mut Agent) {
    let (at, committed) = (certificate.statement.at, certificate.commits());
    let Some(committee) = agent.committee(at) else { return };
    let message = Message::Certificate(certificate);
    agent.show(halves(&agent.outsiders(&committee))[side], message.clone());
    agent.count("certified one of two blocks");
    let Some(committed) = committed else { return };
    if let Some(block) = agent.block(at, committed) {
        for member in agent.outsiders(&committee) {
            agent.send(&To::Node(member), Message::Block(block.clone()));
        }
    }
    // By then the other half has applied its own block, and records the fork.
    let delta = agent.timing(at).delta;
    for after in [delta / 2, delta * 3 / 2] {
        agent.show_after(after, committee.ids(), message.clone());
    }
}
