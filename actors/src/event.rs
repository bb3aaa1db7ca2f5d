//! What actors report, for logs, metrics and checkers. Nothing in the protocol depends on these.

use std::sync::Arc;

use spchain_proto::{
    Digest, Epoch, Evidence, Final, Hash, Height, Invalid, NodeId, Position, ShardId, Slot,
    Statement, Table, Transfer,
};

/// Those marked "per host" come from whichever of the host's nodes got there first; the others
/// come from every node.
#[derive(Clone, Debug)]
pub enum Event {
    RoundEntered {
        at: Position,
        slot: Slot,
        leader: NodeId,
    },
    Proposed {
        digest: Arc<Digest>,
        slot: Slot,
        transfers: usize,
    },
    Voted(Statement),
    /// Per host: a skip certificate closed this round.
    Skipped {
        at: Position,
        slot: Slot,
        leader: NodeId,
    },
    /// Past the round's deadline, the node has votes from `heard` members. Or it has lost its
    /// record of votes, and too few others vote for a block to record its nonce.
    Waiting {
        at: Position,
        heard: usize,
        quorum: usize,
    },
    /// Per host: the block is in the ledger.
    Final(Arc<Final>),
    /// Per host: a valid commit certificate for a block other than the ledger's.
    Fork {
        shard: ShardId,
        height: Height,
        ours: Hash,
        theirs: Hash,
    },
    /// Per host.
    Evidence(Arc<Evidence>),
    Refused {
        what: &'static str,
        from: NodeId,
        reason: Invalid,
    },
    /// A client's transfers reached a member of their shard, which spreads them.
    Pooled {
        shard: ShardId,
        transfers: Arc<[Transfer]>,
    },
    /// Per host: the member table of a new epoch, with the number of nodes that change shards.
    TableAdopted {
        table: Arc<Table>,
        moved: usize,
    },
    /// The node votes in this shard from now on.
    Seated {
        shard: ShardId,
        epoch: Epoch,
    },
    /// The node has nothing more to do in this shard.
    Unseated {
        shard: ShardId,
    },
    /// Per host. It had `resumed` parts already.
    SnapshotStarted {
        shard: ShardId,
        height: Height,
        parts: u32,
        resumed: u32,
    },
    /// Per host: the ledger jumped to this checkpoint.
    SnapshotInstalled {
        shard: ShardId,
        height: Height,
        parts: u32,
        peers: usize,
    },
    /// Per host: a peer sent false data while it synced, and is not asked again.
    PeerDropped {
        shard: ShardId,
        peer: NodeId,
        reason: Invalid,
    },
    /// The node lost its record of votes, and signs nothing up to this height.
    Abstaining {
        shard: ShardId,
        through: Height,
    },
}
