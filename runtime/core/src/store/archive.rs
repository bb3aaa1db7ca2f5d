//! A stopped host's store, read without changing a byte of it.

use std::collections::BTreeMap;
use std::fs;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Certificate, CertifiedDecision, Evidence, Hash, Height, Ledger, Pager, ShardId, Snapshot,
};
use tempfile::TempDir;

use super::catalog::ShardFiles;
use super::condition::{Condition, ShardCondition};
use super::error::{At, Damage, Result, damaged};
use super::folder::{FORMAT_FILE, Folder, Kind, entries};
use super::journal::DiskSwitch;
use super::ledgers::Ledgers;
use super::survey::{Proof, Survey};
use super::votes::Tails;
use super::{StoreError, attic, log, segment, votes};
use crate::anchor::Lock;

/// Enough for a host that was just killed to be gone.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);

/// No host can open the store while this exists.
pub struct Archive {
    folder: Folder,
    survey: Survey,
    ledgers: BTreeMap<ShardId, Arc<Ledger>>,
    flaws: Vec<(PathBuf, String)>,
    damage: Vec<String>,
    _copies: Option<TempDir>,
    _lock: Lock,
}

/// A final block as one host holds it. Equal blocks have equal bytes, so copies need no decoding.
pub struct StoredBlock {
    /// The wire encoding of a `Block`.
    pub encoded: Vec<u8>,
    pub certificate: Arc<Certificate>,
}

impl Archive {
    pub fn is_store(path: &Path) -> bool {
        path.join(FORMAT_FILE).exists() || path.join("shards").is_dir()
    }

    /// Checks every file. Damage is listed, and what is whole stays readable.
    pub fn open(path: &Path, chain: Hash) -> Result<Self> {
        let (mut folder, mut damage) =
            (Folder::new(path, chain, DiskSwitch::default()), Damage::default());
        let lock = folder.lock(false, LOCK_PATIENCE)?;
        let format = damage.note(folder.check_format())?.flatten();
        let (inventory, tails) = votes::inspect(&folder, &mut damage)?;
        let _copies = restore_tails(&mut folder, tails)?;
        let mut survey = Survey::of(&folder, (format, inventory), &mut damage)?;
        let ledgers = damage.note(copy_ledgers(&folder))?.unwrap_or_default();
        ledgers.values().for_each(|ledger| survey.add_ledger(ledger));
        for shard in folder.shards()? {
            for kind in [Kind::Ids, Kind::Parts] {
                for height in folder.heights(shard, kind)? {
                    let path = folder.file(shard, height, kind);
                    damage.note(log::scan(&folder, &path, |_, _| Ok(())))?;
                }
            }
        }
        let originals = Folder::new(path, chain, DiskSwitch::default());
        let file = |shard, name| originals.file(shard, name, Kind::Blocks);
        let torn = survey.torn.iter().map(|(shard, name, why)| (file(*shard, *name), why.clone()));
        let flaws = Vec::from_iter(torn.chain(damage.0).chain(survey.gone.0.clone()));
        let damage = flaws.iter().map(|(path, reason)| damaged(path, reason).to_string()).collect();
        Ok(Self { folder, survey, ledgers, flaws, damage, _copies, _lock: lock })
    }

    #[doc(hidden)]
    pub fn condition(&self) -> Condition {
        let of_shard = |files: &ShardFiles| ShardCondition {
            lacking: files.lacking(),
            pruned: files.pruned,
            unlisted: files.unlisted,
            reached: files.reached(),
            snapshot: files.snapshot_height(),
        };
        let within = |(path, reason): &(PathBuf, String)| {
            (path.strip_prefix(self.path()).unwrap_or(path).to_owned(), reason.clone())
        };
        Condition {
            flaws: self.flaws.iter().map(within).collect(),
            shards: self.survey.catalog.iter().map(|(id, files)| (*id, of_shard(files))).collect(),
            lacking_decisions: self.survey.lacking_decisions(),
            losses: self.survey.losses(&self.folder).0.iter().map(within).collect(),
            findings: attic::findings(&self.folder),
        }
    }

    pub fn path(&self) -> &Path {
        &self.folder.root
    }

    /// Each damaged file, in words.
    pub fn damage(&self) -> &[String] {
        &self.damage
    }

    /// The heights of the final blocks, in order. Ranges may touch.
    pub fn ranges(&self, shard: ShardId) -> Vec<RangeInclusive<Height>> {
        self.survey.catalog.get(&shard).map_or(Vec::new(), |files| files.ranges().collect())
    }

