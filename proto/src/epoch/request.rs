//! Asking the beacon to join or to leave.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::crypto::{self, verify_ed25519, verify_possession};
use crate::error::require;
use crate::{
    AccountKey, EdSignature, Epoch, Genesis, Hash, HostInfo, Invalid, Member, NodeId, NodeKey,
    PublicKey, Scheme, Signature, Table, Tables, Verifier,
};

/// A DNS name, a colon and a port.
const MAX_ADDRESS_BYTES: usize = 259;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Join(Box<Join>),
    Leave(Leave),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Join {
    /// An id that nobody has had. It has no bearing on where the node lands.
    pub node: NodeId,
    pub key: PublicKey,
    pub host: HostInfo,
    /// The epoch on whose randomness the work was done: the beacon's, or the one before.
    pub epoch: Epoch,
    pub work: u64,
    pub possession: Signature,
    /// The node's and the host's signatures on the puzzle, so that neither is enlisted by others.
    /// In a closed cluster the first is the aggregate of the node's and the operator's.
    pub node_signature: Signature,
    pub host_signature: EdSignature,
}

impl Join {
    /// Does the proof of work on `randomness`, which is that of `epoch`.
    pub fn solve(
        (node, key): (NodeId, &NodeKey),
        (host, host_key): (HostInfo, &AccountKey),
        (epoch, randomness): (Epoch, Hash),
        work_bits: u32,
    ) -> Self {
        let mut join = Self {
            node,
            key: key.public(),
            host,
            epoch,
            work: 0,
            possession: key.prove_possession(),
            node_signature: Signature::ZERO,
            host_signature: EdSignature::ZERO,
        };
        let puzzle = join.puzzle(randomness);
        while !solves(puzzle, join.work, work_bits) {
            join.work += 1;
        }
        Self { node_signature: key.sign(puzzle), host_signature: host_key.sign(puzzle), ..join }
    }

    /// Adds the operator's signature, which a closed cluster asks for. `randomness` is that of
    /// [`Self::solve`]. None if the node's signature is malformed.
    pub fn approve(self, scheme: Scheme, operator: &NodeKey, randomness: Hash) -> Option<Self> {
        let both = [self.node_signature, operator.sign(self.puzzle(randomness))];
        Some(Self { node_signature: crypto::add(scheme, &both)?, ..self })
    }

    /// The randomness binds the chain too.
    fn puzzle(&self, randomness: Hash) -> Hash {
        Hash::of("join", &(randomness, self.node, &self.key, &self.host))
    }

    pub(crate) fn member(&self) -> Member {
        Member { id: self.node, host: self.host.id, key: self.key.clone() }
    }

    fn check(&self, verifier: &Verifier, tables: &Tables, epoch: Epoch) -> Result<(), Invalid> {
        require(self.epoch.next() >= epoch, Invalid::StaleWork(self.epoch))?;
        require(self.epoch <= epoch, Invalid::UnknownEpoch(self.epoch))?;
        require(self.host.address.len() <= MAX_ADDRESS_BYTES, Invalid::TooLarge("the address"))?;
        let puzzle = self.puzzle(tables.get(self.epoch)?.randomness);
        require(solves(puzzle, self.work, verifier.params().work_bits), Invalid::Work)?;
        let scheme = verifier.scheme();
        require(verify_possession(scheme, &self.key, &self.possession), Invalid::Possession)?;
        let by_host = verify_ed25519(scheme, &self.host.key, puzzle, &self.host_signature);
        require(by_host, Invalid::Signature)?;
        let Some(operator) = &verifier.settings().operator else {
            return verifier.signature(&self.key, puzzle, &self.node_signature);
        };
        // The proof of possession keeps a key from cancelling the operator's.
        let by_both = verifier.signatures(&[&self.key, operator], puzzle, &self.node_signature);
        by_both.map_err(|_| Invalid::NotApproved)
    }

    fn check_unused(&self, table: &Table, pending: &[&Self]) -> Result<(), Invalid> {
        let members = table.members().chain(table.retired()).map(|one| (one.id, &one.key));
        for (node, key) in members.chain(pending.iter().map(|join| (join.node, &join.key))) {
            require(*key != self.key, Invalid::Reused("node key"))?;
            require(node != self.node, Invalid::Reused("node id"))?;
        }
        for host in table.hosts().iter().chain(pending.iter().map(|join| &join.host)) {
            match (host.id == self.host.id, host.key == self.host.key) {
                (true, false) => return Err(Invalid::Reused("host id")),
                (false, true) => return Err(Invalid::Reused("host key")),
                _ => {}
            }
        }
        let room = table.committees()[0].size() < Genesis::MAX_SHARD_MEMBERS;
        require(room, Invalid::TooLarge("the shard size"))
    }
}

fn solves(puzzle: Hash, work: u64, bits: u32) -> bool {
    let hash = Hash::of_bytes("work", &[&puzzle.0, &work.to_be_bytes()]);
    u64::from_be_bytes(std::array::from_fn(|index| hash.0[index])).leading_zeros() >= bits
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Leave {
    pub node: NodeId,
    pub signature: Signature,
}

impl Leave {
    /// It needs no date: a node id never comes back.
    pub fn sign(chain: Hash, node: NodeId, key: &NodeKey) -> Self {
        Self { node, signature: key.sign(Self::message(chain, node)) }
    }

    fn message(chain: Hash, node: NodeId) -> Hash {
        Hash::of("leave", &(chain, node))
    }
}

impl Request {
    pub fn node(&self) -> NodeId {
        match self {
            Self::Join(join) => join.node,
            Self::Leave(leave) => leave.node,
        }
    }

    pub fn as_join(&self) -> Option<&Join> {
        match self {
            Self::Join(join) => Some(join),
            Self::Leave(_) => None,
        }
    }

    /// Whether a beacon in `epoch` can record this request. `table` is the newest that it has
    /// decided, and `pending` what it has recorded for later ones.
    pub fn check(
        &self,
        verifier: &Verifier,
        tables: &Tables,
        (epoch, table): (Epoch, &Table),
        pending: &[Arc<Request>],
    ) -> Result<(), Invalid> {
        let joins: Vec<_> = pending.iter().filter_map(|request| request.as_join()).collect();
        let leaves = pending.len() - joins.len();
        let bound = verifier.params().joins_per_epoch as usize;
        match self {
            Self::Join(join) => {
                join.check_unused(table, &joins)?;
                require(joins.len() < bound, Invalid::TooLarge("the number of joins"))?;
                join.check(verifier, tables, epoch)
            }
            Self::Leave(leave) => {
                let member = table.member(leave.node).ok_or(Invalid::NotAMember(leave.node))?;
                let first = pending.iter().all(|other| other.node() != leave.node);
                require(first, Invalid::Reused("leave"))?;
                require(leaves < bound, Invalid::TooLarge("the number of leaves"))?;
                let enough = table.members().count() > table.committees().len() + leaves;
                require(enough, Invalid::LastMembers)?;
                let message = Leave::message(verifier.chain(), leave.node);
                verifier.signature(&member.key, message, &leave.signature)
            }
        }
    }
}
