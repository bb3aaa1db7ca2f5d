//! A host's copy of one shard: its services, each with its writer.

use std::sync::Arc;

use spchain_proto::{Hash, Ledger, NodeId, ShardId, State};

use super::assembly::Assemblies;
use super::blocks::ValidBlocks;
use super::inbox::Inbox;
use super::ledger::Chain;
use super::mempool::Mempool;
use super::owned::{Cache, Owned};
use super::presence::Presence;
use super::requests::EpochInbox;
use super::sync::StateSync;
use crate::messages::{BeaconMessage, MemberMessage, RouterMessage};

pub(crate) struct Replica {
    pub shard: ShardId,
    pub chain: Owned<Chain, MemberMessage>,
    pub sync: Owned<StateSync, MemberMessage>,
    pub assemblies: Owned<Assemblies, MemberMessage>,
    pub mempool: Owned<Mempool, RouterMessage>,
    pub inbox: Owned<Inbox, RouterMessage>,
    pub epoch_inbox: Owned<EpochInbox, BeaconMessage>,
    pub blocks: Cache<ValidBlocks>,
    pub presence: Cache<Presence>,
}

impl Replica {
    pub fn new(ledger: Arc<Ledger>, mempool: Mempool) -> Self {
        Self {
            shard: ledger.state().shard(),
            chain: Owned::new(Chain::at(ledger)),
            sync: Owned::default(),
            assemblies: Owned::default(),
            mempool: Owned::new(mempool),
            inbox: Owned::default(),
            epoch_inbox: Owned::default(),
            blocks: Cache::default(),
            presence: Cache::default(),
        }
    }

    pub fn ledger(&self) -> Arc<Ledger> {
        self.chain.read().ledger().clone()
    }

    pub fn state(&self) -> Arc<State> {
        self.chain.read().ledger().state().clone()
    }

    pub fn members(&self) -> Vec<NodeId> {
        self.chain.read().members.iter().copied().collect()
    }

    /// Whether a block on this parent is here, whole or in part.
    pub fn has_proposal(&self, parent: Hash) -> bool {
        self.blocks.read().child_of(parent).is_some() || self.assemblies.read().builds_on(parent)
    }

    /// Makes anew what a panic has left half changed, and nothing else. Returns whether there was any.
    pub fn repair(&self, stored: impl FnOnce() -> Option<Arc<Ledger>>) -> bool {
        fn clear<S: Default>(service: &mut S) {
            *service = S::default();
        }
        let repaired = [
            self.chain.repair(|chain| {
                let height = chain.ledger().state().height();
                let later = stored().filter(|stored| stored.state().height() > height);
                later.into_iter().for_each(|later| chain.advance(later));
            }),
            self.sync.repair(StateSync::start_over),
            self.assemblies.repair(clear),
            self.mempool.repair(|mempool| mempool.salvage(&self.state())),
            self.inbox.repair(clear),
            self.epoch_inbox.repair(clear),
            self.blocks.repair(clear),
            self.presence.repair(clear),
        ];
        repaired.contains(&true)
    }
}
