//! The end of a shard's chain, as one member last saw it.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Position, Round, State};

use crate::context::MemberContext;
use crate::services::Replica;

pub(super) struct Head {
    pub replica: Rc<Replica>,
    pub state: Arc<State>,
    pub since: Duration,
    /// The first round on top of it, and that round's Δ.
    pub next: Position,
    pub delta: Duration,
}

impl Head {
    pub fn of(replica: Rc<Replica>, context: &MemberContext) -> Self {
        let state = replica.state();
        let delta = context.verifier().params().timing(state.metadata().delta_ms).delta;
        Self { since: context.now, next: state.position(Round(0)), delta, state, replica }
    }

    /// Whether this member, or another of its host, has advanced the ledger since.
    pub fn is_stale(&self) -> bool {
        self.replica.chain.read().ledger().state().hash() != self.state.hash()
    }
}
