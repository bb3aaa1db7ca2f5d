//! A shard's final chain, and how far the host's members have come on top of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spchain_proto::{Epoch, Final, Height, Ledger, NodeId, Position, Round};

pub(crate) struct Chain {
    /// The store has it first.
    ledger: Arc<Ledger>,
    /// The block that this host applied last.
    pub last: Option<Arc<Final>>,
    /// The host's nodes that are in this shard, move to it or have just left it.
    pub members: BTreeSet<NodeId>,
    /// The furthest place of which a member here has verified a certificate that came early.
    pub certified: (Epoch, Height),
    /// The highest round of the next height that a member here is in.
    pub round: Round,
    /// The last round that a member here has seen skipped.
    pub skipped: Option<Position>,
    /// The last height at which a fork was recorded.
    pub forked: Option<Height>,
    /// For members that vote on an operator's word: the height at which they went on. They may have
    /// proposed ahead before they forgot: for its later rounds, and for the first of the next.
    pub forgotten_turns: BTreeMap<NodeId, Height>,
    /// Each member's newest nonce, and whether a final block has recorded it.
    pub fences: BTreeMap<NodeId, (u64, bool)>,
}

impl Chain {
    pub(super) fn at(ledger: Arc<Ledger>) -> Self {
        let (last, members, certified, round, skipped, forked) = Default::default();
        let (forgotten_turns, fences) = Default::default();
        Self { ledger, last, members, certified, round, skipped, forked, forgotten_turns, fences }
    }

    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger
    }

    pub fn advance(&mut self, ledger: Arc<Ledger>) {
        (self.ledger, self.round) = (ledger, Round(0));
    }
}
