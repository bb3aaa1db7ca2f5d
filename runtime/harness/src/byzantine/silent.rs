//! `silent`: sends nothing, ever. No honest actor runs behind it, so it costs nothing.

use std::time::Duration;

use spchain_actors::{Effect, Input, Machine, To};
use spchain_proto::Message;

use super::agent::Agent;
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

pub(super) struct Silent;

impl Machine for Silent {
    fn handle(&mut self, _: Duration, _: Input, _: &mut Vec<Effect>) {}

    fn settle(&mut self, _: Duration, _: &mut Vec<Effect>) {}
}

/// As one of `mixed`, the node keeps listening, since it acts again at the next height.
impl Tactic for Silent {
    fn say(&self, _: &To, _: &Message, _: &mut Agent) -> Fate {
        Fate::Drop
    }

    fn propose(&self, _: &Proposal, agent: &mut Agent) -> Fate {
        agent.count("fell silent");
        Fate::Drop
    }
}
