//! Opening a store: what is refused, what is set aside, and what is built again.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{Block, Hash, Height, NodeId, Pager, Part, ShardId};

use super::attic::{self, Attic};
use super::catalog::{Catalog, ShardFiles};
use super::error::{At, Damage, Result};
use super::folder::{self, Folder, Kind};
use super::fresh::Fresh;
use super::ids::{self, Ids};
use super::journal::DiskSwitch;
use super::ledgers::Ledgers;
use super::log::{self, Log};
use super::shelf::Overflow;
use super::snapshots::Remains;
use super::survey::Survey;
use super::votes::Votes;
use super::writer::Writer;
use super::{STORE_FORMAT, salvage, segment};
use crate::anchor::Lock;
use crate::durable::create_folder;

/// A killed process holds its lock until the system has taken it down.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct StoreConfig {
    pub path: PathBuf,
    pub chain: Hash,
    /// The host's nodes, which get amnesia if the records of their votes are lost.
    pub nodes: Vec<NodeId>,
    /// Old blocks are pruned to stay under this.
    pub budget_bytes: u64,
    pub switch: DiskSwitch,
    /// Whether the host is known to have run. A store that is wholly gone cannot tell by itself.
    pub ran_before: bool,
}

impl StoreConfig {
    pub const DEFAULT_BUDGET_BYTES: u64 = 4_000_000_000;
    /// For the accounts of all shards: over five million.
    pub const DEFAULT_LEDGER_MEMORY_BYTES: u64 = 256_000_000;

    pub fn new(path: impl Into<PathBuf>, chain: Hash, nodes: Vec<NodeId>) -> Self {
        let (path, budget_bytes) = (path.into(), Self::DEFAULT_BUDGET_BYTES);
        Self { path, chain, nodes, budget_bytes, switch: DiskSwitch::default(), ran_before: false }
    }
}

/// What opening had to mend.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// For each damaged file: where it went and why.
    pub set_aside: Vec<String>,
    /// Whether the records of votes were lost, and the nodes marked.
    pub amnesia: bool,
}

pub(super) struct Opened {
    pub folder: Folder,
    pub lock: Lock,
    pub recovery: Recovery,
    pub fresh: Fresh,
    pub catalog: Catalog,
    pub ledgers: Ledgers,
    pub pager: Pager,
    pub writer: Writer,
}

pub(super) fn open(config: &StoreConfig, memory_bytes: usize) -> Result<Opened> {
    let folder = Folder::new(&config.path, config.chain, config.switch.clone());
    create_folder(&folder.root).at(&folder.root)?;
    let lock = folder.lock(true, LOCK_PATIENCE)?;
    let (mut attic, mut damage) = (Attic::new(&folder), Damage::default());
    let formatted = damage.note(folder.check_format())?;
    let remains = [folder.ledger(), folder.root.join("shards"), folder.attic()];
    let used =
        config.ran_before || formatted != Some(None) || remains.iter().any(|one| one.exists());
    let (mut votes, records, amnesia) = Votes::open(&folder, &mut attic, &config.nodes, used)?;
    if amnesia {
        tracing::error!(event = "votes_lost", path = %folder.votes().display());
    }

    let (format, inventory) = (formatted.flatten(), votes.inventory(&folder)?);
    let mut survey = Survey::of(&folder, (format, inventory), &mut damage)?;
    let pager = Pager::new(memory_bytes, Overflow::new(folder.overflow(), config.switch.clone()));
    let ledgers = damage.note(checked_ledgers(&folder, &mut survey, &pager))?;
    let gone = std::mem::take(&mut survey.gone).0;
    survey
        .losses(&folder)
        .0
        .into_iter()
        .chain(gone)
        .for_each(|(path, reason)| attic.note(&path, reason));
    // What these two have spared replaces them in one step, when the writer is made.
    let logs = [folder.decisions(), folder.proofs()];
    for (path, reason) in damage.0.extract_if(.., |(path, _)| logs.contains(path)) {
        attic.copy(&path, reason)?;
    }
    let ((decisions, strays), last_epoch) = (survey.sorted_decisions(), survey.epoch);
    let mut fresh = Fresh { records, decisions, strays, last_epoch, ..Fresh::default() };

    // Splitting a file hides what it has lost, so the inventory comes first.
    for (shard, files) in &survey.catalog {
        folder.mark(*shard, files.unlisted, Kind::Unlisted)?;
        votes.list_shard(*shard, &files.given, files.snapshot_height());
    }
    votes.list_decision(last_epoch);
    votes.sync(&folder.counting_apart())?;
    let mut loose = BTreeMap::new();
    for (shard, files) in &mut survey.catalog {
        folder.remove_drafts(*shard);
        let torn = Vec::from_iter(survey.torn.iter().filter(|(of, ..)| of == shard));
        for (_, name, reason) in &torn {
            attic.copy(&folder.file(*shard, *name, Kind::Blocks), reason.clone())?;
        }
        if !torn.is_empty() || files.height() < files.reached() {
            salvage::move_waiting(&folder, *shard, files)?;
        }
        for (_, name, _) in torn.into_iter().rev() {
            salvage::split(&folder, (*shard, *name), files)?;
        }
        index(&folder, *shard, files, &mut damage)?;
        loose.extend(load_parts(&folder, *shard, files.height(), &mut fresh, &mut damage)?);
    }
    attic.take(damage)?;
    attic.trim(config.budget_bytes / 4)?;
    attic.record()?;
    find_remains(&folder, attic.place.as_deref(), &mut survey.catalog)?;
    if format != Some(STORE_FORMAT) {
        folder.write_format(STORE_FORMAT)?;
    }
    let ledgers = ledgers.map_or_else(|| Ledgers::open(&folder.ledger()), Ok)?;
    let writer = Writer::new(&folder, votes, &survey, loose)?;
    let recovery = Recovery { set_aside: attic.moved, amnesia };
    Ok(Opened { folder, lock, recovery, fresh, catalog: survey.catalog, ledgers, pager, writer })
}

