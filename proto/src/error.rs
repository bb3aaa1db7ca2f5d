//! Why data from a peer or a client is refused.

use crate::{Epoch, NodeId, ShardId};

/// Why data from a peer or a user is not believed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    #[error("the bytes do not decode: {0}")]
    Encoding(String),
    #[error("it belongs to another chain")]
    Chain,
    #[error("the signature is wrong")]
    Signature,
    #[error("{0} is over its limit")]
    TooLarge(&'static str),
    #[error("there is no shard {0}")]
    Shard(ShardId),
    #[error("the member table of epoch {0} is not known yet")]
    UnknownEpoch(Epoch),
    #[error("{signers} members signed, and a quorum is {quorum}")]
    NoQuorum { signers: usize, quorum: usize },
    #[error("a signer is not a member of the shard")]
    Outsider,
    #[error("the certificate is not a commit certificate for this header")]
    NotCommitted,
    #[error("the digest is malformed: {0}")]
    Digest(&'static str),
    #[error("the chunks are not the coding of one body")]
    Coding,
    #[error("the header is wrong: {0}")]
    Header(&'static str),
    #[error("the sender's account is in shard {0}")]
    ForeignSender(ShardId),
    #[error("the nonce is {found}, and the account's next is {expected}")]
    Nonce { expected: u64, found: u64 },
    #[error("the balance does not cover the amount")]
    Funds,
    #[error("a balance would pass 128 bits")]
    Overflow,
    #[error("the receipts do not match the header's Merkle root")]
    Receipts,
    #[error("this is batch {found} from shard {shard}, and the next is {expected}")]
    BatchNumber { shard: ShardId, expected: u64, found: u64 },
    #[error("the committee of epoch {0} had retired before it signed this")]
    Retired(Epoch),
    #[error("the body is wrong: {0}")]
    Body(&'static str),
    #[error("the proof of work is for epoch {0}, which is over")]
    StaleWork(Epoch),
    #[error("the proof of work is wrong")]
    Work,
    #[error("the proof of possession is wrong")]
    Possession,

    #[error("the {0} is in use or was used before")]
    Reused(&'static str),
    #[error("node {0} is not a member")]
    NotAMember(NodeId),
    #[error("every shard needs a member")]
    LastMembers,
    #[error("the snapshot is wrong: {0}")]
    Snapshot(&'static str),
    #[error("the genesis is wrong: {0}")]
    Genesis(String),
    #[error("the cluster is closed, and the join lacks its operator's signature")]
    NotApproved,
}

pub(crate) fn require(condition: bool, otherwise: Invalid) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(otherwise) }
}