    pub fn final_block(&self, shard: ShardId, height: Height) -> Result<Option<StoredBlock>> {
        let files = self.survey.catalog.get(&shard);
        let place = files.and_then(|files| files.place(&self.folder, shard, height));
        let Some((path, place)) = place else { return Ok(None) };
        let encoded = segment::read_encoded(&path, place.body)?;
        Ok(Some(StoredBlock { encoded, certificate: segment::read(&path, place.certificate)? }))
    }

    pub fn snapshot_heights(&self, shard: ShardId) -> Vec<Height> {
        let files = self.survey.catalog.get(&shard);
        files.map_or(Vec::new(), |files| files.snapshots.keys().copied().collect())
    }

    pub fn snapshot(&self, shard: ShardId, height: Height) -> Result<Option<Snapshot>> {
        let file = self.survey.catalog.get(&shard).and_then(|files| files.snapshots.get(&height));
        file.map(|file| file.read(&self.folder)).transpose()
    }

    /// As the host last saved it. After a kill it lags behind the blocks.
    pub fn ledger(&self, shard: ShardId) -> Option<&Arc<Ledger>> {
        self.ledgers.get(&shard)
    }

    pub fn decisions(&self) -> &[Arc<CertifiedDecision>] {
        &self.survey.decisions.values
    }

    pub fn evidence(&self) -> impl Iterator<Item = &Arc<Evidence>> {
        self.survey.proofs.values.iter().filter_map(|proof| match proof {
            Proof::Evidence(evidence) => Some(evidence),
            Proof::Fork(_) => None,
        })
    }

    /// Commit certificates that the host saw for other blocks than its own.
    pub fn forks(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        self.survey.proofs.values.iter().filter_map(|proof| match proof {
            Proof::Fork(certificate) => Some(certificate),
            Proof::Evidence(_) => None,
        })
    }
}

/// A container may have no writable temporary folder, and then it goes beside the store, or into
/// memory.
fn scratch(folder: &Folder) -> Result<TempDir> {
    let beside = folder.root.parent().unwrap_or(Path::new("."));
    tempfile::tempdir()
        .or_else(|error| tempfile::tempdir_in(beside).map_err(|_| error))
        .or_else(|error| tempfile::tempdir_in("/dev/shm").map_err(|_| error))
        .at(&std::env::temp_dir())
}

/// After a power cut, the end of a block file may be in the journal only. A copy gets it back.
fn restore_tails(folder: &mut Folder, tails: Tails) -> Result<Option<TempDir>> {
    let mut copies = None;
    for (number, (path, offset, tail)) in tails.into_iter().enumerate() {
        let (Ok(mut file), mut found) = (fs::File::open(&path), vec![0; tail.len()]) else {
            continue;
        };
        if file.read_exact_at(&mut found, offset).is_ok() && found == tail {
            continue;
        }
        let place = copies.take().map_or_else(|| scratch(folder), Ok)?;
        let target = copies.insert(place).path().join(number.to_string());
        let mut copy = fs::File::create(&target).at(&target)?;
        std::io::copy(&mut file, &mut copy)
            .and_then(|_| copy.write_all_at(&tail, offset))
            .at(&target)?;
        folder.stand_ins.insert(path, target);
    }
    Ok(copies)
}

/// sled writes to whatever it opens, so it gets a copy.
fn copy_ledgers(folder: &Folder) -> Result<BTreeMap<ShardId, Arc<Ledger>>> {
    let (original, mut all) = (folder.ledger(), BTreeMap::new());
    if !Ledgers::exist(&original) {
        return Ok(all);
    }
    let copy = scratch(folder)?;
    copy_folder(&original, copy.path())?;
    let loaded = Ledgers::open(copy.path()).and_then(|ledgers| {
        for shard in ledgers.shards()? {
            all.extend(
                ledgers.load(shard, &Pager::default())?.map(|ledger| (shard, Arc::new(ledger))),
            );
        }
        Ok(all)
    });
    loaded.map_err(|error| match error {
        StoreError::Damaged { reason, .. } => damaged(&original, reason),
        other => other,
    })
}

/// The copies can be written to, whether or not the originals can.
pub(super) fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to).at(to)?;
    for path in entries(from)? {
        let target = to.join(path.file_name().unwrap_or_default());
        if path.is_dir() {
            copy_folder(&path, &target)?;
        } else if path.is_file() {
            let mut source = fs::File::open(&path).at(&path)?;
            let copied = fs::File::create(&target)
                .and_then(|mut copy| std::io::copy(&mut source, &mut copy));
            copied.at(&target)?;
        }
    }
    Ok(())
}
