//! `invalid-block`: a leader proposes a block with one flaw, and the coalition votes for it.

use super::agent::{Agent, draw, made_up};
use super::proposal::{Offer, Proposal};
use super::wrapper::{Fate, Tactic};

pub(super) struct InvalidBlock;

type Flaw = fn(&Proposal, &Agent) -> Offer;

const FLAWS: [(&str, Flaw); 6] = [
    ("proposed a double spend", double_spend),
    ("proposed an overdraft", overdraft),
    ("proposed false receipts", false_receipts),
    ("proposed a chosen seed", chosen_seed),
    ("proposed for a later slot", later_slot),
    ("sent the chunks of another block", other_chunks),
];

impl Tactic for InvalidBlock {
    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        let (act, flaw) = draw(&proposal.at(), &FLAWS);
        proposal.replace(&flaw(proposal, agent), agent);
        agent.count(act);
        Fate::Drop
    }
}

fn double_spend(proposal: &Proposal, agent: &Agent) -> Offer {
    let block = proposal.with_body(|body| {
        let spent = body.transfers.pop().unwrap_or_else(|| proposal.own_transfer(0, agent));
        body.transfers.pop();
        body.transfers.extend([spent.clone(), spent]);
    });
    proposal.offer(&block, agent)
}

fn overdraft(proposal: &Proposal, agent: &Agent) -> Offer {
    let block = proposal.with_body(|body| {
        body.transfers.pop();
        body.transfers.push(proposal.own_transfer(1_000_000, agent));
    });
    proposal.offer(&block, agent)
}

fn false_receipts(proposal: &Proposal, agent: &Agent) -> Offer {
    let block = proposal.with_header(|header| header.receipts_root = made_up(header.receipts_root));
    proposal.offer(&block, agent)
}

/// A leader that could choose among its signatures could choose later leaders.
fn chosen_seed(proposal: &Proposal, agent: &Agent) -> Offer {
    let block = proposal.with_header(|header| {
        let (key, slot) = (agent.node.key(), header.slot.next());
        header.seed = agent.verifier().sign_seed(key, header.shard, header.epoch, slot);
    });
    proposal.offer(&block, agent)
}

/// The slot decides who leads next.
fn later_slot(proposal: &Proposal, agent: &Agent) -> Offer {
    let block = proposal.with_header(|header| {
        (header.slot, header.leader) =
            (proposal.parent.slot(proposal.at().round.next()), agent.node.id());
        let key = agent.node.key();
        header.seed = agent.verifier().sign_seed(key, header.shard, header.epoch, header.slot);
    });
    proposal.offer(&block, agent)
}

fn other_chunks(proposal: &Proposal, agent: &Agent) -> Offer {
    proposal.offer_as(&proposal.block, made_up(proposal.block.hash()), agent)
}
