//! What the explorer needs of a chain, whether it runs, has stopped or was simulated.

use std::sync::Arc;

use anyhow::Result;
use serde::Deserialize;
use serde_json::Value;
use spchain_proto::{
    Account, Address, Certificate, Epoch, Hash, Header, Height, NodeId, Round, ShardId, Signature,
    Transfer, amount,
};
use spchain_runtime::summary::Fork;

pub(super) type Place = (ShardId, Height);

pub(super) trait Source: Send {
    /// `live`, `stopped` or `simulated`.
    fn mode(&self) -> &'static str;

    fn shards(&self) -> u32;

    fn height(&mut self, shard: ShardId) -> Result<Height>;

    /// `None` if nobody keeps it.
    fn block(&mut self, place: Place) -> Result<Option<Arc<Sheet>>>;

    fn latest_epoch(&mut self) -> Result<Epoch>;

    fn assignment(&mut self, epoch: Epoch) -> Result<Option<Arc<Assignment>>>;

    fn account(&mut self, address: Address) -> Result<Account>;

    fn is_pending(&mut self, _transfer: Hash) -> bool {
        false
    }

    /// Known once the run has ended.
    fn forks(&self) -> &[Fork] {
        &[]
    }

    /// What a node of a run that has ended was set to do, if it was Byzantine.
    fn behaviour(&self, _node: NodeId) -> Option<&str> {
        None
    }

    /// A running node, as its host reports it.
    fn status(&mut self, _node: NodeId) -> Option<Value> {
        None
    }
}

/// A final block.
pub(super) struct Sheet {
    pub header: Header,
    pub round: Round,
    pub signers: Vec<NodeId>,
    /// What they signed, and the sum of their signatures.
    pub message: Hash,
    pub signature: Signature,
    pub debits: Vec<Debit>,
    /// More than the debits, where a simulation did not record all.
    pub transfers: usize,
}

impl Sheet {
    pub fn new(
        header: Header,
        certificate: &Certificate,
        signers: Vec<NodeId>,
        transfers: &[Transfer],
    ) -> Self {
        let debit = |one: &Transfer| Debit {
            id: one.id(),
            sender: one.sender(),
            recipient: one.recipient,
            amount: one.amount,
            nonce: one.nonce,
        };
        Self {
            round: certificate.round(),
            signers,
            message: certificate.statement.message(header.chain),
            signature: certificate.signature,
            debits: transfers.iter().map(debit).collect(),
            transfers: transfers.len(),
            header,
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
pub(super) struct Debit {
    pub id: Hash,
    pub sender: Address,
    pub recipient: Address,
    #[serde(with = "amount")]
    pub amount: u128,
    pub nonce: u64,
}

/// An epoch's member table.
#[derive(Deserialize)]
pub(super) struct Assignment {
    pub randomness: Hash,
    /// By shard, in order of id.
    pub members: Vec<Vec<NodeId>>,
}

impl Assignment {
    pub fn shard_of(&self, node: NodeId) -> Option<usize> {
        self.members.iter().position(|members| members.binary_search(&node).is_ok())
    }
}
