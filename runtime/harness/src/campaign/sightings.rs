//! What really happened in a run, told from its events and not from what was drawn.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;
use spchain_actors::Event;
use spchain_proto::{Batch, Coding, Epoch, Final, Invalid, NodeId, ShardId, Table, routing};
use spchain_runtime_core::sim::Station;

use crate::simulation::{Outcome, Settings};

/// A shard is left behind when another has made so many blocks without it.
const FAR_BLOCKS: u64 = 6;
/// A store in memory has pruned the blocks before the oldest of so many newer checkpoints.
const PRUNING_CHECKPOINTS: u64 = 4;

macro_rules! sightings {
    ($($name:ident = $meaning:literal,)*) => {
        /// Something that a campaign is meant to bring about.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
        #[serde(rename_all = "snake_case")]
        pub enum Sighting {
            $($name,)*
        }

        impl Sighting {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn meaning(self) -> &'static str {
                match self {
                    $(Self::$name => $meaning,)*
                }
            }
        }
    };
}

sightings! {
    ByzantineAct = "a Byzantine node acted",
    Evidence = "evidence of double signing was kept",
    LateMessage = "an honest digest, vote or certificate was later than its Δ",
    SkippedRound = "a round was skipped",
    Reproposal = "a block was proposed again with its yes certificate",
    Restart = "a node or an actor restarted",
    LostWrite = "a crash lost writes that were not synced",
    Amnesia = "a node that had lost its store abstained",
    CodedBody = "a body went out in Reed-Solomon chunks",
    FullPool = "clients were told to wait",
    LongRoute = "a batch had a route of several hops",
    Reshuffle = "every shard ended an epoch",
    Snapshot = "a snapshot was installed",
    LaggingShard = "a shard was still in its old epoch when another was six blocks into the next",
    StalledBeacon = "a shard made six blocks while the beacon made none",
    MoverKilled = "a mover was killed while it fetched a snapshot",
    DestinationDown = "a destination was down while its source, holding batches for it, reshuffled and pruned",
    RetiredBatch = "a batch that a retired committee had signed was refused",
    Join = "a newcomer signed a commit certificate",
    Leave = "a member left",
}

/// What a source has done since a destination's last block.
#[derive(Clone, Copy, Default)]
struct Lead {
    blocks: u64,
    checkpoints: u64,
    reshuffled: bool,
}

#[derive(Default)]
pub(super) struct Lookout {
    pub seen: BTreeSet<Sighting>,
    /// By epoch, from the first.
    pub tables: Vec<Arc<Table>>,
    /// Each shard's highest final block.
    pub heads: BTreeMap<ShardId, Arc<Final>>,
    /// One batch of each epoch from each source to each destination.
    pub batches: BTreeMap<(Epoch, ShardId, ShardId), Arc<Batch>>,
    /// Movers that are fetching their new shard's snapshot.
    pub syncing: BTreeSet<Station>,
    /// Shards of which no member runs.
    pub down: BTreeSet<ShardId>,
    leads: BTreeMap<(ShardId, ShardId), Lead>,
}

impl Lookout {
    pub fn note(&mut self, sighting: Sighting, happened: bool) {
        self.seen.extend(happened.then_some(sighting));
    }

    pub fn watch(&mut self, settings: &Settings, station: Station, event: &Event) {
        match event {
            Event::Proposed { digest, .. } => {
                let members = self.committee_size(digest.at.epoch, digest.at.shard);
                self.note(Sighting::Reproposal, digest.justification.is_some());
                self.note(
                    Sighting::CodedBody,
                    Coding::new(digest.outline_bytes as usize, members).is_coded(),
                );
            }
            Event::Final(done) => self.on_final(settings, done),
            Event::TableAdopted { table, .. } if table.epoch.0 == self.tables.len() as u64 => {
                self.note(Sighting::Leave, !table.retired().is_empty());
                self.tables.push(table.clone());
            }
            Event::SnapshotStarted { shard, .. } => {
                let before = &self.tables[self.tables.len().saturating_sub(2)];
                self.syncing.extend(
                    (before.shard_of(NodeId(station.0)) != Some(*shard)).then_some(station),
                );
            }
            Event::SnapshotInstalled { .. } | Event::Seated { .. } => {
                self.syncing.remove(&station);
                self.note(Sighting::Snapshot, matches!(event, Event::SnapshotInstalled { .. }));
            }
            Event::Refused { reason: Invalid::Retired(_), .. } => {
                self.note(Sighting::RetiredBatch, true)
            }
            Event::Evidence(_) => self.note(Sighting::Evidence, true),
            Event::Skipped { .. } => self.note(Sighting::SkippedRound, true),
            Event::Abstaining { .. } => self.note(Sighting::Amnesia, true),
            _ => {}
        }
    }

    fn committee_size(&self, epoch: Epoch, shard: ShardId) -> usize {
        let table = self.tables.get(epoch.0 as usize);
        table.and_then(|table| table.committee(shard)).map_or(0, |committee| committee.size())
    }

    fn on_final(&mut self, settings: &Settings, done: &Arc<Final>) {
        let header = done.block.header();
        let (own, epoch) = (header.shard, header.epoch);
        if self.heads.get(&own).is_some_and(|head| head.block.header().height >= header.height) {
            return;
        }
        self.heads.insert(own, done.clone());
        if let Some(table) = self.tables.get(epoch.0 as usize) {
            let signers = table.committees()[own.index()].signers(&done.head.certificate.signers);
            self.note(Sighting::Join, signers.iter().any(|signer| signer.0 >= settings.nodes));
        }
        for batch in &done.batches {
            let hop = routing::next_hop(
                own,
                batch.destination,
                settings.shards,
                settings.params.bucket_size,
            );
            self.note(Sighting::LongRoute, hop != batch.destination);
            self.batches.insert((epoch, own, batch.destination), batch.clone());
        }
        for other in ShardId::all(settings.shards).filter(|other| *other != own) {
            self.leads.remove(&(other, own));
            let lead = self.leads.entry((own, other)).or_default();
            lead.blocks += 1;
            lead.checkpoints += u64::from(done.snapshot.is_some());
            lead.reshuffled |= header.epoch_end.is_some();
            let lead = *lead;
            let their_epoch = self
                .heads
                .get(&other)
                .map_or(Epoch(0), |head| head.ledger.state().metadata().epoch);
            let far_in = header.height.next() >= header.epoch_start.plus(FAR_BLOCKS);
            self.note(Sighting::LaggingShard, their_epoch < epoch && far_in);
            self.note(
                Sighting::StalledBeacon,
                other == ShardId::BEACON && lead.blocks >= FAR_BLOCKS,
            );
            let owed = self.down.contains(&other) && done.ledger.outbox(other, 0).next().is_some();
            self.note(
                Sighting::DestinationDown,
                owed && lead.reshuffled && lead.checkpoints >= PRUNING_CHECKPOINTS,
            );
        }
    }

    pub fn conclude(&mut self, Outcome { summary, sim }: &Outcome) {
        let faults = summary.faults;
        self.note(Sighting::ByzantineAct, faults.byzantine_acts > 0);
        self.note(Sighting::LateMessage, sim.digest_delays.late + sim.vote_delays.late > 0);
        self.note(Sighting::Restart, faults.actor_restarts + faults.host_restarts > 0);
        self.note(Sighting::LostWrite, sim.unsynced_writes_lost > 0);
        self.note(Sighting::FullPool, summary.transfers.busy > 0);
        self.note(Sighting::Reshuffle, summary.epochs.completed > 0);
    }
}
