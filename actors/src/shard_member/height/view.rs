//! Where a member stands: the round, its parent, its committee and its leader.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Committee, NodeId, Position, Round, State, Timing};

use crate::context::MemberContext;
use crate::messages::{MemberTimer, RoundTimer};
use crate::services::Replica;

pub(super) struct View {
    pub replica: Rc<Replica>,
    pub parent: Arc<State>,
    pub committee: Arc<Committee>,
    pub timing: Timing,
    pub round: Round,
    pub leader: NodeId,
}

impl View {
    /// It has no leader until it [enters](Self::enter) a round.
    pub fn new(
        replica: &Rc<Replica>,
        parent: Arc<State>,
        committee: Arc<Committee>,
        context: &MemberContext,
    ) -> Self {
        let timing = context.verifier().params().timing(parent.metadata().delta_ms);
        let (replica, round, leader) = (replica.clone(), Round(0), NodeId::default());
        Self { replica, parent, committee, timing, round, leader }
    }

    pub fn enter(&mut self, round: Round, context: &MemberContext) {
        (self.round, self.leader) = (round, self.leader_of(round, context));
    }

    pub fn at(&self) -> Position {
        self.parent.position(self.round)
    }

    pub fn leader_of(&self, round: Round, context: &MemberContext) -> NodeId {
        self.parent.leader(context.verifier().params(), &self.committee, round)
    }

    /// Whether the node leads the next height, should this round succeed.
    pub fn is_successor(&self, context: &MemberContext) -> bool {
        let params = context.verifier().params();
        self.parent.likely_successor(params, &self.committee, self.round) == context.me()
    }

    /// Whether other members of the host are in this shard.
    pub fn is_shared(&self) -> bool {
        self.replica.chain.read().members.len() > 1
    }

    pub fn wait(&self, after: Duration, timer: RoundTimer, context: &mut MemberContext) {
        context.after(after, MemberTimer::Round(self.at(), timer));
    }
}
