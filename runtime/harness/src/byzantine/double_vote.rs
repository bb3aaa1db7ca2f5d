//! `double-vote`: with every yes or commit, a member signs the same for another block, and a skip.

use spchain_actors::To;
use spchain_proto::{Kind, Message};

use super::agent::{Agent, made_up};
use super::wrapper::{Fate, Tactic};

pub(super) struct DoubleVote;

impl Tactic for DoubleVote {
    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        let Message::Votes(votes) = message else { return Fate::Pass };
        let contrary = match votes.statement.kind {
            Kind::Yes(block) => Kind::Yes(made_up(block)),
            Kind::Commit(block) => Kind::Commit(made_up(block)),
            Kind::Skip | Kind::Delay(_) => return Fate::Pass,
        };
        for kind in [contrary, Kind::Skip] {
            agent.send(to, agent.vote(votes.statement.at, kind));
        }
        agent.count("voted twice");
        Fate::Pass
    }
}
