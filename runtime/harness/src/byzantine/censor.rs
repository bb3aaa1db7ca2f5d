//! `censor`: the coalition shuts out half of all senders. It drops their transfers, leaves them out
//! of its blocks, and votes to skip any block that holds one. Its blocks credit no batch either.

use spchain_actors::{Input, To};
use spchain_proto::{Kind, Message, Transfer};

use super::agent::Agent;
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

pub(super) struct Censor;

pub(super) fn is_censored(transfer: &Transfer) -> bool {
    transfer.sender().0[0] < 128
}

impl Tactic for Censor {
    /// The honest member checks the censored block, and votes for it.
    fn hear(&self, _: &Input, _: &mut Agent) -> Fate {
        Fate::Pass
    }

    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        let mut body = proposal.block.body().clone();
        body.transfers.retain(|transfer| !is_censored(transfer));
        body.extras.batches.clear();
        if body == *proposal.block.body() {
            return Fate::Pass;
        }
        if let Some(block) = proposal.reseal(body, agent) {
            proposal.replace(&proposal.offer(&block, agent), agent);
        }
        agent.count("censored a block");
        Fate::Drop
    }

    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        match message {
            Message::Forward { shard, transfers } | Message::Spread { shard, transfers }
                if transfers.iter().any(is_censored) =>
            {
                let rest = transfers.iter().filter(|transfer| !is_censored(transfer));
                let (shard, transfers) = (*shard, rest.cloned().collect());
                let rest = match message {
                    Message::Forward { .. } => Message::Forward { shard, transfers },
                    _ => Message::Spread { shard, transfers },
                };
                agent.send(to, rest);
                agent.count("dropped transfers");
                Fate::Drop
            }
            Message::Votes(votes) => {
                let at = votes.statement.at;
                let Kind::Yes(block) = votes.statement.kind else { return Fate::Pass };
                let block = agent.block(at, block);
                if !block.is_some_and(|block| block.body().transfers.iter().any(is_censored)) {
                    return Fate::Pass;
                }
                agent.send(to, agent.vote(at, Kind::Skip));
                agent.count("voted against a valid block");
                Fate::Drop
            }
            _ => Fate::Pass,
        }
    }
}