fn checked_ledgers(folder: &Folder, survey: &mut Survey, pager: &Pager) -> Result<Ledgers> {
    let ledgers = Ledgers::open(&folder.ledger())?;
    for shard in ledgers.shards()? {
        ledgers.load(shard, pager)?.inspect(|ledger| survey.add_ledger(ledger));
    }
    Ok(ledgers)
}

/// The damaged snapshots of this recovery, and those of earlier ones that no newer has replaced.
fn find_remains(folder: &Folder, latest: Option<&Path>, catalog: &mut Catalog) -> Result<()> {
    for attic in attic::recoveries(folder)? {
        for (shard, files) in catalog.iter_mut() {
            for height in attic.heights(*shard, Kind::Snapshot)? {
                if latest == Some(&attic.root) || height > files.snapshot_height() {
                    files.remains.insert(height, Remains::scan(&attic, *shard, height));
                }
            }
        }
    }
    Ok(())
}

/// An id index follows from its segment, so a missing or damaged one is simply made again.
fn index(
    folder: &Folder,
    shard: ShardId,
    files: &mut ShardFiles,
    damage: &mut Damage,
) -> Result<()> {
    let last = files.segments.keys().next_back().copied();
    for first in folder.heights(shard, Kind::Ids)? {
        let path = folder.file(shard, first, Kind::Ids);
        let closed = files.segments.get_mut(&first).filter(|_| Some(first) != last);
        match (damage.note(Ids::load(folder, &path))?, closed) {
            (Some(ids), Some(segment)) => segment.ids = ids,
            (Some(_), None) => folder::remove(&path)?,
            (None, _) => {}
        }
    }
    for (first, segment) in files.segments.iter_mut().filter(|(_, one)| one.ids.file_bytes() == 0) {
        let path = folder.file(shard, *first, Kind::Blocks);
        for (index, place) in segment.places.iter().enumerate() {
            let block: Block = segment::read(&path, place.body)?;
            segment.ids.add(ids::mentions(&block, index));
        }
    }
    Ok(())
}

/// The parts of snapshots past `reached` that were being fetched, and their open logs.
fn load_parts(
    folder: &Folder,
    shard: ShardId,
    reached: Height,
    fresh: &mut Fresh,
    damage: &mut Damage,
) -> Result<Vec<((ShardId, Height), Log)>> {
    let mut logs = Vec::new();
    for height in folder.heights(shard, Kind::Parts)? {
        let (path, mut parts) =
            (folder.file(shard, height, Kind::Parts), Vec::<(u32, Arc<Part>)>::new());
        if height <= reached {
            folder::remove(&path)?;
        } else if let Some(Some(length)) = damage.note(log::load(folder, &path, &mut parts))? {
            fresh.shard(shard).loose.insert(height, parts.into_iter().collect());
            logs.push(((shard, height), Log::resume(folder, path, length)?));
        }
    }
    Ok(logs)
}
