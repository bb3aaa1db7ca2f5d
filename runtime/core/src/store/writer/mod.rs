//! The thread that makes each group of writes durable.
//!
//! A group is first encoded into the tails of its logs, which cannot fail, and then flushed until
//! that succeeds. The journal comes last, so no vote is on record without what it rests on.

mod tip;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread::Thread;
use std::time::{Duration, Instant};

use serde::Serialize;
use spchain_actors::Write;
use spchain_proto::{Height, NodeId, ShardId, Snapshot};
use tip::Tip;

use super::disk::{Shared, Ticket};
use super::error::Result;
use super::folder::{self, Folder, Kind};
use super::log::Log;
use super::segment;
use super::snapshots::SnapshotFile;
use super::survey::{Listed, Proof, Survey};
use super::votes::Votes;

const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// One fork is a violation. The bound only keeps a broken cluster from filling the disk.
const FORKS_KEPT: usize = 1024;

pub(super) struct Writer {
    folder: Folder,
    votes: Votes,
    tips: BTreeMap<ShardId, Tip>,
    decisions: Log,
    proofs: Log,
    /// One proof against each is kept.
    culprits: BTreeSet<NodeId>,
    forks: usize,
    proofs_kept: usize,
    loose: BTreeMap<(ShardId, Height), Log>,
    /// The snapshots that replace a ledger in this group, each with its file once that is written.
    installs: Vec<(Arc<Snapshot>, Option<SnapshotFile>)>,
}

/// Goes on with a log, or writes what could be read of it to a new one.
fn reopen<T: Serialize>(
    folder: &Folder,
    path: std::path::PathBuf,
    listed: &Listed<T>,
) -> Result<Log> {
    if let Some(length) = listed.length {
        return Log::resume(folder, path, length);
    }
    let mut log = Log::new(folder, path.clone());
    listed.values.iter().for_each(|value| _ = log.append(value));
    log.sync(folder)?;
    if listed.values.is_empty() {
        folder::remove(&path)?;
    }
    Ok(log)
}

impl Writer {
    pub fn new(
        folder: &Folder,
        mut votes: Votes,
        survey: &Survey,
        loose: BTreeMap<(ShardId, Height), Log>,
    ) -> Result<Self> {
        let tips = survey.catalog.iter();
        let tips = tips.map(|(shard, files)| Ok((*shard, Tip::resume(folder, *shard, files)?)));
        votes.list_proofs(survey.proofs.values.len());
        let mut writer = Self {
            folder: folder.clone(),
            votes,
            tips: tips.collect::<Result<_>>()?,
            decisions: reopen(folder, folder.decisions(), &survey.decisions)?,
            proofs: reopen(folder, folder.proofs(), &survey.proofs)?,
            culprits: BTreeSet::new(),
            forks: 0,
            proofs_kept: survey.proofs.values.len(),
            loose,
            installs: Vec::new(),
        };
        survey.proofs.values.iter().for_each(|proof| _ = writer.has_room_for(proof));
        Ok(writer)
    }

    pub fn run(mut self, shared: &Shared, keeper: &Thread) {
        while let Some((group, ticket)) = shared.next_group() {
            self.stage(&group, shared.budget_bytes);
            if !self.flush_until_durable(shared) {
                return;
            }
            if self.list(shared, &group, ticket) {
                keeper.unpark();
            }
            self.remove_stale_parts(shared);
        }
        let synced = self.tips.values_mut().try_for_each(|tip| tip.sync(&self.folder));
        if let Err(error) = synced.and_then(|()| self.votes.close(&self.folder)) {
            tracing::warn!(event = "store_upkeep_failed", %error);
        }
    }

