//! `withhold`: a leader announces a block and keeps the body back, from all or from all but the
//! few whose votes certify it. No member relays chunks, serves a body or passes a batch on.

use spchain_actors::To;
use spchain_proto::Message;
use spchain_proto::internal::Message::*;

use super::agent::{Agent, draw};
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

pub(super) struct Withhold;

impl Tactic for Withhold {
    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        let (act, holders) = match draw(&proposal.at(), &[true, false]) {
            true => ("withheld a body from all", Vec::new()),
            false => ("withheld a body from most", proposal.fewest_voters(agent)),
        };
        proposal.confine(&proposal.offer(&proposal.block, agent), &holders, agent);
        agent.count(act);
        Fate::Drop
    }

    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        // A compact block goes out, so that its asker waits in vain for the transfers.
        let act = match message.current() {
            _ if to.nodes().iter().all(|node| agent.coalition.is_enlisted(*node)) => {
                return Fate::Pass;
            }
            Chunks(_) => "withheld a chunk",
            Block(_) | Blocks { .. } | Fill { .. } => "withheld an answer",
            Parcel(_) => "withheld batches",
            _ => return Fate::Pass,
        };
        agent.count(act);
        Fate::Drop
    }
}
