//! A leader's signed announcement of a block, and proof that somebody signed twice.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Certificate, Hash, NodeId, Position, Signature, Statement, VoteSignature};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest {
    pub at: Position,
    pub block: Hash,
    /// The Merkle root over the chunks of the block's compact block.
    pub root: Hash,
    pub outline_bytes: u32,
    /// For a block that is proposed again: its yes certificate from an earlier round.
    pub justification: Option<Arc<Certificate>>,
    pub signature: Signature,
}

impl Digest {
    /// What the leader signs: everything else.
    pub fn message(&self, chain: Hash) -> Hash {
        let Self { at, block, root, outline_bytes, justification, signature: _ } = self;
        Hash::of("digest", &(chain, at, block, root, outline_bytes, justification))
    }
}

/// Two verified signatures that no honest node makes both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Evidence {
    Digests { leader: NodeId, digests: [Arc<Digest>; 2] },
    Votes { voter: NodeId, votes: Box<[(Statement, VoteSignature); 2]> },
}

impl Evidence {
    pub fn culprit(&self) -> NodeId {
        match self {
            Self::Digests { leader, .. } => *leader,
            Self::Votes { voter, .. } => *voter,
        }
    }

    pub fn at(&self) -> Position {
        match self {
            Self::Digests { digests, .. } => digests[0].at,
            Self::Votes { votes, .. } => votes[0].0.at,
        }
    }
}
