//! Behaviours that vote like honest members, and differ only when they lead.

use std::sync::Arc;

use spchain_actors::Input;
use spchain_proto::{Block, Certificate, Message, NodeId, Roll, Round, Signers};

use super::agent::Agent;
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leading {
    /// Stays on the roll, and wastes each of its slots.
    NoProposal,
    /// Records only the coalition's votes and just enough others to make the roll bind. Gives up
    /// a slot where that wins the coalition more than one.
    GrabSlots,
}

impl Leading {
    pub const ALL: [Self; 2] = [Self::NoProposal, Self::GrabSlots];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoProposal => "no-proposal",
            Self::GrabSlots => "grab-slots",
        }
    }
}

impl Tactic for Leading {
    fn hear(&self, input: &Input, agent: &mut Agent) -> Fate {
        if let (Self::GrabSlots, Input::Message { message: Message::Votes(votes), .. }) =
            (self, input)
        {
            agent.overhear(votes);
        }
        Fate::Pass
    }

    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        match self {
            Self::NoProposal => agent.count("kept a proposal back"),
            Self::GrabSlots if proposal.digest.justification.is_some() => return Fate::Pass,
            Self::GrabSlots if gains_by_withholding(proposal, agent) => {
                agent.count("gave up a slot for a better draw");
            }
            Self::GrabSlots => {
                let Some(block) = with_short_roll(proposal, agent) else { return Fate::Pass };
                proposal.replace(&proposal.offer(&block, agent), agent);
                agent.count("left honest votes off the roll");
            }
        }
        Fate::Drop
    }
}

/// It knows the leaders of the next two slots, either way.
fn gains_by_withholding(proposal: &Proposal, agent: &Agent) -> bool {
    let Proposal { parent, committee, block, .. } = proposal;
    let (params, round, own) = (agent.verifier().params(), proposal.at().round, block.header());
    let allies = |leaders: [NodeId; 2]| {
        leaders.into_iter().filter(|leader| agent.coalition.is_enlisted(*leader)).count()
    };
    let successor = |round| parent.likely_successor(params, committee, round);
    let after_next = (own.height.plus(2), Round(0), own.slot.plus(2));
    let with = [successor(round), own.draw_leader(committee, &own.seed, after_next)];
    let without = [parent.leader(params, committee, round.next()), successor(round.next())];
    allies(without) > allies(with) + 1
}

fn with_short_roll(proposal: &Proposal, agent: &Agent) -> Option<Arc<Block>> {
    let mut body = proposal.block.body().clone();
    let all = body.extras.reports.pop_if(|last| last.approves().is_some())?;
    body.extras.reports.extend(fewest_votes(&all, proposal, agent));
    proposal.reseal(body, agent)
}

fn fewest_votes(all: &Certificate, proposal: &Proposal, agent: &Agent) -> Option<Arc<Certificate>> {
    let committee = &proposal.committee;
    let lacking = Roll::least(committee.size()).saturating_sub(agent.allies(committee).len());
    let mut votes = agent.round(all.statement.at).overheard(all.statement.kind)?.clone();
    // Always the same ones, so that its leaders add nobody to each other's records.
    let kept: Signers = votes.keys().copied().take(lacking).collect();
    votes.retain(|place, _| kept.contains(*place));
    agent.aggregate(committee, all.statement, votes).ok()
}
