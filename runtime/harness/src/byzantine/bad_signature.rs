//! `bad-signature`: votes, digests, certificates and transfers whose signatures do not hold. An
//! altered echo also tries to pass for the leader's second digest.

use std::sync::Arc;

use spchain_actors::To;
use spchain_proto::{
    Certificate, Digest, Kind, Message, Position, Statement, Transfer, TransferFields,
    VoteSignature,
};

use super::agent::{Agent, draw, made_up};
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

pub(super) struct BadSignature;

impl Tactic for BadSignature {
    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        agent.broadcast(&proposal.committee, altered(&proposal.digest));
        agent.count("sent a badly signed digest");
        Fate::Drop
    }

    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        let (act, forged) = match message {
            Message::Votes(votes) => {
                let statement = votes.statement;
                let elsewhere = Position { parent: made_up(statement.at.parent), ..statement.at };
                // A point of the curve spoils the sum; other bytes cannot even be added.
                let signature = match draw(&(statement, agent.node.id()), &[true, false]) {
                    true => agent.sign(Statement { at: elsewhere, ..statement }),
                    false => VoteSignature([0xff; 96]),
                };
                ("sent a badly signed vote", agent.vote_with(statement, signature))
            }
            Message::Digest(digest) => ("altered an echo", altered(digest)),
            Message::Certificate(real) => {
                let kind = Kind::Commit(made_up(real.statement.at.parent));
                let statement = Statement { kind, ..real.statement };
                let forged = Certificate { statement, ..Certificate::clone(real) };
                ("sent a badly signed certificate", Message::Certificate(Arc::new(forged)))
            }
            Message::Spread { shard, transfers } => {
                let transfers = transfers.iter().take(1).map(raised).collect();
                agent.send(to, Message::Spread { shard: *shard, transfers });
                agent.count("altered a transfer");
                return Fate::Pass;
            }
            _ => return Fate::Pass,
        };
        agent.send(to, forged);
        agent.count(act);
        Fate::Drop
    }
}

fn altered(digest: &Digest) -> Message {
    Message::Digest(Arc::new(Digest { block: made_up(digest.block), ..digest.clone() }))
}

fn raised(transfer: &Transfer) -> Transfer {
    TransferFields { amount: transfer.amount ^ 1 << 100, ..TransferFields::clone(transfer) }.into()
}
