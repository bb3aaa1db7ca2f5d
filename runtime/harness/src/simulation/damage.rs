//! What faults have taken from the simulated disks, and whether it has come back.

use std::path::Path;

use spchain_actors::{Record, RecordKey};
use spchain_proto::{Epoch, Height, NodeId, ShardId};
use spchain_runtime_core::sim::disk::{Disk, Loss};
use spchain_runtime_core::sim::{Shape, Station};
use spchain_runtime_core::store::DamagedFile;

use super::Simulation;

impl Simulation {
    /// In the order of the faults. A simulated disk has no files, so each is named by its kind.
    #[doc(hidden)]
    pub fn damage(&self) -> Vec<DamagedFile> {
        let entry = |&(station, loss): &(Station, Loss)| {
            let (file, reason) = match loss {
                Loss::Blocks(shard, _) => ("blocks", format!("it lost blocks of shard {shard}")),
                Loss::Ledger(shard, _) => ("ledger", format!("it lost that of shard {shard}")),
                Loss::Snapshot(shard, _) => ("snapshot", format!("it lost that of shard {shard}")),
                Loss::Decisions(_) => ("decisions", "it lost the latest".to_owned()),
                Loss::Votes => ("votes", "it lost all records".to_owned()),
            };
            let owner = if self.world.shape == Shape::HostPerNode { "nodes" } else { "hosts" };
            let file = format!("{owner}/{}/{file}", station.0);
            DamagedFile::new(Path::new(&file), &reason, self.outcome(station, loss))
        };
        self.world.losses.iter().map(entry).collect()
    }

    fn outcome(&self, station: Station, loss: Loss) -> Result<&'static str, &'static str> {
        let disk = &self.world.computers[station.index()].disk;
        let has_left = |shard| {
            self.world
                .residents_of(station)
                .all(|one| self.committee(shard).place(one.node).is_none())
        };
        match loss {
            Loss::Blocks(shard, _) | Loss::Ledger(shard, _) | Loss::Snapshot(shard, _)
                if has_left(shard) =>
            {
                Ok("its nodes have left that shard")
            }
            Loss::Blocks(shard, before) | Loss::Ledger(shard, before) => (height(disk, shard)
                >= before)
                .then_some("its ledger is as far again")
                .ok_or("its ledger is still behind"),
            Loss::Snapshot(shard, lost) => {
                (disk.manifest(shard).is_some_and(|it| it.height() >= lost))
                    .then_some("it holds that snapshot or a newer one")
                    .ok_or("it has none as new")
            }
            Loss::Decisions(last) => (Epoch(disk.decisions().len() as u64) >= last)
                .then_some("it holds every decision")
                .ok_or("it still lacks some"),
            Loss::Votes => Err("its nodes abstain wherever they may have voted"),
        }
    }

    /// Whether every member holds what its disk had lost of its shard, and votes again.
    pub(super) fn is_whole(&self) -> bool {
        let is_over = |&(station, loss): &(Station, Loss)| {
            let is_here =
                |node: &&NodeId| self.world.residents[node.0 as usize].computer == station;
            let members = |shard| self.committee(shard).ids().iter().filter(is_here);
            match loss {
                Loss::Votes => ShardId::all(self.settings.shards)
                    .all(|shard| members(shard).all(|node| self.has_record(*node, shard))),
                Loss::Blocks(shard, _) | Loss::Ledger(shard, _) if members(shard).count() == 0 => {
                    true
                }
                _ => self.outcome(station, loss).is_ok(),
            }
        };
        self.world.losses.iter().all(is_over)
    }

    /// A Byzantine node may never make one, and is not counted on.
    fn has_record(&self, node: NodeId, shard: ShardId) -> bool {
        let record =
            self.host(node).and_then(|host| host.store().record(RecordKey::Votes(node, shard)));
        let next = self.timeline().heights()[shard.index()].plus(2);
        !self.world.residents[node.0 as usize].honest
            || matches!(record.as_deref(), Some(Record::Votes(one)) if one.height <= next)
    }

    pub(super) fn is_handing_over(&self) -> bool {
        let newest = self.world.computers.iter().map(|one| one.disk.decisions().len()).max();
        let newest = Epoch(newest.unwrap_or(0) as u64);
        ShardId::all(self.settings.shards).any(|shard| self.committee(shard).epoch < newest)
    }

    /// A sentence on the first final block that keeps every ledger back, as no disk holds it.
    pub(super) fn lost_block(&self) -> Option<String> {
        let disks = || self.world.computers.iter().map(|one| &one.disk);
        self.world.losses.first()?;
        let mut heights = (0..).map(ShardId).zip(self.timeline().heights());
        heights.find_map(|(shard, reached)| {
            let best = disks().map(|disk| height(disk, shard)).max()?;
            let mut owed = (best.0 + 1..=reached.0).map(Height);
            let lost = owed.find(|at| disks().all(|disk| disk.final_block(shard, *at).is_none()))?;
            Some(format!(
                "shard {shard} was final up to height {reached}, and no host holds its block {lost}; \
                 the balances past that are lost"
            ))
        })
    }
}

fn height(disk: &Disk, shard: ShardId) -> Height {
    disk.ledger(shard).map_or(Height(0), |ledger| ledger.state().height())
}
