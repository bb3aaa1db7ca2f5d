//! A shard's state apart from its accounts: the epoch, and its dealings with other shards.

use serde::{Deserialize, Serialize};

use crate::error::require;
use crate::guards::guards;
use crate::{
    Batch, BeaconMetadata, Epoch, Genesis, Hash, Header, Height, Invalid, Params, ShardId,
    Signature,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Metadata {
    /// The epoch of the next block, its first height, and its Δ.
    pub epoch: Epoch,
    pub epoch_start: Height,
    pub delta_ms: u32,
    /// Before format 3: the seed that draws the next slot's leader.
    pub election_seed: Signature,
    /// By other shard.
    pub links: Vec<Link>,
    /// The last of this shard's headers that the beacon is known to have recorded.
    pub recorded: Height,
    /// From taking in the next member table to the state block.
    pub handover: Option<Handover>,
    pub beacon: Option<BeaconMetadata>,
}

/// The batch numbers between this shard and one other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub sent: u64,
    pub sent_before_epoch: u64,
    /// The last of ours that a final header of theirs shows as credited.
    pub acknowledged: u64,
    /// The last of theirs that we credited.
    pub credited: u64,
    /// Their committees before `open_epoch` signed no batch for us past `closed_at`.
    pub open_epoch: Epoch,
    pub closed_at: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Handover {
    pub table: Hash,
    /// The first height that can be the state block.
    pub height: Height,
}

impl Link {
    /// Whether this shard may send another batch.
    pub fn has_room(&self) -> bool {
        self.sent.saturating_sub(self.acknowledged) < Params::OUTBOX_BATCHES
    }

    /// Whether a batch of the other shard could still be credited, now or later.
    pub fn expects(&self, batch: &Batch) -> Result<(), Invalid> {
        let (epoch, found) = (batch.source.header.epoch, batch.number());
        require(found > self.credited, self.misnumbered(batch))?;
        // No outbox root has it either. This tells a forgery from a batch that only lacks its path.
        require(epoch >= self.open_epoch || found <= self.closed_at, Invalid::Retired(epoch))
    }

    fn misnumbered(&self, batch: &Batch) -> Invalid {
        let (shard, found) = (batch.source_shard(), batch.number());
        Invalid::BatchNumber { shard, expected: self.credited + 1, found }
    }
}

impl Metadata {
    pub(crate) fn genesis(genesis: &Genesis, shard: ShardId) -> Self {
        let shards = genesis.shards.len();
        Self {
            epoch: Epoch(0),
            epoch_start: Height(1),
            delta_ms: genesis.params.delta_ms(),
            election_seed: Signature::ZERO,
            links: vec![Link::default(); shards],
            recorded: Height(0),
            handover: None,
            beacon: (shard == ShardId::BEACON).then(|| BeaconMetadata::new(shards)),
        }
    }

    /// The newest epoch whose member table this chain has taken in.
    pub fn known_epoch(&self) -> Epoch {
        self.epoch.plus(self.handover.is_some().into())
    }

    /// Whether the block at `height` may end the epoch.
    pub fn may_end_epoch(&self, height: Height) -> bool {
        self.handover.is_some_and(|handover| height >= handover.height)
    }

    /// Whether the beacon has recorded the state block of this header's epoch, and so all its real
    /// headers. A later one would take the place of the next committee's.
    pub fn is_past_recording(&self, header: &Header) -> bool {
        let link = self.links.get(header.shard.index());
        self.beacon.is_some() && link.is_some_and(|link| header.epoch < link.open_epoch)
    }

    /// On the beacon only a recorded header closes an epoch, so that none is left out. Its blocks hold
    /// no other sign of a handover, since it would go on trusting a committee that it has seen retire.
    #[doc(hidden)]
    pub fn is_in_step(&self, header: &Header) -> bool {
        let (next, _) = header.closed(ShardId::BEACON);
        let link = self.links.get(header.shard.index());
        self.beacon.is_none() || link.is_some_and(|link| next <= link.open_epoch)
    }

    /// Learns what another shard's verified header says of `own`. Returns whether it was news.
    pub fn take_in(&mut self, own: ShardId, header: &Header) -> Result<bool, Invalid> {
        require(!self.is_past_recording(header), Invalid::Retired(header.epoch))?;
        self.learn(own, header)
    }

    fn learn(&mut self, own: ShardId, header: &Header) -> Result<bool, Invalid> {
        require(header.shard != own, Invalid::Body("it holds a header of its own shard"))?;
        require(header.epoch <= self.known_epoch(), Invalid::UnknownEpoch(header.epoch))?;
        let link = &mut self.links[header.shard.index()];
        let before = (*link, self.recorded);
        // A retired committee acknowledges nothing: it could make us forget an uncredited batch.
        if header.epoch >= link.open_epoch {
            link.acknowledged = link.acknowledged.max(header.credited[own.index()].min(link.sent));
            let recorded = header.recorded.get(own.index()).copied().unwrap_or_default();
            self.recorded = self.recorded.max(recorded);
        }
        let (open_epoch, closed_at) = header.closed(own);
        if open_epoch > link.open_epoch {
            (link.open_epoch, link.closed_at) = (open_epoch, closed_at);
        }
        Ok(before != (*link, self.recorded))
    }

    /// Counts a verified batch as credited, if it is the next from its source.
    pub fn credit(&mut self, own: ShardId, batch: &Batch) -> Result<(), Invalid> {
        require(batch.destination == own, Invalid::Body("it holds another shard's batch"))?;
        let link = self.links[batch.source_shard().index()];
        if guards().batches_are_numbered {
            link.expects(batch)?;
            require(batch.number() == link.credited + 1, link.misnumbered(batch))?;
        }
        let header = &batch.source.header;
        let ahead = Invalid::Body("a batch is an epoch ahead of the recorded headers");
        require(self.is_in_step(header), ahead)?;
        self.learn(own, header)?;
        self.links[batch.source_shard().index()].credited += 1;
        Ok(())
    }
}
