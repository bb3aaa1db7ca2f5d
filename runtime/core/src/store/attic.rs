//! `damaged/`: the files that recoveries set aside, and the list of all that they found.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::error::{At, Damage, Result};
use super::folder::{Folder, bytes_under, numbered};
use crate::durable::{create_folder, folder_of, sync_folder_of};

const RECOVERIES_KEPT: usize = 3;
const FINDINGS_FILE: &str = "found.json";
const FINDINGS_KEPT: usize = 1_024;

/// Damage that a host found when it started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Finding {
    /// Milliseconds since 1970.
    pub at_ms: u64,
    /// From the store's folder.
    pub file: PathBuf,
    pub reason: String,
}

/// Oldest first. Nothing rests on this list, so one that is unreadable is begun anew.
pub(super) fn findings(folder: &Folder) -> Vec<Finding> {
    let bytes = fs::read(folder.attic().join(FINDINGS_FILE)).unwrap_or_default();
    serde_json::from_slice(&bytes).unwrap_or_default()
}

pub(super) fn write_findings(folder: &Folder, all: &[Finding]) -> Result<()> {
    let kept = &all[all.len().saturating_sub(FINDINGS_KEPT)..];
    let bytes = serde_json::to_vec_pretty(kept).unwrap_or_default();
    folder.publish(&folder.attic().join(FINDINGS_FILE), &bytes).map(drop)
}

/// Each recovery's folder, which is laid out like the store. The newest is last.
pub(super) fn recoveries(folder: &Folder) -> Result<Vec<Folder>> {
    let numbers = numbered(&folder.attic(), "")?.into_iter();
    let place = |number: u64| folder.attic().join(number.to_string());
    Ok(numbers.map(|one| Folder::new(&place(one), folder.chain, Default::default())).collect())
}

/// One recovery. Its files go to a new folder under `damaged/`.
pub(super) struct Attic<'a> {
    folder: &'a Folder,
    pub place: Option<PathBuf>,
    /// What was moved, where to and why.
    pub moved: Vec<String>,
    found: Vec<Finding>,
}

impl<'a> Attic<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self { folder, place: None, moved: Vec::new(), found: Vec::new() }
    }

    pub fn take(&mut self, damage: Damage) -> Result<()> {
        damage.0.into_iter().try_for_each(|(path, reason)| {
            let target = self.place_for(&path, reason)?;
            fs::rename(&path, target).and_then(|()| sync_folder_of(&path)).at(&path)
        })
    }

    /// For a file that stays until another, with what it has spared, takes its name.
    pub fn copy(&mut self, path: &Path, reason: String) -> Result<()> {
        let target = self.place_for(path, reason)?;
        // A link needs no room, but not every file system has them.
        fs::hard_link(path, &target).or_else(|_| fs::copy(path, &target).map(drop)).at(&target)
    }

    /// For damage that leaves no file to keep.
    pub fn note(&mut self, path: &Path, reason: String) {
        tracing::error!(event = "store_damaged", path = %path.display(), reason);
        self.list(path, reason);
    }

    fn list(&mut self, path: &Path, reason: String) {
        let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let file = path.strip_prefix(&self.folder.root).unwrap_or(path).to_owned();
        self.found.push(Finding { at_ms: since.as_millis() as u64, file, reason });
    }

    fn place_for(&mut self, path: &Path, reason: String) -> Result<PathBuf> {
        let attic = self.folder.attic();
        let next = numbered(&attic, "")?.last().map_or(1, |last| last.saturating_add(1));
        let place = self.place.get_or_insert_with(|| attic.join(next.to_string()));
        let target = place.join(path.strip_prefix(&self.folder.root).unwrap_or(path));
        create_folder(folder_of(&target)).at(&target)?;
        let (name, moved_to) = (path.display(), target.display());
        tracing::error!(event = "store_damaged", path = %name, %moved_to, reason);
        self.moved.push(format!("{name} was moved to {moved_to}: {reason}"));
        self.list(path, reason);
        Ok(target)
    }

    /// Adds what was found to the list.
    pub fn record(&mut self) -> Result<()> {
        if self.found.is_empty() {
            return Ok(());
        }
        let mut all = findings(self.folder);
        all.append(&mut self.found);
        write_findings(self.folder, &all)
    }

    /// Deletes earlier recoveries past the count, or past the bytes. The newest always stays.
    pub fn trim(&self, most_bytes: u64) -> Result<()> {
        let mut bytes = 0;
        for (age, Folder { root, .. }) in recoveries(self.folder)?.into_iter().rev().enumerate() {
            bytes += bytes_under(&root);
            if age >= RECOVERIES_KEPT || (age > 0 && bytes > most_bytes) {
                fs::remove_dir_all(&root).at(&root)?;
            }
        }
        Ok(())
    }
}
