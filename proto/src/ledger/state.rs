//! What all members of a shard agree on after a block.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::accounts::{Accounts, Page};
use super::owed::{Outbox, Owed};
use crate::bytes::amount;
use crate::header::{Appendix, Candidates};
use crate::{
    AccountProof, Address, Epoch, FORMAT_VERSION, Genesis, Hash, Header, Height, Metadata, NodeId,
    Pager, Position, Round, ShardId, Signature, Slot, election,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    #[serde(with = "amount")]
    pub balance: u128,
    /// The nonce of its next transfer.
    pub nonce: u64,
}

/// Immutable. A child shares with its parent what it does not change, so a block can be tried
/// without touching the ledger.
#[derive(Debug)]
pub struct State {
    head: Header,
    hash: Hash,
    /// The head's. None before format 3.
    pub(crate) appendix: Option<Appendix>,
    metadata: Metadata,
    pub(crate) accounts: Accounts,
    pub(crate) owed: Owed,
    outbox: OnceLock<Outbox>,
}

impl State {
    pub(crate) fn new(head: Header, metadata: Metadata, accounts: Accounts, owed: Owed) -> Self {
        let (hash, appendix) = (head.hash(), head.appendix());
        Self { hash, appendix, head, metadata, accounts, owed, outbox: OnceLock::new() }
    }

    /// The tree under the head's outbox root.
    pub(crate) fn outbox(&self) -> &Outbox {
        self.outbox.get_or_init(|| self.owed.outbox(|_, header| header != self.hash))
    }

    pub(crate) fn genesis(genesis: &Genesis, chain: Hash, shard: ShardId, pager: &Pager) -> Self {
        let zeros = vec![0; genesis.shards.len()];
        let mut head = Header {
            chain,
            parent: Hash::ZERO,
            receipts_root: Hash::ZERO,
            body_hash: Hash::ZERO,
            version: genesis.version,
            shard,
            epoch: Epoch(0),
            height: Height(0),
            slot: Slot(0),
            leader: NodeId(u32::MAX),
            seed: Signature::ZERO,
            epoch_start: Height(1),
            sent: zeros.clone(),
            sent_before_epoch: zeros.clone(),
            credited: zeros,
            recorded: Vec::new(),
            state_root: None,
            decision: None,
            epoch_end: None,
        };
        let mut funded = Vec::from_iter(genesis.accounts_of(shard).copied());
        funded.sort_unstable_by_key(|one| one.address);
        let all =
            funded.iter().map(|one| (one.address, Account { balance: one.balance, nonce: 0 }));
        let accounts = Accounts::new(pager, all);
        if head.version == FORMAT_VERSION {
            let mut ids = Vec::from_iter(genesis.shards[shard.index()].iter().map(|one| one.id));
            ids.sort_unstable();
            let first = election::draw((chain, shard, ids.len()), (&head.seed, Slot(1)), |_| true);
            head.append(&Appendix {
                accounts_root: accounts.root_hash(),
                outbox_root: None,
                next_leader: ids[first],
                candidates: (!genesis.settings().uniform_leaders).then(Candidates::default),
                sections: Vec::new(),
            });
        }
        Self::new(head, Metadata::genesis(genesis, shard), accounts, Owed::default())
    }

    /// The header of the last block.
    pub fn head(&self) -> &Header {
        &self.head
    }

    pub fn hash(&self) -> Hash {
        self.hash
    }

    pub fn height(&self) -> Height {
        self.head.height
    }

    pub fn shard(&self) -> ShardId {
        self.head.shard
    }

    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// An address that was never used holds nothing.
    pub fn account(&self, address: &Address) -> Account {
        self.accounts.get(address).unwrap_or_default()
    }

    /// For [`Header::accounts_root`] of the head.
    pub fn prove(&self, address: Address) -> AccountProof {
        self.accounts.prove(address)
    }

    /// The account of each one's sender, found faster than one by one.
    #[doc(hidden)]
    pub fn senders_of<'a>(
        &self,
        transfers: impl IntoIterator<Item = &'a crate::Transfer>,
    ) -> Vec<(Address, Account)> {
        self.accounts.get_all(&Vec::from_iter(transfers.into_iter().map(|one| one.sender())))
    }

    /// In order of address.
    pub fn accounts(&self) -> impl Iterator<Item = (Address, Account)> {
        self.pages().flat_map(|page| Page::accounts_in(&page.bytes()))
    }

    #[doc(hidden)]
    pub fn pages(&self) -> impl Iterator<Item = Page<'_>> {
        self.accounts.pages()
    }

    #[doc(hidden)]
    pub fn page_of(&self, address: &Address) -> Option<Page<'_>> {
        self.accounts.page_of(address)
    }

    /// A round of the next height.
    pub fn position(&self, round: Round) -> Position {
        let (shard, height) = (self.shard(), self.height().next());
        Position { shard, epoch: self.metadata.epoch, height, round, parent: self.hash }
    }
}
