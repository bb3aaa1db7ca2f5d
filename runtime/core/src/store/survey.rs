//! Reads a store's files through and lists what they hold, and what they lack. It changes nothing.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spchain_proto::{Certificate, CertifiedDecision, Epoch, Evidence, Height, Ledger, ShardId};

use super::catalog::Catalog;
use super::error::{Damage, Result};
use super::folder::{Folder, Kind};
use super::inventory::{Inventory, Span};
use super::log;
use super::segment;
use super::snapshots::{Remains, SnapshotFile};

/// The first format of store that marks what it prunes.
const MARKS_PRUNING: u32 = 3;

/// What `evidence.log` holds.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Proof {
    Evidence(Arc<Evidence>),
    Fork(Arc<Certificate>),
}

/// The whole values of a small log.
pub(super) struct Listed<T> {
    pub values: Vec<T>,
    /// None if the file is missing or damaged.
    pub length: Option<u64>,
}

pub(super) struct Survey {
    pub catalog: Catalog,
    /// Those that were fetched again are out of order, and may be there twice.
    pub decisions: Listed<Arc<CertifiedDecision>>,
    pub proofs: Listed<Proof>,
    /// The last epoch whose decision the store was given.
    pub epoch: Epoch,
    /// The damaged block files. The catalog lists what they have spared.
    pub torn: Vec<(ShardId, Height, String)>,
    /// The snapshots and proofs that the inventory lists, and of which no trace is left.
    pub gone: Damage,
}

impl Survey {
    /// Without an `inventory`, it makes one of what the files show.
    pub fn of(
        folder: &Folder,
        (format, inventory): (Option<u32>, Inventory),
        damage: &mut Damage,
    ) -> Result<Self> {
        let (mut decisions, mut proofs) = (Vec::<Arc<CertifiedDecision>>::new(), Vec::new());
        let length = damage.note(log::load(folder, &folder.decisions(), &mut decisions))?.flatten();
        let epoch = decisions.iter().map(|one| one.decision.epoch).fold(inventory.epoch, Ord::max);
        let decisions = Listed { values: decisions, length };
        let length = damage.note(log::load(folder, &folder.proofs(), &mut proofs))?.flatten();
        let proofs = Listed { values: proofs, length };
        let (catalog, torn, gone) = Default::default();
        let mut survey = Self { catalog, decisions, proofs, epoch, torn, gone };
        for (shard, (given, _)) in &inventory.shards {
            survey.catalog.entry(*shard).or_default().given = given.clone();
        }
        for shard in folder.shards()? {
            survey.add_shard(folder, shard, format, damage)?;
        }
        let mut miss = |path: PathBuf, reason: &str| {
            if damage.0.iter().all(|(known, _)| *known != path) {
                survey.gone.0.push((path, reason.to_owned()));
            }
        };
        for (shard, (_, newest)) in inventory.shards {
            let files = survey.catalog.entry(shard).or_default();
            if files.snapshot_height() < newest {
                miss(folder.file(shard, newest, Kind::Snapshot), "it is gone");
                files.remains.insert(newest, Remains::default());
            }
        }
        if survey.proofs.values.len() < inventory.proofs {
            miss(folder.proofs(), "it lacks proofs that it was given");
        }
        Ok(survey)
    }

    fn add_shard(
        &mut self,
        folder: &Folder,
        shard: ShardId,
        format: Option<u32>,
        damage: &mut Damage,
    ) -> Result<()> {
        let files = self.catalog.entry(shard).or_default();
        for height in folder.heights(shard, Kind::Snapshot)? {
            let found = damage.note(SnapshotFile::scan(folder, shard, height))?;
            files.snapshots.extend(found.map(|file| (height, file)));
        }
        let (is_listed, mut lost_from) = (files.given.last().is_some(), None);
        for name in folder.heights(shard, Kind::Blocks)? {
            let mut flaws = Damage::default();
            let runs = segment::scan(folder, (shard, name), &mut files.waiting, &mut flaws)?;
            let flaw = flaws.0.pop().map(|(_, reason)| (shard, name, reason));
            // With no better word on it, a damaged file held all up to the next block.
            let bridge = (flaw.is_some() && !is_listed).then_some(name);
            lost_from = lost_from.or(bridge);
            for (first, segment, hash) in runs {
                if let Some(hash) = hash {
                    let last = Height(segment.end(first).0 - 1);
                    files.given.add(Span { first: lost_from.unwrap_or(first), last, hash });
                    lost_from = bridge;
                }
                files.insert(first, segment);
            }
            self.torn.extend(flaw);
        }
        files.pruned = folder.heights(shard, Kind::Pruned)?.pop().unwrap_or_default();
        let is_older = !is_listed && format.is_none_or(|format| format < MARKS_PRUNING);
        let gap = files.given.last().filter(|_| is_older).map(|span| Height(span.first.0 - 1));
        files.unlisted = folder.heights(shard, Kind::Unlisted)?.pop().or(gap).unwrap_or_default();
        let reached = files.reached();
        files.waiting.retain(|_, body| body.height > reached);
        Ok(())
    }

    /// A ledger is saved only after its blocks, so it shows what the store was given.
    pub fn add_ledger(&mut self, ledger: &Ledger) {
        let state = ledger.state();
        let files = self.catalog.entry(state.shard()).or_default();
        if state.height() > files.reached() {
            let (first, last) = (files.reached().next(), state.height());
            files.given.add(Span { first, last, hash: state.hash() });
            files.waiting.retain(|_, body| body.height > last);
        }
        self.epoch = self.epoch.max(state.head().epoch);
    }

    /// The decisions from the first on without a gap, and those after one.
    pub fn sorted_decisions(&self) -> (Vec<Arc<CertifiedDecision>>, Strays) {
        let all = self.decisions.values.iter().map(|one| (one.decision.epoch, one.clone()));
        let mut strays: Strays = all.collect();
        let unbroken = (1..).map_while(|epoch| strays.remove(&Epoch(epoch))).collect();
        (unbroken, strays)
    }

    /// The epochs whose decisions the store was given and does not hold.
    pub fn lacking_decisions(&self) -> Vec<Epoch> {
        let (unbroken, strays) = self.sorted_decisions();
        let later = (unbroken.len() as u64 + 1..=self.epoch.0).map(Epoch);
        later.filter(|epoch| !strays.contains_key(epoch)).collect()
    }

    /// What is lacking, though no file looks damaged: each with the place and the reason.
    pub fn losses(&self, folder: &Folder) -> Damage {
        let mut losses = Damage::default();
        for (shard, files) in &self.catalog {
            let lacking = files.lacking();
            if !lacking.is_empty() && self.torn.iter().all(|(torn, ..)| torn != shard) {
                let reason = format!("it lacks the final {}", super::name_blocks(&lacking));
                losses.0.push((folder.shard(*shard), reason));
            }
        }
        if let Some(epoch) = self.lacking_decisions().first()
            && (self.decisions.length.is_some() || !folder.decisions().exists())
        {
            losses.0.push((folder.decisions(), format!("it lacks the decision on epoch {epoch}")));
        }
        losses
    }
}

pub(super) type Strays = BTreeMap<Epoch, Arc<CertifiedDecision>>;
