//! The stores of all hosts of a stopped cluster, seen as one chain per shard.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use spchain_proto::{CertifiedDecision, Epoch, Genesis, Height, ShardId};
use spchain_runtime::store::{Archive, Condition, StoreError, StoredBlock};

use super::marks::Marks;
use crate::folder::{FETCHED, GENESIS, HOSTS, RUN, RunFolder, STORE};

/// `hosts/ID/store` is three deep. One more allows for a folder per machine.
const SEARCH_DEPTH: u32 = 4;

pub(crate) struct Stores {
    pub genesis: Arc<Genesis>,
    pub archives: Vec<Archive>,
    /// Of each archive.
    pub(super) conditions: Vec<Condition>,
    pub(super) marks: Marks,
    /// Whether these are all the stores that there are, and whether they were copied while their
    /// hosts ran, and so at different times.
    pub(super) are_all: bool,
    pub(super) are_copies: bool,
}

impl Stores {
    pub fn open(dir: &Path) -> Result<Self> {
        let run = RunFolder::from(dir);
        let genesis = run.genesis()?;
        let (chain, mut paths) = (genesis.chain_id(), Vec::new());
        // Whatever else lies in a run's folder, such as a copy of a store, is not the run's.
        if run.has(RUN) {
            paths.extend(run.hosts_with(STORE).into_iter().map(|id| run.home(id).join(STORE)));
            paths.retain(|path| Archive::is_store(path));
        }
        if paths.is_empty() {
            find_stores(dir, SEARCH_DEPTH, &mut paths)?;
        }
        ensure!(!paths.is_empty(), "{} holds no store; one is at hosts/ID/store", dir.display());
        paths.sort();
        let open = |path: &PathBuf| {
            Archive::open(path, chain).map_err(|error| match error {
                StoreError::InUse { path } => anyhow!(
                    "the cluster is running, and a host holds {}: stop it first",
                    path.display()
                ),
                other => other.into(),
            })
        };
        let archives: Vec<_> = std::thread::scope(|scope| {
            let threads = std::thread::available_parallelism().map_or(1, usize::from);
            let shares = paths.chunks(paths.len().div_ceil(threads));
            let start =
                |share| scope.spawn(move || <[_]>::iter(share).map(open).collect::<Vec<_>>());
            let opening: Vec<_> = shares.map(start).collect();
            let opened = opening.into_iter().map(|thread| thread.join());
            opened
                .flat_map(|share| share.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect::<Result<_>>()
        })?;
        let are_all = run.has(RUN) || archives.len() >= genesis.hosts.len();
        let are_copies = run.has(FETCHED) && !run.has(RUN);
        // A damaged file of marks is named with the run's other files.
        let marks = Marks::read(&run).unwrap_or_default();
        let conditions = archives.iter().map(Archive::condition).collect();
        Ok(Self { genesis: Arc::new(genesis), archives, conditions, marks, are_all, are_copies })
    }

    pub fn damage(&self) -> impl Iterator<Item = &String> {
        self.archives.iter().flat_map(Archive::damage)
    }

    /// Every height of which some host holds a final block, in order.
    pub fn heights(&self, shard: ShardId) -> impl Iterator<Item = Height> + use<> {
        let mut ranges: Vec<_> = self.archives.iter().flat_map(|one| one.ranges(shard)).collect();
        ranges.sort_by_key(|range| *range.start());
        let mut next = 0;
        ranges.into_iter().flat_map(move |range| {
            let unseen = next.max(range.start().0)..=range.end().0;
            next = next.max(range.end().next().0);
            unseen.map(Height)
        })
    }

    /// Each host's copy of a final block, read when it is asked for.
    pub fn copies(
        &self,
        shard: ShardId,
        height: Height,
    ) -> impl Iterator<Item = Result<(&Archive, StoredBlock)>> {
        self.archives.iter().filter_map(move |archive| {
            let copy = archive.final_block(shard, height).transpose()?;
            Some(copy.map(|copy| (archive, copy)).map_err(Into::into))
        })
    }

    /// The heights at which some host holds a snapshot or its ledger.
    pub fn state_heights(&self, shard: ShardId) -> BTreeSet<Height> {
        let ledgers =
            self.archives.iter().filter_map(|one| Some(one.ledger(shard)?.state().height()));
        self.archives.iter().flat_map(|one| one.snapshot_heights(shard)).chain(ledgers).collect()
    }

    /// For each epoch, the first host's decision on it.
    pub fn decisions(&self) -> BTreeMap<Epoch, &Arc<CertifiedDecision>> {
        let all = self.archives.iter().rev().flat_map(Archive::decisions);
        all.map(|one| (one.decision.epoch, one)).collect()
    }
}

/// A deployed host's folder has a genesis too, but no `hosts`.
fn is_other_run(folder: &Path) -> bool {
    folder.join(GENESIS).exists() && folder.join(HOSTS).is_dir()
}

fn find_stores(folder: &Path, depth: u32, found: &mut Vec<PathBuf>) -> Result<()> {
    if Archive::is_store(folder) {
        found.push(folder.into());
    } else if depth > 0 {
        let cannot_list = || format!("cannot list {}", folder.display());
        for entry in fs::read_dir(folder).with_context(cannot_list)? {
            let path = entry.with_context(cannot_list)?.path();
            // The root of a volume has one, which only its owner can list.
            if path.is_dir() && !path.ends_with("lost+found") && !is_other_run(&path) {
                find_stores(&path, depth - 1, found)?;
            }
        }
    }
    Ok(())
}
