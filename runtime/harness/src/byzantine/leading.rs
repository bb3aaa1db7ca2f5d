//! Behaviours for which the coalition must be one across all shards, so that only the simulator has them.

use std::sync::Arc;

use spchain_actors::{Input, To};
use spchain_proto::{ActiveSet, Block, Certificate, Height, Message, NodeId, Signers};

use super::agent::Agent;
use super::equivocate::Equivocate;
use super::grind_beacon;
use super::proposal::Proposal;
use super::withhold::Withhold;
use super::wrapper::{Fate, Tactic};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leading {
    /// Stays in the active set, and wastes each of its slots.
    NoProposal,
    /// Records only the coalition's votes and just enough others to make the active set bind. Gives up
    /// a slot where that wins the coalition more of them.
    GrabSlots,
    /// Gives up slots to choose among the beacon's values, and so to gather in one shard.
    GrindBeacon,
    /// Withholds a body to crowd the honest members' links, and then proposes two blocks.
    WithholdAndFork,
}

impl Leading {
    pub const ALL: [Self; 4] =
        [Self::NoProposal, Self::GrabSlots, Self::GrindBeacon, Self::WithholdAndFork];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoProposal => "no-proposal",
            Self::GrabSlots => "grab-slots",
            Self::GrindBeacon => "grind-beacon",
            Self::WithholdAndFork => "withhold-and-fork",
        }
    }
}

impl Tactic for Leading {
    fn hear(&self, input: &Input, agent: &mut Agent) -> Fate {
        match (self, input) {
            (Self::GrabSlots, Input::Message { message: Message::Votes(votes), .. }) => {
                agent.overhear(votes)
            }
            (Self::GrindBeacon, Input::Wake) => grind_beacon::note_seeds(agent),
            (Self::WithholdAndFork, _) => return Equivocate.hear(input, agent),
            _ => {}
        }
        Fate::Pass
    }

    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        match self {
            Self::WithholdAndFork if Equivocate.say(to, message, agent) == Fate::Drop => Fate::Drop,
            Self::WithholdAndFork => Withhold.say(to, message, agent),
            _ => Fate::Pass,
        }
    }

    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        match self {
            Self::NoProposal => agent.count("kept a proposal back"),
            _ if proposal.digest.justification.is_some() => return Fate::Pass,
            Self::GrindBeacon => return grind_beacon::propose(proposal, agent),
            Self::WithholdAndFork if follows_an_ally(proposal, agent) => {
                return Equivocate.propose(proposal, agent);
            }
            Self::WithholdAndFork => {
                let offer = proposal.offer(&proposal.block, agent);
                proposal.confine(&offer, &proposal.fewest_voters(agent), agent);
                agent.count("withheld a body from most");
            }
            Self::GrabSlots if gains_by_withholding(proposal, agent) => {
                agent.count("gave up a slot for a better draw");
            }
            Self::GrabSlots => {
                let Some(block) = with_small_active_set(proposal, agent) else { return Fate::Pass };
                proposal.replace(&proposal.offer(&block, agent), agent);
                agent.count("left honest votes out of the active set");
            }
        }
        Fate::Drop
    }
}

/// Whether an ally has made one of the last few blocks, which most members then had to fetch.
fn follows_an_ally(proposal: &Proposal, agent: &Agent) -> bool {
    let (parent, store) = (proposal.parent.head(), agent.host().store());
    let earlier = (1..=3).filter_map(|back| {
        store.final_block(parent.shard, Height(parent.height.0.checked_sub(back)?))
    });
    earlier.map(|one| one.block.header().leader).any(|leader| agent.coalition.is_enlisted(leader))
}

/// Its block would fix the next two leaders. To withhold it gives the next round to its leader, and
/// has those two drawn again.
fn gains_by_withholding(proposal: &Proposal, agent: &Agent) -> bool {
    let Some(leaders) = proposal.next_leaders(agent) else { return false };
    let is_ally = |leader: &NodeId| agent.coalition.is_enlisted(*leader);
    let next_round = proposal.at().round.next();
    let stand_in =
        proposal.parent.leader(agent.verifier().params(), &proposal.committee, next_round);
    leaders.iter().filter(|leader| is_ally(leader)).count() <= usize::from(is_ally(&stand_in))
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
