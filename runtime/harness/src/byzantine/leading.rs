//! Behaviours that vote like honest members, and differ only when they lead.

use std::sync::Arc;

use spchain_actors::Input;
use spchain_proto::{ActiveSet, Block, Certificate, Header, Message, Round, Signers, Slot};

use super::agent::Agent;
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leading {
    /// Stays in the active set, and wastes each of its slots.
    NoProposal,
    /// Records only the coalition's votes and just enough others to make the active set bind. Gives up
    /// a slot where that wins the coalition more of them.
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
                let Some(block) = with_small_active_set(proposal, agent) else { return Fate::Pass };
                proposal.replace(&proposal.offer(&block, agent), agent);
                agent.count("left honest votes off the roll");
            }
        }
        Fate::Drop
    }
}

/// The last block up to the end of a term draws the next term's leaders. In the paper's draw each
/// block does, and a skipped slot is a gain if an ally leads the round after it.
fn gains_by_withholding(proposal: &Proposal, agent: &Agent) -> bool {
    let Proposal { parent, committee, block, .. } = proposal;
    let (params, round, own) = (agent.verifier().params(), proposal.at().round, block.header());
    let is_ally = |leader| agent.coalition.is_enlisted(leader);
    let allies_follow = |slots: u64| {
        (1..=slots as u32)
            .all(|step| is_ally(parent.leader(params, committee, Round(round.0 + step))))
    };
    let (term, older) = (Header::TERM_SLOTS, parent.metadata().election_seed);
    let end = Slot(own.slot.0.next_multiple_of(term));
    if own.seed_for(older, own.height.next(), end.plus(2)) != own.seed {
        return allies_follow(1);
    }
    // The slot at the next term's end is worth one more.
    let allies = |last: &Header| {
        let turns = (2..term + 2).chain([term]).map(|step| (own.height, Round(2), end.plus(step)));
        turns.filter(|turn| is_ally(last.draw_leader(committee, older, *turn))).count()
    };
    allies_follow(end.0 - own.slot.0) && allies(parent.head()) > allies(own)
}

fn with_small_active_set(proposal: &Proposal, agent: &Agent) -> Option<Arc<Block>> {
    let mut body = proposal.block.body().clone();
    body.extras.split_reports().1?;
    let all = body.extras.reports.pop()?;
    body.extras.reports.extend(fewest_votes(&all, proposal, agent));
    proposal.reseal(body, agent)
}

fn fewest_votes(all: &Certificate, proposal: &Proposal, agent: &Agent) -> Option<Arc<Certificate>> {
    let committee = &proposal.committee;
    let lacking = ActiveSet::least(committee.size()).saturating_sub(agent.allies(committee).len());
    let mut votes = agent.round(all.statement.at).overheard(all.statement.kind)?.clone();
    // Always the same ones, so that its leaders add nobody to each other's records.
    let kept: Signers = votes.keys().copied().take(lacking).collect();
    votes.retain(|place, _| kept.contains(*place));
    agent.aggregate(committee, all.statement, votes).ok()
}
