//! What the routes answer. Clients in Rust read the same types.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spchain_proto::schema::{Amount, Hex};
use spchain_proto::{
    AccountProof, Address, Block, Certificate, CertifiedDecision, Epoch, Hash, Header, Height,
    HostId, HostInfo, Member, NodeId, Params, ReceiptProof, Round, ShardId, Slot, Table, Transfer,
    amount, wire,
};
use utoipa::ToSchema;

use crate::host::NodeState;

/// What a host did with one transfer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Accepted,
    /// A final block has used its nonce: for this very transfer, or for another of its sender.
    NonceUsed,
    /// Submit it again later.
    Busy,
    Invalid(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = Genesis)]
pub struct ChainFacts {
    pub chain: Hash,
    pub version: u16,
    pub shards: u32,
    pub params: Params,
    #[serde(with = "amount")]
    #[schema(value_type = Amount)]
    pub supply: u128,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct AccountView {
    pub address: Address,
    pub shard: ShardId,
    /// The final block after which this holds.
    pub height: Height,
    #[serde(with = "amount")]
    #[schema(value_type = Amount)]
    pub balance: u128,
    /// That of its next transfer.
    pub nonce: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = Table)]
pub struct TableView {
    pub epoch: Epoch,
    pub hash: Hash,
    pub randomness: Hash,
    /// Each shard's members in order of node id, which is the order of a certificate's bits.
    pub shards: Vec<Vec<Arc<Member>>>,
    pub hosts: Vec<HostInfo>,
    /// The nodes that have left. Their ids cannot be used again.
    pub retired: Vec<NodeId>,
}

impl TableView {
    pub(super) fn of(table: &Table) -> Self {
        Self {
            epoch: table.epoch,
            hash: table.hash(),
            randomness: table.randomness,
            shards: table.committees().iter().map(|one| one.members().to_vec()).collect(),
            hosts: table.hosts().to_vec(),
            retired: table.retired().iter().map(|member| member.id).collect(),
        }
    }

    /// A member and its shard.
    pub fn find(&self, node: NodeId) -> Option<(ShardId, &Member)> {
        (0..).map(ShardId).zip(&self.shards).find_map(|(shard, members)| {
            members.iter().find(|member| member.id == node).map(|member| (shard, &**member))
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = Decisions)]
pub struct DecisionsView {
    /// The host's newest epoch. If the last decision is not on it, ask for those after that one.
    pub latest: Epoch,
    #[schema(max_items = 64)]
    pub decisions: Vec<Arc<CertifiedDecision>>,
}

/// A final header, and all that a client needs to check that it is final.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct HeaderProof {
    pub hash: Hash,
    /// For reading. Only `header_bytes` is hashed and signed.
    pub header: Header,
    /// The header in postcard.
    #[serde(with = "hex")]
    #[schema(value_type = Hex)]
    pub header_bytes: Vec<u8>,
    pub certificate: Arc<Certificate>,
}

impl HeaderProof {
    pub(super) fn of(header: &Header, certificate: &Arc<Certificate>) -> Self {
        let (hash, header_bytes) = (header.hash(), wire::encode(header));
        Self { hash, header: header.clone(), header_bytes, certificate: certificate.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct BlockView {
    pub block: HeaderProof,
    /// The node ids behind the certificate's bits.
    pub signers: Vec<NodeId>,
    pub debited: Vec<Hash>,
    pub credited: Vec<Hash>,
    /// Whole and in the order of `debited`, if asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub transfers: Option<Vec<Transfer>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = TransferStage)]
pub enum TransferState {
    Pending,
    Debited,
    Completed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TransferView {
    pub id: Hash,
    pub state: TransferState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub proof: Option<TransferProof>,
    /// While it is debited: the hosts of the destination, which learn of the credit first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostId>,
}

/// Shows a light client that a transfer was debited and credited.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TransferProof {
    /// Leads to the `receipts_root` of `debit`.
    pub inclusion: ReceiptProof,
    pub debit: HeaderProof,
    /// Across shards: a header of the destination whose `credited` count for the source has reached
    /// the `sent` count of `debit`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub credit: Option<HeaderProof>,
}

/// Shows a light client the balance and the nonce of an address after one block.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct BalanceProof {
    /// Of the address's own shard, and of format 3.
    pub block: HeaderProof,
    /// Leads to the `accounts_root` of `block`.
    pub inclusion: AccountProof,
}

impl BalanceProof {
    /// It checks nothing.
    pub fn new(block: HeaderProof, inclusion: AccountProof) -> Self {
        Self { block, inclusion }
    }
}

/// One item of the block stream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum StreamEvent {
    Block(BlockEvent),
    /// No block for a second.
    Idle,
    /// The last item. Resume on a host that holds the shard.
    End {
        reason: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct BlockEvent {
    pub shard: ShardId,
    pub height: Height,
    pub epoch: Epoch,
    pub slot: Slot,
    /// The round of the commit certificate: so many slots were skipped at this height.
    pub round: Round,
    pub leader: NodeId,
    pub hash: Hash,
    pub ends_epoch: bool,
    /// Every transfer of the block.
    pub debited: Vec<Hash>,
    /// Those that the block completes: its own that stay in the shard, and those of its batches.
    pub credited: Vec<Hash>,
    /// By shard: how many of `debited` go there.
    pub destinations: Vec<u32>,
}

impl BlockEvent {
    pub(super) fn of(block: &Block, certificate: &Certificate) -> Self {
        let (header, body) = (block.header(), block.body());
        let mut destinations = vec![0; header.sent.len()];
        let receipts = body.extras.batches.iter().flat_map(|batch| &batch.receipts);
        let mut credited: Vec<_> = receipts.map(|receipt| receipt.transfer).collect();
        for transfer in &body.transfers {
            let destination = transfer.recipient.shard(destinations.len() as u32);
            destinations[destination.index()] += 1;
            if destination == header.shard {
                credited.push(transfer.id());
            }
        }
        Self {
            shard: header.shard,
            height: header.height,
            epoch: header.epoch,
            slot: header.slot,
            round: certificate.round(),
            leader: header.leader,
            hash: header.hash(),
            ends_epoch: header.epoch_end.is_some(),
            debited: body.transfers.iter().map(Transfer::id).collect(),
            credited,
            destinations,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct FaultView {
    /// All nodes of the fault's target, on whichever host.
    pub nodes: Vec<NodeId>,
}

impl NodeState {
    pub(super) const ALL: [Self; 5] =
        [Self::Running, Self::Restarting, Self::Down, Self::Paused, Self::Isolated];

    /// As in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Restarting => "restarting",
            Self::Down => "down",
            Self::Paused => "paused",
            Self::Isolated => "isolated",
        }
    }
}