    fn stage(&mut self, group: &[Write], budget_bytes: u64) {
        let mut records = BTreeMap::new();
        for write in group {
            let full_bytes = segment::full_bytes(budget_bytes, self.tips.len());
            let folder = &self.folder;
            match write {
                Write::Record(key, record) => _ = records.insert(*key, record),
                Write::Block(block) => {
                    tip(&mut self.tips, block.header().shard).add_block(folder, block);
                }
                Write::Final(done) => {
                    let tip = tip(&mut self.tips, done.head.header.shard);
                    tip.add_final(folder, done, full_bytes);
                    if tip.knows_a_rival_of(done) {
                        self.keep(Proof::Fork(done.head.certificate.clone()));
                    }
                }
                Write::Part { shard, height, index, part } => {
                    let new = || Log::new(folder, folder.file(*shard, *height, Kind::Parts));
                    self.loose.entry((*shard, *height)).or_insert_with(new).append(&(index, part));
                }
                Write::Install(snapshot, _) => {
                    let manifest = &snapshot.manifest;
                    tip(&mut self.tips, manifest.shard()).skip_to(manifest.height().next());
                    self.installs.push((snapshot.clone(), None));
                }
                Write::Decision(decision) => {
                    self.decisions.append(decision);
                    self.votes.list_decision(decision.decision.epoch);
                }
                Write::Evidence(evidence) => self.keep(Proof::Evidence(evidence.clone())),
                Write::Fork(certificate) => self.keep(Proof::Fork(certificate.clone())),
            }
        }
        records.into_iter().for_each(|(key, record)| self.votes.put(key, record));
    }

    fn keep(&mut self, proof: Proof) {
        if self.has_room_for(&proof) {
            self.proofs.append(&proof);
            self.proofs_kept += 1;
            self.votes.list_proofs(self.proofs_kept);
        }
    }

    /// Counts the proof as kept.
    fn has_room_for(&mut self, proof: &Proof) -> bool {
        match proof {
            Proof::Evidence(evidence) => self.culprits.insert(evidence.culprit()),
            Proof::Fork(_) => {
                self.forks += 1;
                self.forks <= FORKS_KEPT
            }
        }
    }

    /// Gives up only when the store is closed.
    fn flush_until_durable(&mut self, shared: &Shared) -> bool {
        let mut failing_since = None;
        while let Err(error) = self.flush() {
            if shared.report_failure(error.to_string()) {
                tracing::error!(event = "disk_failed", %error);
            }
            failing_since.get_or_insert_with(Instant::now);
            if shared.fresh().closing {
                return false;
            }
            std::thread::sleep(RETRY_INTERVAL);
        }
        if let Some(since) = failing_since {
            tracing::info!(event = "disk_recovered", after_ms = since.elapsed().as_millis() as u64);
        }
        true
    }

    fn flush(&mut self) -> Result<()> {
        let folder = &self.folder;
        self.decisions.sync(folder)?;
        self.proofs.sync(folder)?;
        for (snapshot, file) in self.installs.iter_mut().filter(|(_, file)| file.is_none()) {
            *file = Some(SnapshotFile::write(
                folder,
                &snapshot.manifest,
                snapshot.parts.iter().cloned(),
            )?);
        }
        self.loose.values_mut().try_for_each(|log| log.sync(folder))?;
        self.tips.values_mut().try_for_each(|tip| tip.flush(folder, &mut self.votes))?;
        self.votes.sync(folder)
    }

    /// Hands a durable group over to the catalog. Returns whether there is news for the keeper.
    fn list(&mut self, shared: &Shared, group: &[Write], ticket: Ticket) -> bool {
        let (mut catalog, mut news) = (shared.catalog_mut(), false);
        for (shard, tip) in &mut self.tips {
            news |= tip.list(catalog.entry(*shard).or_default());
        }
        for file in self.installs.drain(..).filter_map(|(_, file)| file) {
            catalog.entry(file.manifest.shard()).or_default().add_snapshot(file);
        }
        for write in group {
            let (ledger, checkpoint) = match write {
                Write::Final(done) => (&done.ledger, done.head.header.state_root.is_some()),
                Write::Install(_, ledger) => (ledger, true),
                _ => continue,
            };
            let files = catalog.entry(ledger.state().shard()).or_default();
            files.ledger = Some((ledger.clone(), Instant::now()));
            news |= checkpoint;
        }
        drop(catalog);
        shared.announce(group, ticket);
        news
    }

    fn remove_stale_parts(&mut self, shared: &Shared) {
        self.loose.retain(|(shard, height), _| {
            let wanted = shared.fresh().shard(*shard).loose.contains_key(height);
            wanted || folder::remove(&self.folder.file(*shard, *height, Kind::Parts)).is_err()
        });
    }
}

fn tip(tips: &mut BTreeMap<ShardId, Tip>, shard: ShardId) -> &mut Tip {
    tips.entry(shard).or_insert_with(|| Tip::new(shard))
}
